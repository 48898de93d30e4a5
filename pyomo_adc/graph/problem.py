"""A whole problem as plain data: minimise `objective` subject to rows and bounds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property

import numpy as np

from pyomo_adc.convex.affine import NO_INDICES, NO_PAIRS, Affine, Indices, Mask, Vector
from pyomo_adc.graph.graph import Graph
from pyomo_adc.graph.response import Response
from pyomo_adc.watch import Watch

#: A row has two sides: `body <= 0`, and for an equality also `-body <= 0`.
SIGNS = np.array([[1.0], [-1.0]])
REMEMBERED_PARTS = 16  # a few kinds of step, each with a few sets of rows


def either_side(sides: Mask) -> Mask:
    """The rows that are marked on at least one side, from marks by side and row."""
    return sides[0] | sides[1]


class Role(IntEnum):
    """What a row means, which decides how it is penalised and judged."""

    INEQUALITY = 0
    EQUALITY = 1
    NO_INTERIOR = 2  # an inequality that cannot hold strictly, such as a follower's optimality
    DOMAIN = 3  # where a log or a power is defined
    COUNT = 4  # an inequality that stands for a count of scenarios, so that no miss is small


@dataclass
class Problem:
    """Minimise `objective` subject to `rows <= 0`, or `== 0` for an equality, and to the bounds.

    The objective and the rows are affine in the slots of `graph`.
    """

    graph: Graph
    lower: Vector  # these six are by variable
    upper: Vector
    integer: Mask
    hidden: Mask  # whether a reformulation added it
    start: Vector  # nan where the model gives none
    variable_names: Sequence[object]
    objective: Affine  # one function of slots, to minimise
    sense: float  # times the objective gives the user's
    rows: Affine
    roles: Indices
    names: Sequence[object]  # of the rows
    leeway: Vector  # by row: the violation that the errors of its fixed parts explain
    #: The equalities that were turned into nodes: each one's name, by the node's slot.
    definitions: dict[int, object] = field(default_factory=dict)
    responses: Sequence[Response] = ()
    #: Of the problem as it was stated: the rows that are no part of an inner problem.
    outer_rows: Indices = field(default_factory=lambda: NO_INDICES)
    #: Pairs of a variable and a binary one, of which at most one is nonzero.
    exclusions: Indices = field(default_factory=lambda: NO_PAIRS)
    #: Functions that must be at most zero, with no tolerance, and their names. The rows imply that
    #: except where their tolerance is of no use, so no step needs them.
    guards: Affine = field(default_factory=lambda: Affine.stack([]))
    guard_names: Sequence[object] = ()
    #: The unit of `absolute_errors`, if some fixed value may hold a solver's error; or else zero.
    inexact_unit: float = 0.0
    _parts: dict[bytes, Affine] = field(default_factory=dict, init=False)

    @cached_property
    def equal(self) -> Mask:
        """Which rows are equalities."""
        return self.roles == Role.EQUALITY

    @cached_property
    def sides(self) -> Mask:
        """Whether each row has each side, with `body <= 0` first and `-body <= 0` second."""
        return np.array([np.ones(len(self.rows), dtype=bool), self.equal])

    @cached_property
    def convex_sides(self) -> Mask:
        """The `sides` that are proved convex."""
        return self.sides & [self.graph.convex(self.rows), self.graph.convex(-self.rows)]

    @cached_property
    def convex_rows(self) -> Mask:
        """The rows all of whose sides are proved convex."""
        return (self.convex_sides == self.sides).all(axis=0)

    @cached_property
    def affine_rows(self) -> Mask:
        """The rows that read only variables."""
        return self.rows.largest(self.graph.is_node * 1.0) == 0

    @cached_property
    def without_interior(self) -> Mask:
        """The rows whose convex models may leave a single point."""
        return (self.roles == Role.NO_INTERIOR) | (self.equal & ~self.affine_rows)

    @cached_property
    def is_convex(self) -> bool:
        """Whether the objective and all rows are proved convex."""
        return bool(self.convex_rows.all() and self.graph.convex(self.objective)[0])

    @cached_property
    def costs(self) -> Vector:
        """The objective's weight on each slot."""
        return self.objective.transposed(np.ones(1), self.graph.size)

    @cached_property
    def is_decided(self) -> bool:
        """Whether all of the model's own variables are fixed."""
        return bool((self.hidden | (self.lower == self.upper)).all())

    def clipped(self, x: Vector) -> Vector:
        """`x` within the bounds. A missing value counts as zero."""
        return np.minimum(np.maximum(np.where(np.isfinite(x), x, 0.0), self.lower), self.upper)

    def answered(
        self, values: Vector, watch: Watch, relaxed_only: bool = False
    ) -> tuple[Vector, bool]:
        """The variables with the inner problems' solutions filled in, and whether all had one."""
        values = values.copy()
        chosen = [each for each in self.responses if each.is_relaxed or not relaxed_only]
        filled = [response.fill(values, watch) for response in chosen]
        return self.clipped(values[self.graph.variables]), all(filled)

    def fractional(self, x: Vector) -> float:
        """How far `x` is from true integers, and from meeting the exclusions."""
        whole = x[self.integer]
        if not (whole.size or self.exclusions.size):
            return 0.0
        both = np.abs(x[self.exclusions]).min(axis=1)
        return float(np.append(np.abs(whole - np.round(whole)), both).max(initial=0.0))

    def excess(self, values: Vector, tightening: Vector | float = 0.0) -> Vector:
        """The violation of each side of each row, after tightening. It is infinite where the row is
        undefined."""
        excess = np.maximum(SIGNS * self.rows(values) + tightening, 0.0)
        return np.where(self.sides, np.where(np.isnan(excess), np.inf, excess), 0.0)

    def with_only(self, rows: Indices) -> Problem:
        """The problem with only these rows, which may repeat."""
        return replace(
            self,
            rows=self.part(rows),
            roles=self.roles[rows],
            names=[self.names[row] for row in rows.tolist()],
            leeway=self.leeway[rows],
            outer_rows=np.flatnonzero(np.isin(rows, self.outer_rows)),
        )

    def with_more(
        self, rows: Affine, names: Sequence[object] = (), role: Role = Role.INEQUALITY
    ) -> Problem:
        """The problem with these further rows."""
        return replace(
            self,
            rows=Affine.stack([self.rows, rows]),
            roles=np.append(self.roles, np.full(len(rows), role)),
            names=[*self.names, *(names or [""] * len(rows))],
            leeway=np.append(self.leeway, np.zeros(len(rows))),
        )

    def part(self, rows: Indices) -> Affine:
        """Some of the rows. They are cached, since steps ask for the same few sets again and
        again."""
        key = rows.tobytes()
        if key not in self._parts:
            if len(self._parts) > REMEMBERED_PARTS:
                self._parts.clear()
            self._parts[key] = self.rows.take(rows)
        return self._parts[key]
