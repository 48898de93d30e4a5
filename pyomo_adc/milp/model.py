"""A mixed-integer linear program as arrays."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector, group_sum
from pyomo_adc.convex.program import Program
from pyomo_adc.inner.accuracy import ROUNDING

COARSE = 2.0**10  # with weights up to this, a miss of 1 is far beyond a solver's tolerance
FAR_ORIGIN = 1e3  # a value of this many lengths would cost a solver too many of its digits


@dataclass(frozen=True)
class Milp:
    """Minimise `cost @ z + offset` subject to `rows <= 0`, or `== 0` where `equal`, and to the
    bounds `ends`. No row lists a column twice."""

    cost: Vector
    offset: float
    rows: Affine
    equal: Mask
    ends: Vector  # by column, the lower and the upper bound
    integer: Mask
    exclusions: Indices  # as in `Program`
    origin: Vector  # by column: zero, or a far value near which the column is known to stay

    @staticmethod
    def of(program: Program, constant: float = 0.0) -> Milp:
        """The linear part of a program, with `constant` left out of its objective."""
        columns = program.columns
        rows, equal = program.linear_rows()
        is_far = np.isfinite(columns.centre) & (np.abs(columns.centre) > FAR_ORIGIN * columns.scale)
        return Milp(
            program.cost.transposed(np.ones(1), program.width),
            float(program.cost.constant[0]) - constant,
            rows.merged(program.width),
            equal,
            np.column_stack([columns.lower, columns.upper]),
            columns.integer,
            program.exclusions,
            np.where(is_far, columns.centre, 0.0),
        )

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.cost)

    @cached_property
    def sides(self) -> Affine:
        """The rows as inequalities `<= 0`. An equality gives two."""
        return Affine.stack([self.rows, -self.rows.take(np.flatnonzero(self.equal))])

    @cached_property
    def is_free(self) -> Mask:
        """The columns whose bounds leave them more than one value."""
        return self.ends[:, 0] < self.ends[:, 1]

    @cached_property
    def is_coarse(self) -> Mask:
        """The rows whose numbers are small and whole, so that integers miss them by much or not at
        all."""
        rows = self.rows
        is_fine = (rows.values != np.round(rows.values)) | (np.abs(rows.values) > COARSE)
        is_whole = rows.constant == np.round(rows.constant)
        return is_whole & (group_sum(rows.rows, is_fine * 1.0, len(rows)) == 0)

    def objective(self, point: Vector) -> float:
        return float(self.cost @ point + self.offset)

    def misses(self, point: Vector) -> Vector:
        """By how much the point violates each row."""
        levels = self.rows(point)
        return np.where(self.equal, np.abs(levels), np.maximum(levels, 0.0))

    def rounded(self, point: Vector) -> Vector:
        """The point with whole integers, within the bounds."""
        return np.clip(np.where(self.integer, np.round(point), point), *self.ends.T)

    def misses_on_integers(self, point: Vector) -> Mask:
        """The rows on integers alone that the point misses by more than rounding."""
        is_missed = self.misses(point) > ROUNDING * self.rows.magnitudes(np.abs(point))
        return is_missed & ~self.reading(~self.integer)

    def admits(self, point: Vector) -> bool:
        """Whether the point's integers are within their bounds, and meet the rows on them alone."""
        is_inside = (self.rounded(point) == point)[self.integer].all()
        return bool(is_inside and not self.misses_on_integers(point).any())

    def fixed_at(self, point: Vector) -> Milp:
        """The program with its integers fixed at the point's, and what they exclude at zero."""
        ends = np.where(self.integer[:, None], point[:, None], self.ends)
        members, switches = self.exclusions.T
        ends[members[point[switches] == 1]] = 0.0
        return replace(self, ends=ends)

    def reading(self, columns: Mask) -> Mask:
        """The rows that hold one of these columns."""
        return group_sum(self.rows.rows, columns[self.rows.columns] * 1.0, len(self.rows)) > 0

    def with_rows(self, kept: Mask) -> Milp:
        """The same program with only some of its rows."""
        which = np.flatnonzero(kept)
        return replace(self, rows=self.rows.take(which), equal=self.equal[which])

    def with_more(self, rows: Affine, equal: bool = False) -> Milp:
        """The program with the further rows `<= 0`, or `== 0`."""
        more = np.full(len(rows), equal)
        return replace(
            self, rows=Affine.stack([self.rows, rows]), equal=np.append(self.equal, more)
        )

    def program(self) -> Program:
        """The same as a `Program`, which is what solvers take."""
        program = Program()
        lower, upper = self.ends.T
        columns = program.add_columns("z", self.width, lower, upper, integer=self.integer)
        program.exclusions = self.exclusions
        program.add_cost(Affine.matrix(self.cost[None], columns, self.offset))
        program.add_rows(self.rows, self.equal)
        return program
