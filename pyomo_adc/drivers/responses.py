"""Starts at which every inner problem that has variables in the outer one is at its optimum."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from pyomo_adc.algorithm.entry import enter
from pyomo_adc.algorithm.outcome import Ending, Outcome, Stop
from pyomo_adc.algorithm.run import Run
from pyomo_adc.audit.feasibility import Point
from pyomo_adc.drivers.alternation import Alternation, followers_of
from pyomo_adc.drivers.descent import SPARE_STEPS, better, descend
from pyomo_adc.errors import TimeLimit
from pyomo_adc.graph.evaluation import Evaluation


def descend_with_responses(run: Run, point: Evaluation) -> Outcome:
    """Descend from `point` with its inner problems solved, or from the points that the search for a
    leader finds. A result that is worse than the best feasible start is not returned."""
    if not run.problem.responses:
        return descend(run, point)
    earlier = len(run.history)
    starts = [_answered_start(run, point)]
    if run.context.exact and followers_of(run) and not run.has_searched:
        starts = _searched(run, starts[0])
    outcome = _or_stalled(partial(_descend_within, run, starts[0]))
    budget = len(run.history) - earlier + SPARE_STEPS
    for start in starts[1:]:
        outcome = better(run, outcome, partial(_descend_within, run, start), budget)
    if not outcome.is_certified:
        raise Stop(outcome.ending, outcome.detail)
    return outcome


def _descend_within(run: Run, start: Evaluation) -> Outcome:
    """Descend, and stay feasible if the start is. Under small penalties the first step would trade
    the followers' optimality for the leader's objective, and so forget the start."""
    floor = run.judge(start)
    if not floor.feasible:
        return descend(run, start)
    with run.staying_feasible():
        outcome = descend(run, start)
    if _has_lost(run, outcome, floor):
        raise Stop(Ending.STALLED)
    return outcome


def _has_lost(run: Run, outcome: Outcome, floor: Point) -> bool:
    """Whether a certified outcome is worse than the feasible `floor`, by over the tolerance."""
    if not outcome.is_certified or outcome.point is None:
        return False
    size = max(abs(floor.objective), abs(outcome.point.objective))
    loss = outcome.point.objective - floor.objective
    return loss > run.settings.tolerance * size and loss > run.accuracy(outcome.point)


def _or_stalled(attempt: Callable[[], Outcome]) -> Outcome:
    """The attempt's outcome; or one with no point, if it stalls or finds nothing feasible."""
    try:
        return attempt()
    except Stop as stop:
        if stop.ending not in (Ending.STALLED, Ending.NO_SOLUTION):
            raise
        return Outcome(stop.ending, stop.detail)


def _searched(run: Run, first: Evaluation) -> list[Evaluation]:
    """The starts worth a descent, best first, among `first` and the points of the leader's
    search."""
    alternation = Alternation(run, first)
    try:
        found = [run.evaluate(x, first.gamma) for x in alternation.search()]
    except (Stop, TimeLimit, KeyboardInterrupt):
        with run.watch.paused():  # a run that stops early still returns the best point that it met
            for x in alternation.best_points()[:1]:
                run.judge(run.evaluate(x, 0.0))
        raise
    run.has_searched = True
    run.is_searched_out = alternation.is_whole and bool(found)
    for point in found:
        run.visit(point)
    ranked = sorted([*found, first], key=lambda point: run.judge(point).rank)
    run.searched = ranked[0] if run.is_searched_out else None
    return ranked[:1] if alternation.is_whole or not run.settings.effort else ranked


def _answered_start(run: Run, point: Evaluation) -> Evaluation:
    """The start with its inner problems solved. If that is infeasible in a nonconvex problem, it is
    moved onto the convex rows, and they are solved there."""
    point = _better_of(run, point)
    if run.judge(point).feasible or run.problem.is_convex:
        return point
    return _better_of(run, enter(run, point))


def _better_of(run: Run, point: Evaluation) -> Evaluation:
    """The point with the inner problems' own solutions; or the point itself, if it is feasible and
    its ties serve the objective better."""
    answered = run.answered(point)
    if answered is None:
        return point
    run.visit(answered)
    is_relaxed = any(response.is_relaxed for response in run.problem.responses)
    given = run.judge(point)
    is_kept = not is_relaxed and given.feasible and given.beats(run.judge(answered))
    return point if is_kept else answered
