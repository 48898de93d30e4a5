"""`a**2` and `|(a_1, ..., a_m)|`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Vector, group_sum
from pyomo_adc.convex.program import Kind
from pyomo_adc.graph.atoms.atom import Atom, AtomSample, Interval
from pyomo_adc.graph.surrogate import Surrogate


def magnitude(interval: Interval) -> Interval:
    low, high = interval
    return max(low, -high, 0.0), max(-low, high)


class Square(Atom):
    noun = "square"

    @staticmethod
    def image(arguments: Sequence[Interval], parameter: Any) -> Interval:
        low, high = magnitude(arguments[0])
        return low * low, high * high

    def function(self, arguments: Vector) -> Vector:
        return arguments**2

    def linearise(self, arguments: Vector, values: Vector) -> tuple[Vector, float]:
        return 2 * arguments, 0.0

    def change(self, sample: AtomSample, reach: Vector) -> Vector:
        return reach * (np.abs(sample.derivatives) + reach)

    def cone(
        self, model: Surrogate, arguments: Affine, owners: Indices, bound: Affine, ids: Indices
    ) -> None:
        model.program.convex(model.key("square"), Kind.SQUARES, arguments, bound, ids=ids)


class Norm(Atom):
    noun = "norm"

    @staticmethod
    def image(arguments: Sequence[Interval], parameter: Any) -> Interval:
        lows, highs = zip(*map(magnitude, arguments), strict=True)
        return math.hypot(*lows), math.hypot(*highs)

    def function(self, arguments: Vector) -> Vector:
        return np.sqrt(group_sum(self.owners, arguments**2, len(self.slots)))

    def linearise(self, arguments: Vector, values: Vector) -> tuple[Vector, float]:
        return arguments / np.where(values > 0, values, 1.0)[self.owners], 0.0

    def cone(
        self, model: Surrogate, arguments: Affine, owners: Indices, bound: Affine, ids: Indices
    ) -> None:
        firsts = ids[np.searchsorted(owners, np.arange(len(bound)))]
        model.program.convex(model.key("norm"), Kind.NORM, arguments, bound, owners, firsts)
