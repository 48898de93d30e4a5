"""What an evaluation of inner problems returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from pyomo_adc.convex.affine import Indices, Vector
from pyomo_adc.graph.response import Obstacle


class Cut(NamedTuple):
    """`slopes @ slots[inputs] + constant <= 0` holds wherever the block has an optimal value."""

    name: str
    fault: str  # "infeasible" or "unbounded"
    inputs: Indices
    slopes: Vector
    constant: float
    rows: tuple[int, ...] = ()  # the positions of the inner rows that conflict

    @property
    def obstacle(self) -> Obstacle:
        """The fault as a message reports it, without the inequality."""
        return Obstacle(self.name, self.fault, self.rows)


class Optima(NamedTuple):
    """The solutions of some blocks, with a row of each array for each block.

    `mu` (rows) and `nu` (bounds) are positive at an upper side, negative at a lower one and zero
    elsewhere, and `c + Cu + R'Ry + B'mu + nu = 0`. `activity` is `Az + By`, at the envelope's `z`.
    A block with no optimum has an infinite value, zero multipliers, and the `y` nearest to zero.
    """

    value: Vector
    y: Vector
    mu: Vector
    nu: Vector
    activity: Vector
    inputs: Vector  # `u`


@dataclass
class Totals:
    """Weighted sums over the blocks of each term. A block with no optimum counts as infinite.

    The cuts of such blocks come first. Then come those of blocks that are outside their domains
    by so little that they have a value.
    """

    values: Vector
    gradient: Vector  # flat, by the shard's pattern
    squared_slopes: Vector  # the sum of |scale * A'mu|^2, which bounds the envelope's error
    cuts: list[Cut]
    optima: Optima | None
