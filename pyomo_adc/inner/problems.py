"""Blocks at one point, and the test of their optimality conditions.

    min cost'y + |Ry|^2 / 2   subject to   lower <= (y, By) <= upper

The test is Oettli and Prager's componentwise backward error: each row's residual beside that row's
own parts, and each reduced cost beside that variable's own contributions. So it has no unit, and
gives the same verdict on the equilibrated problem as on the user's.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_adc.convex.affine import Affine, Mask, Vector
from pyomo_adc.inner.accuracy import ROUNDING
from pyomo_adc.inner.hot_highs import HotHighs
from pyomo_adc.inner.matrices import Blocks, Matrix, one, pick, times, transposed

#: It raises `TimeLimit` once the run's time is spent, and otherwise returns the seconds left.
Check = Callable[[], float]


def held_sides(at_upper: Mask, at_lower: Mask) -> Vector:
    """+1 where the upper side is held, -1 where only the lower one is, and 0 elsewhere."""
    return np.where(at_upper, 1.0, np.where(at_lower, -1.0, 0.0))


class Answer(NamedTuple):
    """The points `y` and the rows' multipliers `mu`. Each array has a row for each block."""

    y: Vector
    mu: Vector


class Operator:
    """A matrix for each block, kept with its transpose and the absolute values of both."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix
        self.height: int = matrix.shape[-2]
        self.transpose = transposed(matrix)
        self.sizes = abs(matrix)
        self.transposed_sizes = transposed(self.sizes)

    def take(self, which: Blocks) -> Operator:
        """The matrices of some blocks. A matrix that all share is not copied."""
        taken = pick(self.matrix, which)
        return self if taken is self.matrix else Operator(taken)

    @cached_property
    def entries(self) -> Affine:
        """The nonzeros of the first block's matrix."""
        found = Affine.matrix(one(self.matrix, 0), np.arange(self.matrix.shape[-1]))
        return found.entries(found.values != 0)

    @cached_property
    def highs(self) -> HotHighs:
        """The solver of the LPs on the first block's matrix."""
        return HotHighs(self.with_activities(), self.matrix.shape[-1])

    def with_activities(self) -> Affine:
        """`[B, -I]` for the first block's matrix `B`, so that each row's activity has a column."""
        width = self.matrix.shape[-1]
        return self.entries + Affine.of(width + np.arange(self.height), -1.0)


@dataclass
class Residuals:
    """The slacks and multipliers of an answer, with exact zeros where they are within rounding.

    Each array has a row for each block, with the variables first and the rows after them.
    """

    above: Vector  # the room up to the upper side; negative if it is violated
    below: Vector
    dual: Vector  # `nu` and then `mu`, where `nu` makes the point stationary

    @cached_property
    def misplaced(self) -> Mask:
        """Which multipliers break complementarity: they are not zero, but their side has slack."""
        return ((self.dual > 0) & (self.above > 0)) | ((self.dual < 0) & (self.below > 0))

    @property
    def valid_dual(self) -> Vector:
        """`dual`, with zero in place of each misplaced multiplier."""
        return self.dual * ~self.misplaced

    @cached_property
    def optimal(self) -> Mask:
        """Which blocks are feasible and have finite multipliers, none of them misplaced."""
        sound = (self.above >= 0) & (self.below >= 0) & np.isfinite(self.dual) & ~self.misplaced
        return np.asarray(sound.all(axis=1))


@dataclass
class Problems:
    """The problem of this module's docstring, with a row of each array for each block.

    `cost_parts` is `|c| + |C||u|` and `side_parts` is `|A||u|`. They bound the rounding of the
    data.
    """

    B: Operator
    R: Operator
    cost: Vector
    lower: Vector
    upper: Vector
    cost_parts: Vector
    side_parts: Vector  # for the rows alone

    @property
    def width(self) -> int:
        """The number of variables in a block."""
        return self.cost.shape[1]

    @property
    def fixed(self) -> Mask:
        """Which variables and rows of the first block have `lower == upper`."""
        return self.lower[0] == self.upper[0]

    def take(self, which: Blocks) -> Problems:
        """The problems of some blocks."""
        arrays = self.cost, self.lower, self.upper, self.cost_parts, self.side_parts
        return Problems(self.B.take(which), self.R.take(which), *(each[which] for each in arrays))

    def clipped(self, y: Vector) -> Vector:
        """The projection of `y` onto the variables' bounds."""
        return np.minimum(np.maximum(y, self.lower[:, : self.width]), self.upper[:, : self.width])

    def origin(self) -> Answer:
        """The point within the bounds that is nearest to zero, with no multipliers."""
        return Answer(self.clipped(np.zeros(self.cost.shape)), np.zeros(self.side_parts.shape))

    def residuals(self, answer: Answer, errors: Answer | None = None) -> Residuals:
        """The slacks of `(y, By)`, and `nu = -(cost + R'Ry + B'mu)`.

        A residual counts as zero if the rounding of its own parts explains it, or if the known
        `errors` of the answer's entries do.
        """
        y, mu = answer
        size = np.abs(y)
        prices = np.abs(mu)
        if errors is not None:
            size += errors.y / ROUNDING
            prices += errors.mu / ROUNDING
        gradient = self.cost + times(self.B.transpose, mu)
        dual_parts = self.cost_parts + times(self.B.transposed_sizes, prices)
        if self.R.height:
            gradient += times(self.R.transpose, times(self.R.matrix, y))
            dual_parts += times(self.R.transposed_sizes, times(self.R.sizes, size))
        point = np.concatenate([y, times(self.B.matrix, y)], axis=1)
        rounding = np.concatenate([size, times(self.B.sizes, size) + self.side_parts], axis=1)
        rounding *= ROUNDING
        above = self.upper - point
        above[np.abs(above) <= rounding] = 0.0
        below = point - self.lower
        below[np.abs(below) <= rounding] = 0.0
        gradient[np.abs(gradient) <= ROUNDING * dual_parts] = 0.0
        return Residuals(above, below, np.concatenate([-gradient, mu], axis=1))
