"""Smooth atoms that are neither convex nor concave, and the product `a * b`.

Each model is the tangent plus a convex remainder. Values and derivatives are the function's own.
"""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Vector, group_sum
from pyomo_adc.convex.program import Kind
from pyomo_adc.graph import intervals
from pyomo_adc.graph.atoms.atom import Atom, AtomSample, Call, Interval, with_halves
from pyomo_adc.graph.curvature import UNKNOWN
from pyomo_adc.graph.family import Context, Evaluator
from pyomo_adc.graph.form import Form
from pyomo_adc.graph.formula import Formula
from pyomo_adc.graph.local import Bends
from pyomo_adc.graph.sample import Sample, finite
from pyomo_adc.graph.surrogate import Surrogate


class Indefinite(Atom):
    """An atom that is neither convex nor concave. Its lower model is minus the upper model of its
    negative, so `majorize` writes both."""

    @classmethod
    def composed_curvature(cls, item: Call, curvature: Callable[[Form], int]) -> int:
        return UNKNOWN

    @abstractmethod
    def majorize(
        self, model: Surrogate, sample: AtomSample, which: Indices, bound: Affine, sign: float
    ) -> None:
        """Add rows that say `upper model of sign * function <= bound`."""

    def upper(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        assert isinstance(sample, AtomSample)
        self.majorize(model, sample, which, bound, 1.0)

    def lower(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        assert isinstance(sample, AtomSample)
        self.majorize(model, sample, which, -bound, -1.0)

    def smoothness(self, centre: Sample, new: Sample, lengths: Vector) -> Vector:
        """The gradient's change counts on both sides, since both models leave curvature out."""
        return np.tile(super().smoothness(centre, new, lengths).max(axis=0), (2, 1))

    def cone(
        self, model: Surrogate, arguments: Affine, owners: Indices, bound: Affine, ids: Indices
    ) -> None:
        """`a**2 <= bound`, the usual remainder. Here `arguments` are functions of slots."""
        halves, origins = with_halves(model, arguments, model.reads_nodes(arguments), ids)
        model.program.convex(model.key("rest"), Kind.SQUARES, halves, bound, owners[origins], ids)

    def ids(self, which: Indices, sign: float) -> Indices:
        """Labels for the rows of the nodes `which`, different for the two sides."""
        return 2 * which + (sign < 0)


class Product(Indefinite):
    """`a * b`, which exceeds its tangent by
    `da db = (s da + db / s)^2 / 4 - (s da - db / s)^2 / 4`.

    Each model keeps one square, and `s` balances how far the factors are expected to move.
    """

    noun = "product"

    def __init__(self, items: Sequence[Call], slots: Indices, names: Sequence[object]) -> None:
        super().__init__(items, slots, names)
        self._partners = np.arange(len(self.owners)) ^ 1
        self._balance = np.ones(len(self.owners))  # s and 1 / s, in the last models written

    @staticmethod
    def image(arguments: Sequence[Interval], parameter: object) -> Interval:
        return intervals.product(*arguments)

    @staticmethod
    def formula(arguments: Sequence[Formula], parameter: object) -> Formula | None:
        return Formula.of("times", *arguments)

    def open(self, context: Context) -> Evaluator:
        """Each run gets a copy, since the balance `s` changes from step to step."""
        return copy.copy(self)

    def function(self, arguments: Vector) -> Vector:
        return arguments[::2] * arguments[1::2]

    def linearise(self, arguments: Vector, values: Vector) -> tuple[Vector, float]:
        return arguments[self._partners], 0.0

    def second_derivatives(self, sample: AtomSample) -> Vector:
        """The mixed derivative by each argument and its partner, which is 1."""
        return np.ones(len(self.owners))

    def bends(self, sample: AtomSample) -> Bends:
        """`da * db`, as one entry for each argument with its partner."""
        return super().bends(sample)._replace(right=self.arguments.take(self._partners))

    def secant(self, sample: AtomSample, radius: Vector) -> Vector:
        """The larger of `|b| da` and `|a| db`, plus `da * db`."""
        tangent = super().secant(sample, np.abs(sample.derivatives) * radius)
        return tangent + radius[::2] * radius[1::2]

    def majorize(
        self, model: Surrogate, sample: AtomSample, which: Indices, bound: Affine, sign: float
    ) -> None:
        """`sign * tangent + (s da + sign * db / s)^2 / 4 <= bound`."""
        radius = self.arguments.largest(model.radius)
        radius = np.where(radius > 0, radius, 1.0)
        self._balance = np.sqrt(radius[self._partners] / radius)
        steps = (self.arguments - finite(sample.arguments)) * self._weights(sign)
        room = bound - model.above(model.tangent(sample, which) * sign)
        both = steps.gathered(self.owners, len(self.slots)).take(which)
        self.cone(model, both, np.arange(len(which)), room, self.ids(which, sign))

    def gaps(self, centre: Sample, new: Sample, step: Vector) -> tuple[Vector, Vector]:
        """Each model errs by the square that it leaves out."""
        steps = self.arguments.along(step)
        above, below = (
            group_sum(self.owners, steps * self._weights(sign), len(self.slots)) ** 2
            for sign in (-1.0, 1.0)
        )
        return above, below

    def _weights(self, sign: float) -> Vector:
        """The coefficients of `da` and `db` in `(s da + sign * db / s) / 2`."""
        return self._balance * np.tile([0.5, sign / 2], len(self.slots))
