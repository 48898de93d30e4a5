"""`a**2` and `|(a_1, ..., a_m)|`."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Vector, group_sum
from pyomo_adc.convex.program import Kind
from pyomo_adc.graph import kinks
from pyomo_adc.graph.atoms.atom import Atom, AtomSample, Interval
from pyomo_adc.graph.expansion import Expansion
from pyomo_adc.graph.formula import Formula
from pyomo_adc.graph.local import Bends
from pyomo_adc.graph.sample import Sample
from pyomo_adc.graph.surrogate import Surrogate


def magnitude(interval: Interval) -> Interval:
    """The range of `|a|`."""
    low, high = interval
    return max(low, -high, 0.0), max(-low, high)


def first_ids(owners: Indices, ids: Indices, count: int) -> Indices:
    """The id of the first argument of each of `count` owners, which are ascending."""
    return ids[np.searchsorted(owners, np.arange(count))]


class Square(Atom):
    """`a**2`."""

    noun = "square"
    even = True

    @staticmethod
    def image(arguments: Sequence[Interval], parameter: object) -> Interval:
        low, high = magnitude(arguments[0])
        return low * low, high * high

    @staticmethod
    def formula(arguments: Sequence[Formula], parameter: object) -> Formula | None:
        return Formula.sum_of_squares(arguments)

    def function(self, arguments: Vector) -> Vector:
        return arguments**2

    def linearise(self, arguments: Vector, values: Vector) -> tuple[Vector, float]:
        return 2 * arguments, 0.0

    def second_derivatives(self, sample: AtomSample) -> Vector:
        return np.full(len(self.owners), 2.0)

    def secant(self, sample: AtomSample, radius: Vector) -> Vector:
        """`(|a| + radius)**2 - a**2`."""
        return radius * (np.abs(sample.derivatives) + radius)

    def cone(
        self, model: Surrogate, arguments: Affine, owners: Indices, bound: Affine, ids: Indices
    ) -> None:
        """`a**2 <= bound`, or the sum of the squares of the two halves of `a`."""
        firsts = first_ids(owners, ids, len(bound))
        model.program.convex(model.key("square"), Kind.SQUARES, arguments, bound, owners, firsts)


class Norm(Atom):
    """The Euclidean norm of its arguments."""

    noun = "norm"
    even = True

    @staticmethod
    def image(arguments: Sequence[Interval], parameter: object) -> Interval:
        lows, highs = zip(*map(magnitude, arguments), strict=True)
        return math.hypot(*lows), math.hypot(*highs)

    @staticmethod
    def formula(arguments: Sequence[Formula], parameter: object) -> Formula | None:
        return Formula.of("sqrt", Formula.sum_of_squares(arguments))

    def function(self, arguments: Vector) -> Vector:
        return np.sqrt(group_sum(self.owners, arguments**2, len(self.slots)))

    def linearise(self, arguments: Vector, values: Vector) -> tuple[Vector, float]:
        """`a / |a|`, and zero at the apex."""
        return arguments / np.where(values > 0, values, 1.0)[self.owners], 0.0

    def second_derivatives(self, sample: AtomSample) -> Vector:
        """Only the part `I / |a|` of the Hessian; `bends` adds the rest."""
        return 1 / sample.values[self.owners]

    def validity(self, sample: AtomSample) -> Vector:
        """The distance to the apex."""
        return sample.values[self.owners]

    def bends(self, sample: AtomSample) -> Bends:
        """The Hessian by the arguments is `(I - u u') / |a|`, with `u = a / |a|`."""
        factors = Affine.stack([self.arguments, sample.slopes])
        owners = np.append(self.owners, np.arange(len(self.slots)))
        weights = np.append(self.second_derivatives(sample), -1 / sample.values)
        return Bends(owners, factors, factors, weights, sample.values[owners])

    def expand(self, expansion: Expansion, sample: Sample) -> Affine:
        """A node within its blur of zero is a kink, and any other is smooth."""
        assert isinstance(sample, AtomSample)
        count = len(self.slots)
        blur = group_sum(self.owners, expansion.blur_of(self.arguments), count)
        at_apex = (sample.values <= blur) & expansion.local.kinks
        changes = super().expand(expansion, sample) * (~at_apex * 1.0)
        if not at_apex.any():
            return changes
        arguments = expansion.of(self.arguments) + sample.arguments
        nodes = np.flatnonzero(at_apex)
        apexes = [
            kinks.apex(expansion.local, arguments.take(np.flatnonzero(self.owners == node)))
            for node in nodes
        ]
        return changes + Affine.stack(apexes).gathered(nodes, count)

    def cone(
        self, model: Surrogate, arguments: Affine, owners: Indices, bound: Affine, ids: Indices
    ) -> None:
        """`|a| <= bound` is a second-order cone."""
        firsts = first_ids(owners, ids, len(bound))
        model.program.convex(model.key("norm"), Kind.NORM, arguments, bound, owners, firsts)
