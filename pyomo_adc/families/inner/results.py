"""What an evaluation of inner problems returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import numpy as np


class Status(IntEnum):
    OPTIMAL = 0
    INFEASIBLE = 1
    UNBOUNDED = 2


@dataclass(frozen=True, eq=False)
class Cut:
    """`coefficients @ x[columns] <= bound` holds wherever the block's value is finite.

    The evaluated point breaks it by `violation`. `coefficients * scale` has length one, so that is
    a distance. A cut without columns and with a negative bound says that no point will do.
    """

    block: int
    status: Status
    columns: np.ndarray
    coefficients: np.ndarray
    bound: float
    violation: float


class Solution(NamedTuple):
    """Optimal points of one stack, a row for each block; zero where a block has none.

    c + Cx + Qy + B'mu + nu = 0, where `mu` (rows) and `nu` (bounds) are positive at an upper side
    and negative at a lower one. `activity` is Az + By, at z = x - gamma scale^2 A'mu. It equals an
    active side exactly, as `y` does, so slacks are `activity - hi` and `lo - activity`.
    """

    y: np.ndarray
    mu: np.ndarray
    nu: np.ndarray
    activity: np.ndarray


@dataclass(eq=False)
class Evaluation:
    """Values and gradients G = C'y + A'mu, by block or by weighted sum of blocks.

    An infeasible block's value is +inf and an unbounded one's -inf; their gradients are zero.
    `gradient` is flat, as the data of a CSR matrix over x: see `Batch.pattern`.
    `slope_squared` is |scale * A'mu|^2, and for a sum it is added up with absolute weights.
    `cuts` are the most violated ones, and are empty only if every value is finite.
    """

    value: np.ndarray
    gradient: np.ndarray
    slope_squared: np.ndarray
    cuts: list[Cut] = field(default_factory=list)
    solutions: list[Solution] = field(default_factory=list)

    @property
    def status(self) -> np.ndarray:
        """The `Status` of each block. For sums, read the cuts."""
        return (self.value == np.inf) * Status.INFEASIBLE + (
            self.value == -np.inf
        ) * Status.UNBOUNDED
