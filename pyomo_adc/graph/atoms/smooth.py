"""A smooth function that no cone covers, and that the user says is convex."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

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


@dataclass(frozen=True, eq=False)
class Vouched:
    formula: Formula
    name: str


def bends_down(hessian: Any) -> bool:
    """Whether a sparse Hessian has a clearly negative eigenvalue."""
    if not hessian.nnz or not np.isfinite(hessian.data).all():
        return False
    if (hessian.row == hessian.col).all() or hessian.shape[0] > 500:
        values = hessian.diagonal()
    else:
        values = np.linalg.eigvalsh(hessian.toarray())
    return bool(values.min() < -1e-7 * np.abs(values).max() - 1e-12)


class Smooth(Atom):
    """Each node has a `Vouched` parameter of its own, and so is a layer."""

    noun = "smooth convex function"
    nests = False

    @staticmethod
    def image(arguments: Sequence[Interval], parameter: Any) -> Interval:
        return -np.inf, np.inf

    @staticmethod
    def formula(arguments: Sequence[Formula], parameter: Vouched) -> Formula | None:
        """The user's own formula. `arguments` are the positions themselves."""
        return parameter.formula.by_position()

    def function(self, arguments: Vector) -> Vector:
        value, self._gradient, hessian = self.parameter.formula.derivatives(arguments)
        if bends_down(hessian):
            raise self._not_convex("it curves downward at a point on the way")
        return np.array([value if np.isfinite(self._gradient).all() else np.nan])

    def linearise(self, arguments: Vector, values: Vector) -> tuple[Vector, float]:
        return self._gradient, 0.0

    def open(self, context: Context) -> Evaluator:
        return copy.copy(self)

    def second_derivatives(self, sample: AtomSample) -> Vector:
        return self.parameter.formula.derivatives(sample.arguments)[2].diagonal()

    def validity(self, sample: AtomSample) -> Vector:
        """Nothing is known of its poles, so the third derivative is measured."""
        here = self.second_derivatives(sample)
        step = NUDGE * sample.arguments
        there = self.second_derivatives(replace(sample, arguments=sample.arguments - step))
        return np.where(there == here, np.inf, finite(np.abs(here * step / (there - here))))

    def bends(self, sample: AtomSample) -> Bends:
        hessian = self.parameter.formula.derivatives(sample.arguments)[2]
        rows = self.arguments.through(hessian)
        return Bends(self.owners, self.arguments, rows, np.ones(len(rows)), self.validity(sample))

    def gaps(self, centre: Sample, new: Sample, step: Vector) -> tuple[Vector, Vector]:
        size = np.abs(centre.values) + np.abs(new.values) + centre.slopes.largest(np.abs(step))
        if (tangent_gap(centre, new, step) < -1e-8 * size - 1e-14).any():
            raise self._not_convex("it falls below its own tangent")
        return super().gaps(centre, new, step)

    def cone(
        self, model: Surrogate, arguments: Affine, owners: Indices, bound: Affine, ids: Indices
    ) -> None:
        functions = (self.parameter.formula,)
        model.program.convex(
            model.key("smooth"), Kind.SMOOTH, arguments, bound, owners, functions=functions
        )

    def _not_convex(self, sign: str) -> ModelError:
        return ModelError(
            f"{self.parameter.name} is not convex: {sign}. Add the same convex function, such as "
            "a multiple of the sum of squares, to both g and h until each is convex."
        )
