"""The local method for a leader: long steps across the followers' kinks, then piece by piece."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_adc.algorithm.descent import Aim, descend
from pyomo_adc.algorithm.outcome import Ending, Outcome, Stop
from pyomo_adc.algorithm.run import Run
from pyomo_adc.algorithm.workspace import Workspace
from pyomo_adc.audit.feasibility import Point
from pyomo_adc.convex.affine import NO_INDICES, Affine, Vector
from pyomo_adc.errors import SolverFailure
from pyomo_adc.graph.evaluation import Evaluation
from pyomo_adc.graph.problem import Problem
from pyomo_adc.graph.sample import Sample
from pyomo_adc.leader.followers import Conditions
from pyomo_adc.leader.oracles import Oracle, as_given, face_of
from pyomo_adc.leader.prices import Prices
from pyomo_adc.leader.space import LeaderSpace
from pyomo_adc.leader.walk import LEAST_GAIN, Walk, offer

MOST_PIECES = 200  # in one descent
ROUGH_PIECES = 3
FEW_KINKS = 3  # if a step across so few fails, pieces find the one to stop at sooner


@dataclass
class ReplySample(Sample):
    """What the leader reads of a reply, with the conditions there."""

    conditions: Conditions | None
    sides: Vector  # by limit: 1 at its upper side, -1 at its lower, and otherwise 0


def _are_near(one: ReplySample, other: ReplySample) -> bool:
    return int(np.count_nonzero(one.sides != other.sides)) <= FEW_KINKS


class LeaderDescent:
    """Descents for the runs of one search. Every point that it offers is a reply of the followers,
    and is judged on the whole problem."""

    def __init__(
        self, space: LeaderSpace, shared: Workspace, oracle: Oracle, prices: Prices | None
    ) -> None:
        self.space = space
        self._shared = shared
        self.oracle = oracle
        self.prices = prices
        self._last: tuple[Vector, ReplySample] | None = None

    def descend(self, run: Run, x: Vector, aim: Aim) -> Outcome | None:
        """The outcome of the run's problem from `x`. None if that needs the followers' variables:
        they have no optimum at `x` or too many ties, or no feasible point was found."""
        try:
            if self.prices is not None:
                outcome, point = self.prices.polish(run, x)
                return self._success(run.problem, outcome, point) if point.feasible else None
            conditions = self.first(run, x)
            if conditions is None:
                return None
            detail = ""
            if not self.space.jumps:
                conditions, detail = self._across_kinks(run, conditions, aim)
            if aim is Aim.ROUGH and not self.space.jumps:
                return Outcome(Ending.STALLED, detail, run.best)
            walk = Walk(self.space, self.oracle, run, conditions)
            found = walk.end(ROUGH_PIECES if aim is Aim.ROUGH else MOST_PIECES)
        except SolverFailure:
            has_point = aim is Aim.ROUGH and run.best is not None
            return Outcome(Ending.STALLED, point=run.best) if has_point else None
        if found.is_certified:
            return self._success(run.problem, found, walk.point)
        return found if found.is_feasible or aim is Aim.ROUGH else None

    def first(self, run: Run, x: Vector) -> Conditions | None:
        """The followers' optimum at `x`; or `x` itself, if it is feasible and its ties serve the
        leader at least as well."""
        followers = self.space.followers
        values = run.problem.graph.by_slot(run.problem.clipped(x))
        solved = self.oracle.solve(values) if self.space.jumps else self._sample(values).conditions
        if solved is None:
            return None
        answered = offer(run, solved.reply)
        conditions = as_given(followers, self.oracle, values)
        is_kept = conditions.is_optimal and not answered.beats(offer(run, conditions.reply))
        return conditions if is_kept else solved

    def _across_kinks(self, run: Run, start: Conditions, aim: Aim) -> tuple[Conditions, str]:
        """A rough descent in which each evaluation solves the followers. Returns the conditions at
        the better of its best point and the start, and why it ended."""
        best: list[tuple[Point, ReplySample]] = []

        def keep(point: Point, evaluation: Evaluation) -> None:
            sample = evaluation.samples[0]
            assert isinstance(sample, ReplySample)
            if not best or point.beats(best[0][0]):
                best[:] = [(point, sample)]
            elif point.feasible and sample is not best[0][1] and _are_near(sample, best[0][1]):
                raise Stop(Ending.STALLED)

        problem = self.space.problem(run.problem, self._sample)
        problem.start = run.start[self.space.is_own]
        rival = run.rival and replace(run.rival, x=run.rival.x[self.space.is_own])
        shared = self._shared.for_part(problem, self._shared.history, keep)
        inner = Run(shared, problem, None, run.steps_left, rival)
        if aim is not Aim.ROUGH:
            inner.least_gain = LEAST_GAIN
        try:
            outcome = descend(inner, start.reply.values[self.space.variables], Aim.ROUGH)
        finally:  # whatever ends it, its best point stands
            for _, sample in best:
                if sample.conditions is not None:
                    with run.watch.paused():
                        is_best = offer(run, sample.conditions.reply) is run.best
                    start = sample.conditions if is_best else start
        return start, outcome.detail

    def _sample(self, values: Vector) -> ReplySample:
        """The followers' optimum at the leader's `values`, with slopes. The last one is kept."""
        space = self.space
        u = values[space.variables]
        if self._last is not None and np.array_equal(self._last[0], u):
            return self._last[1]
        nothing = np.zeros(len(space.read))
        conditions = self.oracle.solve(values)
        sample = ReplySample(nothing + np.nan, Affine.constants(nothing), nothing, None, nothing)
        if conditions is not None:
            face = face_of(conditions, self._shared.budget)
            slopes = space.reads @ face.slopes(NO_INDICES)
            tangents = Affine.matrix(slopes, space.followers.inputs)
            read = space.reads @ conditions.unknowns
            sample = ReplySample(read, tangents, nothing, conditions, face.signs * face.is_active)
        self._last = u, sample
        return sample

    def _success(self, whole: Problem, outcome: Outcome, point: Point) -> Outcome:
        """A piece's success, with its multipliers as the whole problem's."""
        assert outcome.multipliers is not None and outcome.reduced_costs is not None
        multipliers = np.zeros(len(whole.rows))
        multipliers[self.space.rows] = outcome.multipliers[: len(self.space.rows)]
        reduced_costs = outcome.reduced_costs[: whole.graph.size]
        return Outcome(
            Ending.STATIONARY, "", point, outcome.certificate, multipliers, reduced_costs
        )
