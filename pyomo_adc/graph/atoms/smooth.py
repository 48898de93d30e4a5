"""A smooth function that no cone covers, and that the user says is convex."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_adc.convex.affine import Affine, Indices, Vector
from pyomo_adc.convex.program import Kind
from pyomo_adc.errors import ModelError
from pyomo_adc.graph.atoms.atom import Atom, AtomSample, Interval
from pyomo_adc.graph.family import Context, Evaluator
from pyomo_adc.graph.formula import Formula
from pyomo_adc.graph.local import Bends
from pyomo_adc.graph.sample import Sample, finite, tangent_gap
from pyomo_adc.graph.surrogate import Surrogate

NUDGE = 1e-4  # of an argument: a step for a difference of second derivatives
LARGEST_DENSE = 500  # variables; beyond it eigenvalues are slow, so only the diagonal is checked
#: An eigenvalue is clearly negative beyond this share of the largest, plus this floor. Less may be
#: rounding.
EIGENVALUE_SHARE = 1e-7
EIGENVALUE_FLOOR = 1e-12
#: The same for how far the function falls below its tangent, as a share of the values compared.
TANGENT_SHARE = 1e-8
TANGENT_FLOOR = 1e-14


@dataclass(frozen=True, eq=False)
class Vouched:
    """A formula that the user says is convex, and its name for messages."""

    formula: Formula
    name: str


def bends_down(hessian: sparse.coo_array) -> bool:
    """Whether a sparse Hessian has a clearly negative eigenvalue."""
    if not hessian.nnz or not np.isfinite(hessian.data).all():
        return False
    if (hessian.row == hessian.col).all() or hessian.shape[0] > LARGEST_DENSE:
        values = hessian.diagonal()
    else:
        values = np.linalg.eigvalsh(hessian.toarray())
    return bool(values.min() < -EIGENVALUE_SHARE * np.abs(values).max() - EIGENVALUE_FLOOR)


class Smooth(Atom):
    """A function given as a formula. Each node has its own `Vouched`, and so is a layer."""

    noun = "smooth convex function"
    nests = False

    @staticmethod
    def image(arguments: Sequence[Interval], parameter: object) -> Interval:
        return -np.inf, np.inf

    @staticmethod
    def formula(arguments: Sequence[Formula], parameter: Vouched) -> Formula | None:
        """The user's own formula. `arguments` are the positions themselves."""
        return parameter.formula.by_position()

    def function(self, arguments: Vector) -> Vector:
        """The value. It also checks the Hessian, and keeps the gradient for `linearise`."""
        value, self._gradient, hessian = self.parameter.formula.derivatives(arguments)
        if bends_down(hessian):
            raise self._not_convex("it curves downward at a point on the way")
        return np.array([value if np.isfinite(self._gradient).all() else np.nan])

    def linearise(self, arguments: Vector, values: Vector) -> tuple[Vector, float]:
        return self._gradient, 0.0

    def open(self, context: Context) -> Evaluator:
        """Each run gets a copy, since `function` keeps the last gradient."""
        return copy.copy(self)

    def second_derivatives(self, sample: AtomSample) -> Vector:
        return self.parameter.formula.derivatives(sample.arguments)[2].diagonal()

    def validity(self, sample: AtomSample) -> Vector:
        """The second derivative over the third, which is measured, since nothing is known of the
        function's poles."""
        here = self.second_derivatives(sample)
        step = NUDGE * sample.arguments
        there = self.second_derivatives(replace(sample, arguments=sample.arguments - step))
        return np.where(there == here, np.inf, finite(np.abs(here * step / (there - here))))

    def bends(self, sample: AtomSample) -> Bends:
        """The whole Hessian of the formula, with its mixed derivatives."""
        hessian = self.parameter.formula.derivatives(sample.arguments)[2]
        rows = self.arguments.through(hessian)
        return Bends(self.owners, self.arguments, rows, np.ones(len(rows)), self.validity(sample))

    def gaps(self, centre: Sample, new: Sample, step: Vector) -> tuple[Vector, Vector]:
        """The usual gaps, after a check that the function lies above its tangent."""
        size = np.abs(centre.values) + np.abs(new.values) + centre.slopes.largest(np.abs(step))
        if (tangent_gap(centre, new, step) < -TANGENT_SHARE * size - TANGENT_FLOOR).any():
            raise self._not_convex("it falls below its own tangent")
        return super().gaps(centre, new, step)

    def cone(
        self, model: Surrogate, arguments: Affine, owners: Indices, bound: Affine, ids: Indices
    ) -> None:
        """`formula(arguments) <= bound`, which only a nonlinear solver can take."""
        functions = (self.parameter.formula,)
        model.program.convex(
            model.key("smooth"), Kind.SMOOTH, arguments, bound, owners, functions=functions
        )

    def _not_convex(self, evidence: str) -> ModelError:
        """The error for a claim of convexity that `evidence` refutes."""
        return ModelError(
            f"{self.parameter.name} is not convex: {evidence}. Add the same convex function, such "
            "as a multiple of the sum of squares, to both g and h until each is convex."
        )
