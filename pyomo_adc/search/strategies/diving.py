"""A good first point for a large MILP, whose solver would spend long at its root."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from pyomo_adc.budget import simplex_work
from pyomo_adc.convex.affine import Indices, Vector
from pyomo_adc.convex.persistent import PersistentLP
from pyomo_adc.convex.program import Program
from pyomo_adc.convex.solution import Status
from pyomo_adc.graph.protocols import is_decomposed
from pyomo_adc.milp.lengths import lengths_of
from pyomo_adc.milp.mixed_integer import MixedInteger
from pyomo_adc.milp.model import Milp
from pyomo_adc.search.exact_model import ExactModel
from pyomo_adc.search.integers import is_curved
from pyomo_adc.search.strategy import FIRST, Strategy

LARGE = 5000  # rows; a solver's own heuristics are quick on fewer
WHOLE = 1e-6  # HiGHS's own tolerance on integers
NODES = 100  # of that MILP, which is only a neighbourhood
BATCH = 0.15  # of the fractional integers: those that are rounded before the next LP


class Diving(Strategy):
    """It solves the relaxation, rounds up the integers that are nearest to that, and repeats from
    the last basis. A MILP follows, over those in which its point and the relaxation differ."""

    name = "diving"
    least_turns = 1

    def priority(self) -> float | None:
        search = self.search
        has_cuts = any(map(is_decomposed, search.shared.graph.evaluators))
        is_milp = self.problem.is_convex and not is_curved(self.problem) and not has_cuts
        return FIRST if search.has_integers and is_milp and search.settings.effort else None

    def run(self) -> Iterator[None]:
        search = self.search
        model = None if self.incumbents.feasible else search.linear_model
        program = None if model is None else model.formulation.built()
        if model is None or program is None or sum(map(len, program.blocks)) < LARGE:
            return
        scale = lengths_of(Milp.of(program), np.zeros(program.width), None)
        lp = PersistentLP(program.with_columns(scale=scale))
        whole = np.flatnonzero(program.columns.integer)
        if not self._solves(lp, program):
            return
        relaxed = lp.point
        found = self._dived(lp, program, whole)
        if found is not None:
            search.offer(model.point(found))
            self._branch(model, program, whole[np.abs(found - relaxed)[whole] <= WHOLE], found)
        yield

    def _branch(self, model: ExactModel, program: Program, held: Indices, at: Vector) -> None:
        """Take the MILP's best point with the `held` columns as they are `at` a point."""
        search = self.search
        lower, upper = program.columns.lower.copy(), program.columns.upper.copy()
        lower[held] = upper[held] = at[held]
        solver = MixedInteger(None, search.budget, model.gap, model.constant)
        solver.nodes = NODES
        search.run.count("exact", search.run.true_evaluation(search.best_x))
        solution = solver.solve(program.with_columns(lower=lower, upper=upper), at)
        if solution.has_point:
            search.take(model.point(solution.point))

    def _dived(self, lp: PersistentLP, program: Program, whole: Indices) -> Vector | None:
        """A point of the LP with whole integers, or None if a batch fits neither way."""
        lower, upper = program.columns.lower, program.columns.upper
        while True:
            point = lp.point
            rooms = np.ceil(point[whole] - WHOLE) - point[whole]
            fractional = whole[rooms > WHOLE][np.argsort(rooms[rooms > WHOLE])]
            if not len(fractional):
                return np.where(program.columns.integer, np.round(point), point)
            batch = fractional[: math.ceil(BATCH * len(fractional))].tolist()
            for column in batch:
                lp.bound(column, np.ceil(point[column]), upper[column])
            if not self._solves(lp, program):
                for column in batch:
                    lp.bound(column, lower[column], np.floor(point[column]))
                if not self._solves(lp, program):
                    return None

    def _solves(self, lp: PersistentLP, program: Program) -> bool:
        status = lp.solve(self.search.watch.check())
        self.search.budget.charge(simplex_work(program.entries, lp.pivots))
        return status is Status.OPTIMAL
