"""The followers' duality gaps as sums of products, and the two LPs in which each is linear."""

from __future__ import annotations

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector
from pyomo_adc.convex.persistent import PersistentLP
from pyomo_adc.convex.program import Program
from pyomo_adc.graph.problem import Problem
from pyomo_adc.inner.follower import Follower


class DualityGaps:
    """The gaps are `sum left * right`, over the polyhedron of the affine rows and the followers'
    dual constraints. Columns are the slots, and then the multipliers."""

    def __init__(self, problem: Problem, followers: list[Follower]) -> None:
        self._graph = problem.graph
        self._lower = problem.graph.by_slot(problem.lower)
        self._upper = problem.graph.by_slot(problem.upper)
        affine = np.flatnonzero(problem.affine_rows)
        self._equalities = [problem.part(affine[problem.equal[affine]])]
        self._inequalities = problem.part(affine[~problem.equal[affine]])
        duals = (each.blocks.add_dual(self, each.roots) for each in followers)
        lefts, rights = zip(*map(Follower.gap_factors, followers, duals), strict=True)
        self.left = Affine.stack(lefts)
        self.right = Affine.stack(rights)
        #: By product, the number of its follower.
        self.owners = np.repeat(np.arange(len(lefts)), [len(each) for each in lefts])
        self.width = len(self._lower)

    def programs(self) -> list[tuple[PersistentLP, Indices]]:
        """The primal LP and the dual one, each with its columns. The dual has the connected parts
        of the polyhedron that hold left factors. The primal has those with right factors, and the
        rest."""
        equalities = Affine.stack(self._equalities)
        rows = Affine.stack([equalities, self._inequalities])
        parts = rows.components(self.width)
        is_column = np.ones(self.width, dtype=bool)
        graph = self._graph
        is_column[: graph.size] = np.isin(np.arange(graph.size), graph.variables)
        in_dual = np.isin(parts, parts[self.left.columns])
        in_primal = np.isin(parts, parts[self.right.columns]) | ~in_dual
        equal = np.arange(len(rows)) < len(equalities)
        return [
            self._program(rows, equal, inside[: self.width] & is_column, inside[self.width :])
            for inside in (in_primal, in_dual)
        ]

    def columns(self, count: int, lower: Vector, upper: Vector) -> Affine:
        """Add columns for multipliers, as a `Target`."""
        self._lower = np.append(self._lower, lower)
        self._upper = np.append(self._upper, upper)
        return Affine.of(np.arange(len(self._lower) - count, len(self._lower)))

    def zero(self, body: Affine) -> None:
        """Add the rows `body == 0`."""
        self._equalities.append(body)

    def _program(
        self, rows: Affine, equal: Mask, has_column: Mask, has_row: Mask
    ) -> tuple[PersistentLP, Indices]:
        """The LP, with no cost yet, of some of the rows and columns; and those columns."""
        columns = np.flatnonzero(has_column)
        places = np.cumsum(has_column) - 1
        program = Program()
        program.add_columns("z", len(columns), self._lower[columns], self._upper[columns])
        rows = rows.entries(rows.values != 0).take(np.flatnonzero(has_row))
        program.add_rows(rows.renumbered(places), equal[has_row])
        return PersistentLP(program, for_new_costs=True), columns
