"""What is reported with the final point: the terms' own results, ties, and edges of domains."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_adc.algorithm.outcome import Ending, Outcome
from pyomo_adc.algorithm.run import Run
from pyomo_adc.convex.affine import Vector
from pyomo_adc.errors import SolverFailure, TimeLimit
from pyomo_adc.graph.evaluation import Evaluation
from pyomo_adc.graph.protocols import Linearised, Reporting, Restricted
from pyomo_adc.graph.response import Obstacle
from pyomo_adc.graph.sample import finite
from pyomo_adc.leader.oracles import as_given
from pyomo_adc.search.allowed import obstacles_where_allowed
from pyomo_adc.search.state import Search
from pyomo_adc.search.worst_ties import WorstTies, note_on

BEYOND = 1e-4  # of a variable's size: well past what an inner problem forgives its inputs


def add_reports(search: Search, outcome: Outcome, x: Vector) -> None:
    """Ask the families what to load with the point `x`. The time limit does not cut this short."""
    assert outcome.point is not None
    run = search.run
    values = outcome.point.values
    with run.watch.paused():
        for layer, evaluator in zip(run.problem.graph.layers, run.graph.evaluators, strict=True):
            if not isinstance(evaluator, Reporting):
                continue
            try:
                outcome.reports |= evaluator.report(values)
            except SolverFailure:  # the workers are gone
                local = layer.open(replace(run.context, pool=None))
                assert isinstance(local, Reporting)
                outcome.reports |= local.report(values)
            outcome.remarks += filter(None, [evaluator.remark()])
        if outcome.remarks:  # a value that depends on the last gamma may be from an earlier one
            outcome.point = run.judge(run.evaluate(x, 0.0))


def add_notes(search: Search, outcome: Outcome, x: Vector) -> None:
    """Note the inner problems whose domains end at `x`."""
    run = search.run
    has_inner = any(isinstance(each, Restricted) for each in run.graph.evaluators)
    is_answer = outcome.is_certified or outcome.ending is Ending.STALLED
    if is_answer and (has_inner or run.problem.responses):
        with suppress(SolverFailure, TimeLimit), run.watch.overtime():
            outcome.obstacles = _obstacles(run, run.true_evaluation(x), outcome)


def add_worst_tie(search: Search, outcome: Outcome, x: Vector) -> None:
    """Find the objective at the followers' worst tie, and note it if it is much worse."""
    run = search.run
    followers = search.job.followers
    if followers is not None or any(each.is_exposed for each in run.problem.responses):
        with suppress(SolverFailure, TimeLimit), run.watch.overtime():
            point = run.true_evaluation(x)
            conditions = as_given(followers, search.oracle, point.values) if followers else None
            ties = WorstTies(run, point, conditions)
            tie = ties.worst()
            outcome.worst_objective = tie.objective
            outcome.notes += note_on(tie, ties.reached, run.problem.sense)


def _obstacles(run: Run, point: Evaluation, outcome: Outcome) -> list[Obstacle]:
    """The inner problems that have no optimum a little further on: down the Lagrangian's gradient,
    or either way along the line from the start, but within the outer model's own constraints."""
    problem = run.problem
    found: list[Obstacle] = []
    sizes = np.maximum(np.abs(point.x), np.abs(point.x - run.start))
    restricted = [each for each in run.graph.evaluators if isinstance(each, Restricted)]
    restricted = list(filter(_may_stop, restricted))
    units = np.where(sizes > 0, sizes, 1.0)

    def of_terms(x: Vector) -> list[Obstacle]:
        further = run.graph.evaluate(x)
        return [one for each in restricted for one in each.obstacles(further.sample_of(each))]

    def of_responses(x: Vector) -> list[Obstacle]:
        values = point.values.copy()
        values[problem.graph.variables] = x
        return list(filter(None, (each.obstacle(values, run.watch) for each in problem.responses)))

    if restricted and outcome.multipliers is not None:
        lagrangian = problem.objective + (problem.rows * outcome.multipliers).total()
        slopes = point.tangents(lagrangian)
        residual, parts = (
            each.transposed(np.ones(1), problem.graph.size)[problem.graph.variables]
            for each in (slopes, slopes.magnitudes)
        )
        downhill = -residual * (np.abs(residual) > BEYOND * parts)
        x = _beyond(run, point.x, downhill * units**2, units)
        if (x != point.x).any():
            found += obstacles_where_allowed(run, point, x, BEYOND * units, of_terms)
    for sign in (1.0, -1.0) if problem.responses else ():  # the start may have been outside
        x = _beyond(run, point.x, sign * (point.x - run.start), units)
        found += obstacles_where_allowed(run, point, x, BEYOND * units, of_responses)
    return list(dict.fromkeys(found))


def _may_stop(evaluator: Restricted) -> bool:
    """Whether its domain can have stopped a step. A decomposed term's enters a step only by the
    rows that have been learnt."""
    is_decomposed = isinstance(evaluator, Linearised) and evaluator.decomposed.all()
    return not is_decomposed or bool(evaluator.domain()[1])


def _beyond(run: Run, x: Vector, direction: Vector, units: Vector) -> Vector:
    """`x`, moved along `direction` by `BEYOND` of the `units`, within the bounds."""
    problem = run.problem
    is_blocked = np.where(direction > 0, x >= problem.upper, x <= problem.lower)
    direction = np.where(is_blocked, 0.0, finite(direction))
    length = np.abs(direction / units).max(initial=0.0)
    return problem.clipped(x + BEYOND * direction / length) if length else x
