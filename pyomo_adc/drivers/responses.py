"""Starts at which every inner problem that has variables in the outer one is at its optimum."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from pyomo_adc.algorithm.entry import enter
from pyomo_adc.algorithm.outcome import Ending, Outcome, Stop
from pyomo_adc.algorithm.run import Run
from pyomo_adc.drivers.alternation import Alternation, followers_of
from pyomo_adc.drivers.descent import SPARE_STEPS, better, descend
from pyomo_adc.graph.evaluation import Evaluation


def descend_with_responses(run: Run, point: Evaluation) -> Outcome:
    """No outcome is worse than the leader's start with the followers' own answers."""
    if not run.problem.responses:
        return descend(run, point)
    earlier = len(run.history)
    starts = [_answered_start(run, point)]
    if run.context.exact and followers_of(run) and not run.has_searched:
        starts = _searched(run, starts[0])
    floor = run.best
    outcome = _or_stalled(partial(descend, run, starts[0]))
    budget = len(run.history) - earlier + SPARE_STEPS
    for start in starts[1:]:
        outcome = better(run, outcome, partial(descend, run, start), budget)
    if outcome.is_certified and floor is not None and floor.feasible and outcome.point is not None:
        lost = outcome.point.objective - floor.objective
        if lost > run.settings.tolerance * max(abs(floor.objective), abs(outcome.point.objective)):
            kept = Outcome(Ending.STALLED, point=floor)
            again = run.evaluate(floor.x, point.gamma)
            return better(run, kept, partial(descend, run, again, stays_feasible=True), budget)
    if not outcome.is_certified:
        raise Stop(outcome.ending, outcome.detail)
    return outcome


def _or_stalled(attempt: Callable[[], Outcome]) -> Outcome:
    try:
        return attempt()
    except Stop as stop:
        if stop.ending not in (Ending.STALLED, Ending.NO_SOLUTION):
            raise
        return Outcome(stop.ending, stop.detail)


def _searched(run: Run, first: Evaluation) -> list[Evaluation]:
    alternation = Alternation(run, first)
    found = [run.evaluate(x, first.gamma) for x in alternation.search()]
    run.has_searched = True
    run.is_searched_out = alternation.is_whole and bool(found)
    for point in found:
        run.visit(point)
    ranked = sorted([*found, first], key=lambda point: run.judge(point).rank)
    run.searched = ranked[0] if run.is_searched_out else None
    return ranked[: 1 if alternation.is_whole or not run.settings.effort else None]


def _answered_start(run: Run, point: Evaluation) -> Evaluation:
    """If the leader's rows do not allow its start, the nearest point that meets the convex rows is
    tried too."""
    point = _better_of(run, point)
    if run.judge(point).feasible or run.problem.is_convex:
        return point
    return _better_of(run, enter(run, point))


def _better_of(run: Run, point: Evaluation) -> Evaluation:
    """The point with the inner problems' own solutions, unless it has ties that serve better."""
    answered = run.answered(point)
    if answered is None:
        return point
    run.visit(answered)
    is_relaxed = any(response.is_relaxed for response in run.problem.responses)
    given = run.judge(point)
    is_kept = not is_relaxed and given.feasible and given.beats(run.judge(answered))
    return point if is_kept else answered
