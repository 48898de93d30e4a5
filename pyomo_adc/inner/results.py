"""What an evaluation of inner problems returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

from pyomo_adc.convex.affine import Indices, Vector


class Cut(NamedTuple):
    """`slopes @ slots[inputs] + constant <= 0` holds wherever the block has an optimal value."""

    name: str
    fault: str  # "infeasible" or "unbounded"
    inputs: Indices
    slopes: Vector
    constant: float


class Optima(NamedTuple):
    """A row for each block; zeros where a block has no optimum.

    `mu` (rows) and `nu` (bounds) are positive at an upper side and negative at a lower one, and
    `c + Cu + R'Ry + B'mu + nu = 0`. `activity` is `Az + By`, at the envelope's `z`.
    """

    value: Any
    y: Any
    mu: Any
    nu: Any
    activity: Any
    inputs: Any  # `u`


@dataclass
class Totals:
    """Weighted sums over the blocks of each term. A block with no optimum counts as infinite."""

    values: Vector
    gradient: Vector  # flat, by the shard's pattern
    pull: Vector  # the sum of |scale * A'mu|^2
    cuts: list[Cut]
    optima: Optima | None
