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
from pyomo_adc.search.alternation import is_bilinear

BEYOND = 1e-4  # of a variable's size: well past what an inner problem forgives its inputs
NOTICEABLE = 1e-3  # of the objective's size: more than the accuracy of a nonlinear follower's tie


def add_reports(run: Run, outcome: Outcome, x: Vector) -> None:
    """Ask the families what to load with the point `x`. The time limit does not cut this short."""
    assert outcome.point is not None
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


def add_notes(run: Run, outcome: Outcome, x: Vector) -> None:
    """Note the followers' ties at `x`, and the inner problems whose domains end there."""
    has_inner = any(isinstance(each, Restricted) for each in run.graph.evaluators)
    is_answer = outcome.is_certified or outcome.ending is Ending.STALLED
    if is_answer and (has_inner or run.problem.responses):
        with suppress(SolverFailure, TimeLimit), run.watch.overtime():
            point = run.true_evaluation(x)
            outcome.notes += _tie_notes(run, point)
            outcome.obstacles = _obstacles(run, point, outcome)


def _tie_notes(run: Run, point: Evaluation) -> list[str]:
    """A note, if followers have ties that could make the objective noticeably worse.

    The worst tie is sought along the objective's gradient. That may be zero where the objective is
    nonlinear in the followers' variables, so two other directions are tried there too.
    """
    problem = run.problem
    followers = [each for each in problem.responses if each.is_exposed]
    if not followers:
        return []
    size = problem.graph.size
    slopes = finite(point.tangents(problem.objective).transposed(np.ones(1), size))
    directions = [slopes]
    is_nonlinear = problem.objective.largest(problem.graph.is_node * 1.0)[0] > 0
    if is_nonlinear and not is_bilinear(problem, point):
        other = np.random.default_rng(0).standard_normal(size)
        directions += [other, -other]
    reached = float(problem.objective(point.values)[0])
    worst = reached + NOTICEABLE * abs(reached)
    names: list[object] = []
    for direction in directions:
        values = point.values.copy()
        tied = [each.name for each in followers if each.fill_worst(values, direction, run.watch)]
        if not tied:
            continue
        objective = np.inf
        if np.isfinite(values).all():
            x = values[problem.graph.variables]
            objective = float(problem.objective(run.graph.evaluate(x).values)[0])
        if objective > worst:
            worst = objective
            names = tied
    return [_tie_note(names, problem.sense * worst + 0.0)] if names else []


def _tie_note(names: list[object], objective: float) -> str:
    """The sentences that name the first follower with ties, and the objective at the worst tie."""
    others = f", as do {len(names) - 1:,} more" if len(names) > 2 else ""
    if len(names) == 2:
        others = ", as does one more"
    return (
        f"The follower '{names[0]}' has ties here{others}. They are broken in the leader's "
        f"favour. At the worst tie found, the objective is {objective:.10g}."
    )


def _obstacles(run: Run, point: Evaluation, outcome: Outcome) -> list[Obstacle]:
    """The inner problems that have no optimum a little further on: down the Lagrangian's gradient,
    or either way along the line from the start."""
    problem = run.problem
    found: list[Obstacle] = []
    sizes = np.maximum(np.abs(point.x), np.abs(point.x - run.start))
    restricted = [each for each in run.graph.evaluators if isinstance(each, Restricted)]
    restricted = list(filter(_may_stop, restricted))
    if restricted and outcome.multipliers is not None:
        lagrangian = problem.objective + (problem.rows * outcome.multipliers).total()
        slopes = point.tangents(lagrangian)
        residual, parts = (
            each.transposed(np.ones(1), problem.graph.size)[problem.graph.variables]
            for each in (slopes, slopes.magnitudes)
        )
        downhill = -residual * (np.abs(residual) > BEYOND * parts)
        x = _beyond(run, point.x, downhill * np.where(sizes > 0, sizes, 1.0) ** 2, sizes)
        if (x != point.x).any():
            further = run.graph.evaluate(x)
            found += [one for each in restricted for one in each.obstacles(further.sample_of(each))]
    for sign in (1.0, -1.0):  # the start may have been outside
        values = point.values.copy()
        values[problem.graph.variables] = _beyond(run, point.x, sign * (point.x - run.start), sizes)
        found += filter(None, (each.obstacle(values, run.watch) for each in problem.responses))
    return list(dict.fromkeys(found))


def _may_stop(evaluator: Restricted) -> bool:
    """Whether its domain can have stopped a step. A decomposed term's enters a step only by the
    rows that have been learnt."""
    is_decomposed = isinstance(evaluator, Linearised) and evaluator.decomposed.all()
    return not is_decomposed or bool(evaluator.domain()[1])


def _beyond(run: Run, x: Vector, direction: Vector, sizes: Vector) -> Vector:
    """`x`, moved along `direction` by `BEYOND` of the sizes, within the bounds."""
    problem = run.problem
    is_blocked = np.where(direction > 0, x >= problem.upper, x <= problem.lower)
    direction = np.where(is_blocked, 0.0, finite(direction))
    length = np.abs(direction / np.where(sizes > 0, sizes, 1.0)).max(initial=0.0)
    return problem.clipped(x + BEYOND * direction / length) if length else x
