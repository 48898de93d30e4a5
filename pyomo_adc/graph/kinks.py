"""The kinks that a local model can hold: a maximum, a quantile, an LP's value, a norm's apex.

Each function takes the changes of what is tied, with the present gaps as their constants, and
gives the change of the node.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector
from pyomo_adc.convex.nonnegative import Matrix, nonnegative_solution, unit_combination
from pyomo_adc.convex.program import Program
from pyomo_adc.graph.local import Choice, LocalModel
from pyomo_adc.watch import Watch

#: The directions of a `Choice`.
UP = 1.0
DOWN = -1.0
#: A direction that leaves a round cone by less than this share counts as inside it.
INSIDE = 1e-9


@dataclass(eq=False)
class OneOf(Choice):
    """A choice of one of the rows. Earlier ones are preferred."""

    def select(self, forbidden: frozenset[int]) -> Indices | None:
        return next((np.array([row]) for row in self.rows.tolist() if row not in forbidden), None)

    def require(self, program: Program, assumed: Indices) -> None:
        program.nonpositive("one", Affine.of(assumed, -1.0).total() + 1.0)


@dataclass(eq=False)
class EnoughOf(Choice):
    """A choice of rows whose masses add up to at least `needed`. Earlier ones are preferred."""

    masses: Vector
    needed: float

    def select(self, forbidden: frozenset[int]) -> Indices | None:
        allowed = ~np.isin(self.rows, list(forbidden))
        count = np.searchsorted(np.cumsum(self.masses[allowed]), self.needed) + 1
        return self.rows[allowed][:count] if count <= allowed.sum() else None

    def require(self, program: Program, assumed: Indices) -> None:
        """The mass, and also the count: a solver overlooks a mass that falls short by rounding."""
        count = np.searchsorted(np.cumsum(np.sort(self.masses)[::-1]), self.needed) + 1
        program.nonpositive("count", Affine.of(assumed, -1.0).total() + count)
        mass = Affine.of(assumed, -self.masses).total() + self.needed
        program.nonpositive("mass", mass * (1 / self.masses.max()))


@dataclass(eq=False)
class DualVertex(Choice):
    """The rows on which some optimal dual solution of an LP is positive, and the value's own row.

    `rows` has that one last. `normals` holds the others' entries in the LP's own columns.
    """

    normals: Affine
    weights: Vector
    equal: Mask
    watch: Watch

    def select(self, forbidden: frozenset[int]) -> Indices | None:
        is_allowed = ~np.isin(self.rows, list(forbidden))
        weights: Vector | None = self.weights
        if self.weights[~is_allowed[:-1]].any():
            matrix, target = self._conditions
            weights = nonnegative_solution(matrix, target, self.equal, is_allowed[:-1], self.watch)
        if weights is None or not is_allowed[-1]:
            return None
        return self.rows[np.append((weights > 0) & ~self.equal, True)]

    def require(self, program: Program, assumed: Indices) -> None:
        """A multiple of a dual solution, whose entries add up to 1 with that factor, so that none
        needs a big-M."""
        matrix, target = self._conditions
        bounded = np.flatnonzero(self._is_bounded)
        duals = program.add_columns("dual", len(self.equal), np.where(self.equal, -np.inf, 0.0))
        factor = program.add_columns("factor", 1, 0.0)
        given = Affine.of(factor.repeat(len(target)), target)
        program.zero("dual", Affine.matrix(matrix.T, duals) - given)
        program.zero("unit", Affine.of(np.append(duals[bounded], factor)).total() - 1.0)
        program.nonpositive("support", Affine.of(duals[bounded]) - Affine.of(assumed[bounded]))
        program.zero("always", Affine.of(assumed[np.append(self.equal, True)], 1.0, -1.0))

    @cached_property
    def _conditions(self) -> tuple[Matrix, Vector]:
        """The rows of unit size, and the combination of them that every dual solution gives."""
        return unit_combination(self.normals, self.weights)

    @cached_property
    def _is_bounded(self) -> Mask:
        """The inequalities that are on no ray of the dual solutions. A ray would meet the rows of
        `require` with a factor of zero, whatever else is assumed."""
        matrix, target = self._conditions
        is_bounded = ~self.equal
        unit = np.append(np.zeros(len(target)), 1.0)
        join = sparse.hstack if sparse.issparse(matrix) else np.hstack
        while is_bounded.any():
            summed = join([matrix, is_bounded[:, None] * 1.0])
            ray = nonnegative_solution(
                summed, unit, self.equal, np.ones_like(self.equal), self.watch
            )
            if ray is None:
                break
            is_bounded = is_bounded & (ray == 0)
        return is_bounded


def maximum(local: LocalModel, pieces: Affine, owners: Indices, count: int) -> Affine:
    """`max` over the pieces of each of `count` owners, which are ascending."""
    is_tied = np.bincount(owners, minlength=count)[owners] > 1
    alone = pieces.entries(~is_tied[pieces.rows]).linear_part
    changes = alone.gathered(owners, count)
    if not is_tied.any():
        return changes
    tied = np.flatnonzero(is_tied)
    tied = tied[np.lexsort((-pieces.constant[tied], owners[tied]))]
    kinked, firsts, places = np.unique(owners[tied], return_index=True, return_inverse=True)
    columns = local.add_columns(len(kinked))
    rows = local.add_rows(pieces.take(tied) - Affine.of(columns[places]), columns[places])
    ends = [*firsts[1:].tolist(), len(rows)]
    for column, first, end in zip(columns.tolist(), firsts.tolist(), ends, strict=True):
        local.choices.append(OneOf(column, UP, rows[first:end]))
    return changes + Affine.of(columns).gathered(kinked, count)


def quantile(local: LocalModel, pieces: Affine, masses: Vector, beyond: float) -> Affine:
    """The least `z` for which the pieces above `z` have a mass of at most `beyond`."""
    count = len(pieces)
    if masses.min() > beyond or count == 1:
        return maximum(local, pieces, np.zeros(count, dtype=np.intp), 1)
    column = local.add_columns(1)
    order = np.argsort(pieces.constant, kind="stable")
    excess = pieces.take(order) - Affine.of(column.repeat(count))
    masses = masses[order]
    light = masses <= beyond
    kept = local.add_rows(excess, column[0], optional=light)
    needed = masses[light].sum() - beyond
    if needed > 0:
        local.choices.append(EnoughOf(column[0], DOWN, kept[light], masses[light], needed))
    reached = local.add_rows(-excess, column[0], optional=True)
    local.choices.append(EnoughOf(column[0], UP, reached[::-1], masses[::-1], beyond))
    return Affine.of(column)


def least_cost(
    local: LocalModel, slacks: Affine, owners: Indices, weights: Vector, equal: Mask, first: int
) -> Affine:
    """For each owner, `min weights'slacks` over the columns from `first` on, with `slacks >= 0`,
    or `== 0` where `equal`. It is what a degenerate LP's value adds to its tangent, with the
    present multipliers as `weights`. Owners are ascending, and each has a slack."""
    count = int(owners[-1]) + 1
    columns = local.add_columns(count)
    rows = local.add_rows(-slacks, columns[owners], equal)
    weights = np.where(equal, 0.0, weights)
    cost = (slacks.linear_part * weights).gathered(owners, count)
    values = local.add_rows(cost - Affine.of(columns), columns)
    normals = slacks.entries(slacks.columns >= first)
    normals = normals.entries(np.argsort(normals.rows, kind="stable"))
    starts = np.searchsorted(owners, np.arange(count + 1))
    entries = np.searchsorted(normals.rows, starts)
    for owner in range(count):
        own = slice(starts[owner], starts[owner + 1])
        part = normals.entries(slice(entries[owner], entries[owner + 1]))
        part = Affine(part.rows - own.start, part.columns, part.values, part.constant[own])
        members = np.append(rows[own], values[owner])
        local.choices.append(
            DualVertex(columns[owner], UP, members, part, weights[own], equal[own], local.watch)
        )
    return Affine.of(columns)


def apex(local: LocalModel, arguments: Affine) -> Affine:
    """The change of the norm `|a|` where all `a_i` are zero.

    Tangents bound it from below, and `sqrt(n) max |a_i|` from above.
    """
    column = local.add_columns(1)
    value = Affine.of(column, 1.0, np.linalg.norm(arguments.constant))
    count = len(arguments)
    signed = Affine.stack([arguments, -arguments])
    repeated = value.repeated(2 * count)
    local.add_rows(signed - repeated, column[0])
    caps = local.add_rows(repeated - signed * count**0.5, column[0], optional=True)
    local.choices.append(OneOf(column[0], UP, caps))

    def separate(direction: Vector) -> bool:
        moved = arguments.along(direction)
        length = float(np.linalg.norm(moved))
        if not length or length * (1 - INSIDE) <= direction[column[0]]:
            return False
        local.add_rows((arguments * (moved / length)).total() - value, column[0])
        return True

    local.separators.append(separate)
    return Affine.of(column)
