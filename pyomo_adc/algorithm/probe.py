"""Leaving a stationary point that is no local minimum, or no good one."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_adc.algorithm.descent import LIGHTEST, Descent
from pyomo_adc.algorithm.starts import Starts
from pyomo_adc.convex.affine import Vector
from pyomo_adc.convex.solution import Status
from pyomo_adc.graph.evaluation import Evaluation
from pyomo_adc.graph.family import Evaluator

NEAR = 1e-5  # arguments of a maximum that this much of a step can swap are tied
MOST_TIES = 16
SEARCH_PENALTY = 100.0


class Probe:
    """What a family may do at a stall: take steps from any point, with any models of its own.

    Only points that meet the exact rows can become `best`, which is what the loop goes on from.
    """

    def __init__(self, descent: Descent, penalty: float) -> None:
        self._descent, self._run, goal = descent, descent.run, descent.goal
        self.penalty = max(penalty, descent.penalty)
        self._goal = replace(
            goal, penalties=np.where(goal.is_elastic, self.penalty, goal.penalties)
        )
        self._starts = Starts(self._run.problem, self._run.random, self._run.watch)
        self.random, self.best = self._run.random, descent.point
        self._to_beat = self.merit(self.best) - max(1e-8 * self.penalty**0.5, 100 * descent.noise())

    def merit(self, point: Evaluation) -> float:
        return self._goal.merit(self._run.problem, point)

    def sample(self, point: Evaluation, evaluator: Evaluator) -> Any:
        return point.samples[point.evaluators.index(evaluator)]

    def evaluate(self, x: Vector) -> Evaluation:
        """The graph at `x`; or `best`, if some term is undefined there."""
        point = self._run.evaluate(self._run.problem.clipped(x), self.best.gamma)
        return point if point.is_finite else self.best

    def start(self, number: int) -> Evaluation:
        """A vertex of the linear rows, or a point between several."""
        return self.evaluate(self._starts.vertex() if number % 3 == 2 else self._starts.mixture())

    def step(self, centre: Evaluation, kind: str = "search", weight: float = 0.0) -> Evaluation:
        """The solution of the subproblem at `centre`; or the centre, if it has none."""
        descent = self._descent
        weight = max(weight, min(descent.weight, 1.0) * descent.linearises)
        step = self._run.step(kind, self._goal, centre, weight, 1.0, descent.models())
        if step.status is Status.UNBOUNDED and weight < 1:
            return self.step(centre, kind, 1.0)
        if step.is_solved and step.new is not centre and self.merit(step.new) < self._to_beat:
            self.best, self._to_beat = step.new, self.merit(step.new) - 1e-10
        return step.new


def search(descent: Descent) -> bool:
    """Let each family try its other models. True if that found a better point."""
    probe = Probe(descent, SEARCH_PENALTY)
    for evaluator in descent.point.evaluators:
        evaluator.search(probe)
    return _adopt(descent, probe)


def break_ties(descent: Descent, used: Any) -> bool:
    """One subgradient hides the others, so linearise at nearby points, in opposite pairs."""
    point, lengths = descent.point, descent.goal.units.lengths
    reach = point.spread(NEAR * lengths)
    ties = sum(
        evaluator.ties(
            sample, np.flatnonzero(used[0, slots]), np.flatnonzero(used[1, slots]), reach
        )
        for slots, evaluator, sample in point.layers()
    )
    probe = Probe(descent, 0.0)
    for _ in range(min(ties, MOST_TIES) // 2 + (ties > 2)):
        direction = descent.run.random.standard_normal(len(lengths)) * lengths * 100 * NEAR
        for x in (point.x + direction, point.x - direction):
            probe.step(
                probe.evaluate(x),
                "tie",
                max(descent.weight * (not descent.exact.all()), 1e4 * LIGHTEST),
            )
            if probe.best is not point:
                return _adopt(descent, probe)
    return False


def _adopt(descent: Descent, probe: Probe) -> bool:
    if probe.best is descent.point:
        return False
    descent.penalty = probe.penalty
    descent.move_to(probe.best)
    return True
