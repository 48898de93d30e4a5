"""Blocks at one point, and the test of their optimality conditions.

    min cost'y + |Ry|^2 / 2   subject to   lower <= (y, By) <= upper

The test is Oettli and Prager's componentwise backward error: each row's residual beside that row's
own parts, and each reduced cost beside that variable's own contributions. So it has no unit, and
gives the same verdict on the equilibrated problem as on the user's.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_adc.convex.affine import Affine, Mask, Vector
from pyomo_adc.inner.accuracy import ROUNDING
from pyomo_adc.inner.matrices import Blocks, Matrix, one, pick, times, transposed


class Answer(NamedTuple):
    """A row for each block: the point, and the rows' multipliers."""

    y: Vector
    mu: Vector


class Operator:
    """A matrix for each block, with what its products need."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix
        self.height: int = matrix.shape[-2]
        self.transpose = transposed(matrix)
        self.sizes = abs(matrix)
        self.transposed_sizes = transposed(self.sizes)

    def take(self, which: Blocks) -> Operator:
        taken = pick(self.matrix, which)
        return self if taken is self.matrix else Operator(taken)

    @cached_property
    def entries(self) -> Affine:
        """The nonzeros of the first block's matrix."""
        found = Affine.matrix(one(self.matrix, 0), np.arange(self.matrix.shape[-1]))
        return found.entries(found.values != 0)


@dataclass
class Residuals:
    """By block, for the variables and then the rows. What is within rounding is exactly zero."""

    above: Vector  # the room up to the upper side; negative if it is violated
    below: Vector
    dual: Vector  # `nu` and then `mu`, where `nu` makes the point stationary
    rounding: Vector  # of the room

    @cached_property
    def misplaced(self) -> Mask:
        """Multipliers of sides that are not met."""
        return ((self.dual > 0) & (self.above > 0)) | ((self.dual < 0) & (self.below > 0))

    @cached_property
    def optimal(self) -> Mask:
        sound = (self.above >= 0) & (self.below >= 0) & np.isfinite(self.dual) & ~self.misplaced
        return np.asarray(sound.all(axis=1))


@dataclass
class Problems:
    """Every array has a row for each block. The `parts` are the absolute sums behind the data."""

    B: Operator
    R: Operator
    cost: Vector
    lower: Vector
    upper: Vector
    cost_parts: Vector
    side_parts: Vector  # for the rows alone

    @property
    def width(self) -> int:
        return self.cost.shape[1]

    def take(self, which: Blocks) -> Problems:
        arrays = self.cost, self.lower, self.upper, self.cost_parts, self.side_parts
        return Problems(self.B.take(which), self.R.take(which), *(each[which] for each in arrays))

    def clipped(self, y: Vector) -> Vector:
        return np.minimum(np.maximum(y, self.lower[:, : self.width]), self.upper[:, : self.width])

    def origin(self) -> Answer:
        """The point within the bounds that is nearest to zero, with no multipliers."""
        return Answer(self.clipped(np.zeros(self.cost.shape)), np.zeros(self.side_parts.shape))

    def residuals(self, answer: Answer, errors: Answer | None = None) -> Residuals:
        """A residual counts as zero if the rounding of its own parts explains it, or the `errors`
        that the answer's entries are known to have."""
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
        return Residuals(above, below, np.concatenate([-gradient, mu], axis=1), rounding)
