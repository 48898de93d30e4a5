"""A whole problem as plain data: minimise `objective` subject to `rows <= 0` and bounds."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector
from pyomo_adc.convex.scales import estimate, guessed, largest
from pyomo_adc.graph.graph import Graph


class Role(IntEnum):
    INEQUALITY = 0
    EQUALITY = 1  # affine, and `== 0`
    NO_INTERIOR = 2  # half of a nonlinear equality, or a follower's optimality
    DOMAIN = 3  # where a log or a power is defined


@dataclass
class Problem:
    graph: Graph
    lower: Vector  # these three are by variable
    upper: Vector
    start: Vector  # nan where the model gives none
    objective: Affine  # one function of slots, to minimise
    sense: float  # times the objective gives the user's
    rows: Affine
    roles: Indices
    names: Sequence[Any]  # of the rows
    _parts: dict[bytes, Affine] = field(default_factory=dict)

    @cached_property
    def convex_rows(self) -> Mask:
        return self.graph.convex(self.rows)

    @cached_property
    def equal(self) -> Mask:
        return self.roles == Role.EQUALITY

    @property
    def is_convex(self) -> bool:
        return bool(self.convex_rows.all() and self.graph.convex(self.objective)[0])

    @cached_property
    def scales(self) -> Vector:
        """The least unit of length of each variable."""
        costs = self.objective.transposed(np.ones(1), self.graph.size)[self.graph.variables]
        return estimate(self._evidence, costs, self.lower, self.upper, self.start)

    @cached_property
    def largest_scales(self) -> Vector:
        """What the scales would be if the small constants were mere allowances."""
        found = np.maximum(largest(self._evidence, len(self.lower)), self.guessed_scales)
        return np.maximum(np.minimum(found, self.upper - self.lower), self.scales)

    @cached_property
    def guessed_scales(self) -> Vector:
        return guessed(self.lower, self.upper, self.start)

    @cached_property
    def _evidence(self) -> Affine:
        evidence = Affine.stack([self.rows, *(layer.evidence() for layer in self.graph.layers)])
        place = np.full(self.graph.size, -1)
        place[self.graph.variables] = np.arange(len(self.lower))
        return evidence.entries(place[evidence.columns] >= 0).renumbered(place)

    def with_scales(self, scales: Vector) -> Problem:
        twin = copy(self)
        twin.scales = scales
        return twin

    def clipped(self, x: Vector) -> Vector:
        """`x` within the bounds. A missing value counts as zero."""
        missing = ~np.isfinite(x)
        return np.clip(np.where(missing, 0.0, x), self.lower, self.upper)

    def excess(self, values: Vector) -> Vector:
        """By row, its violation; infinite where it is undefined."""
        bodies = self.rows(values)
        excess = np.maximum(np.where(self.equal, np.abs(bodies), bodies), 0.0)
        return np.where(np.isnan(excess), np.inf, excess)

    def part(self, rows: Indices) -> Affine:
        """Some of the rows. Every step asks for the same few sets of them."""
        key = rows.tobytes()
        if key not in self._parts:
            self._parts[key] = self.rows.take(rows)
        return self._parts[key]
