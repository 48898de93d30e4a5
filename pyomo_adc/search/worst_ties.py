"""The objective if the followers break their ties against the leader."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyomo_adc.algorithm.run import Run
from pyomo_adc.audit.feasibility import judge
from pyomo_adc.convex.affine import Affine, Vector
from pyomo_adc.graph.evaluation import Evaluation
from pyomo_adc.graph.sample import finite
from pyomo_adc.leader.followers import Conditions
from pyomo_adc.leader.ties import Ties

NOTICEABLE = 1e-3  # of the objective's size: more than the accuracy of a nonlinear follower's tie
CLIMBS = 3  # along the gradient at the last tie; a linear objective needs one


class Tie(NamedTuple):
    """The objective at one reply of the followers, and the names of those that moved to it."""

    objective: float
    names: list[object]
    broken: object = None  # the name of a leader's constraint that it misses


def note_on(tie: Tie, reached: float, sense: float) -> list[str]:
    """The sentences on a tie, if it makes the objective noticeably worse than is `reached`."""
    if not tie.objective > reached + NOTICEABLE * abs(reached):
        return []
    more = len(tie.names) - 1
    others = {0: "", 1: ", as does one more"}.get(more, f", as do {more:,} more")
    harm = f"the objective is {sense * tie.objective + 0.0:.10g}"
    if tie.broken is not None:
        harm = f"'{tie.broken}' does not hold"
    return [
        f"The follower '{tie.names[0]}' has ties here{others}. They are broken in the leader's "
        f"favour. At the worst tie found, {harm}."
    ]


class WorstTies:
    """The search among the ties at one feasible point."""

    def __init__(self, run: Run, point: Evaluation, conditions: Conditions | None) -> None:
        """The `conditions` are of those followers that have derivatives."""
        self._run = run
        self._point = point
        self._followers = None if conditions is None else conditions.followers
        self._ties = None if conditions is None else Ties(conditions, run.watch)
        problem = run.problem
        self._rough = [
            each for each in problem.responses if each.is_exposed and not each.optimality
        ]
        self._leaders = problem.with_only(problem.outer_rows)
        self.reached = float(problem.objective(point.values)[0])

    def worst(self) -> Tie:
        """It is exact if the leader's functions are linear in what the followers decide."""
        worst = Tie(self.reached, [])
        for tie in self._candidates():
            worst = tie if tie.objective > worst.objective else worst
            if worst.objective == np.inf:
                break
        return worst

    def _candidates(self) -> Iterator[Tie]:
        """The ties that are the worst to first order: for the objective, and for each constraint.

        A nonlinear objective may have no slope among the ties, so two other directions are tried.
        """
        problem = self._leaders
        point = self._point
        directions = [self._slopes(point, problem.objective)]
        nodes = (problem.costs != 0) & problem.graph.is_node
        if nodes.any():
            other: Vector = np.random.default_rng(0).standard_normal(len(point.x))
            other = problem.graph.by_slot(other * point.variables_behind(nodes))
            directions += [other * ~problem.graph.is_node, -other * ~problem.graph.is_node]
        for direction in directions:
            last = self.reached
            for _ in range(CLIMBS if nodes.any() else 1):
                tie, there = self._along(direction)
                yield tie
                if there is None or not tie.objective > last + NOTICEABLE * abs(last):
                    break
                last = tie.objective
                direction = self._slopes(there, problem.objective)
        slopes = point.tangents(problem.rows)
        is_theirs = np.zeros(problem.graph.size)
        for each in self._rough:
            is_theirs[each.slots] = 1.0
        if self._followers is not None:
            is_theirs[self._followers.decided] = 1.0
        sides, rows = np.nonzero(problem.sides & (slopes.largest(is_theirs) > 0))
        by_row = slopes.to_sparse(problem.graph.size)
        for side, row in zip(sides.tolist(), rows.tolist(), strict=True):
            yield self._along((1 - 2 * side) * finite(by_row[[row]].toarray()[0]))[0]

    def _slopes(self, point: Evaluation, function: Affine) -> Vector:
        return finite(point.tangents(function).transposed(np.ones(1), point.graph.size))

    def _along(self, direction: Vector) -> tuple[Tie, Evaluation | None]:
        """The tie that is furthest in a direction, and the graph there."""
        run = self._run
        given = self._point.values
        values = given.copy()
        names: list[object] = []
        asked = list(self._rough)
        if self._ties is not None and self._followers is not None:
            values, moved = self._ties.worst(direction)
            is_tie = self._ties.are_optimal(values, moved)
            for number, is_optimal in zip(moved.tolist(), is_tie.tolist(), strict=True):
                response = self._followers.responses[number]
                if response.is_quadratic or is_optimal:
                    names.append(response.name)
                else:
                    response.restore(values, given)
                    asked.append(response)
        names += [each.name for each in asked if each.fill_worst(values, direction, run.watch)]
        if not names:
            return Tie(self.reached, names), None
        if not np.isfinite(values).all():
            return Tie(np.inf, names), None
        there = run.graph.evaluate(run.problem.clipped(values[run.problem.graph.variables]))
        judged = judge(self._leaders, there, run.limits(there))
        if not judged.feasible:
            return Tie(np.inf, names, judged.worst), None
        return Tie(judged.objective, names), there
