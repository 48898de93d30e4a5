"""All the starts of a run, and the choice among their outcomes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pyomo_adc.algorithm.accelerated import Accelerated
from pyomo_adc.algorithm.convex_case import solve_convex
from pyomo_adc.algorithm.cuts import true_models
from pyomo_adc.algorithm.outcome import LIMITS, PROOFS, Ending, Outcome, Point, Stop
from pyomo_adc.algorithm.plain import Plain, paper_lengths
from pyomo_adc.algorithm.run import Observer, Run
from pyomo_adc.algorithm.second_look import coarser_scales, finer_scales, refutes
from pyomo_adc.algorithm.settings import Settings
from pyomo_adc.algorithm.starts import Starts
from pyomo_adc.algorithm.subproblem import Goal, Subproblem
from pyomo_adc.algorithm.units import Units
from pyomo_adc.convex.affine import Vector
from pyomo_adc.convex.solution import Backend
from pyomo_adc.convex.subsolver import Subsolver
from pyomo_adc.errors import SolverFailure, TimeLimit
from pyomo_adc.graph.family import Context
from pyomo_adc.graph.problem import Problem
from pyomo_adc.parallel import Pool
from pyomo_adc.watch import Watch


@dataclass(frozen=True)
class Job:
    """What all starts share. Without a `backend` it is picklable."""

    problem: Problem
    settings: Settings
    backend: Backend | None = None


def solve(job: Job, pool: Pool, observer: Observer, live: bool) -> Outcome:
    """`live` says that the observer must see each step as it happens."""
    settings, watch = job.settings, pool.watch
    first = partial(one_start, job, 0, pool, observer)
    waits: dict[int, Callable[[], Outcome]] = {}
    outcomes: list[Outcome] = []
    try:
        if pool.size > 1 and not live and job.backend is None and not job.problem.is_convex:
            waits = {n: pool.submit(_on_worker, job, n, watch) for n in range(1, settings.starts)}
            first = partial(one_start, job, 0, Pool(watch), observer) if waits else first
        outcomes.append(first())
        for number in range(1, settings.starts):
            if outcomes[-1].ending in LIMITS + PROOFS:
                break
            left = settings.iteration_limit - sum(len(outcome.history) for outcome in outcomes)
            outcome = waits[number]() if waits else None
            if outcome is not None and len(outcome.history) <= left:
                list(map(observer, outcome.history))
            else:
                rest = replace(job, settings=replace(settings, iteration_limit=left))
                outcome = one_start(rest, number, pool, observer)
            outcomes.append(outcome)
    except (TimeLimit, KeyboardInterrupt, SolverFailure) as error:
        outcomes.append(_stopped(error))
    best = min(outcomes, key=_rank)
    if not best.is_certified and outcomes[-1].ending in LIMITS:
        best = replace(best, ending=outcomes[-1].ending, detail=outcomes[-1].detail)
    return replace(best, history=[row for outcome in outcomes for row in outcome.history])


def _rank(outcome: Outcome) -> tuple[Any, ...]:
    point = outcome.point
    size = np.inf if point is None else point.objective if point.feasible else point.relative
    return (
        outcome.ending is not Ending.UNBOUNDED,
        not outcome.is_certified,
        not outcome.is_feasible,
        size,
    )


def _on_worker(job: Job, number: int, watch: Watch) -> Outcome:
    with np.errstate(all="ignore"):
        return one_start(job, number, Pool(watch), lambda row: False)


def one_start(job: Job, number: int, pool: Pool, observer: Observer) -> Outcome:
    settings, watch = job.settings, pool.watch
    plain = settings.method == "plain" and not job.problem.is_convex

    history: list[dict[str, Any]] = []

    def opened(problem: Problem) -> Run:
        scales = paper_lengths(problem, settings) if plain else problem.scales
        context = Context(problem.graph.by_slot(scales), watch, pool, accelerated=not plain)
        run = Run(problem, settings, context, Subsolver(job.backend, watch), observer, number)
        run.history = history
        return run

    run = opened(job.problem)
    outcome = _attempt(run, None)
    if not plain:
        run, outcome = _looked_at_again(run, outcome, opened)
    outcome.history = run.history
    if outcome.ending is Ending.NO_SOLUTION and outcome.is_feasible:
        outcome.ending = Ending.STALLED
    if outcome.ending is Ending.INFEASIBLE and outcome.is_feasible:
        outcome.ending, outcome.detail = (
            Ending.FAILURE,
            "it called a feasible subproblem infeasible",
        )
    if outcome.point is not None and outcome.point.feasible:
        _report(run, outcome, outcome.point.x)
    return outcome


def _looked_at_again(
    run: Run, outcome: Outcome, opened: Callable[[Problem], Run]
) -> tuple[Run, Outcome]:
    """The outcome after any second looks, and the run that gave it."""
    problem = run.problem
    if (scales := coarser_scales(problem, outcome)) is not None:
        start = outcome.point if outcome.is_certified else None
        second = _attempt(opened(problem.with_scales(scales)), start)
        if refutes(second.point, outcome):  # coarser units may not certify it
            third = _attempt(run, second.point)
            disproved = outcome.ending in PROOFS and refutes(third.point, outcome)
            outcome = third if disproved else min(outcome, third, key=_rank)
    if (scales := finer_scales(problem, outcome)) is not None:
        finer = opened(problem.with_scales(scales))
        second = _attempt(finer, None)
        if second.is_certified and not refutes(outcome.point, second):
            return finer, second
    return run, outcome


def _attempt(run: Run, start: Point | None) -> Outcome:
    problem, settings = run.problem, run.settings
    try:
        x = problem.clipped(problem.start) if start is None else start.x
        if run.number and start is None:
            random = np.random.default_rng([settings.seed, 0, run.number])
            x = Starts(problem, random, run.watch).numbered(run.number, settings.seed)
        if run.subsolver.backend is not None and not run.number:
            _check_class(run, x)
        outcome = solve_convex(run, x) if problem.is_convex else None
        return outcome or (Accelerated if run.context.accelerated else Plain)(run, x).solve()
    except (Stop, TimeLimit, KeyboardInterrupt, SolverFailure) as error:
        return replace(_stopped(error), point=run.best)


def _stopped(error: BaseException) -> Outcome:
    if isinstance(error, Stop):
        return Outcome(error.ending, error.detail)
    if isinstance(error, SolverFailure):
        return Outcome(Ending.FAILURE, str(error))
    return Outcome(Ending.TIME if isinstance(error, TimeLimit) else Ending.INTERRUPT)


def _check_class(run: Run, x: Vector) -> None:
    """Before the first step, refuse a subsolver that cannot take a true step."""
    problem, count = run.problem, len(run.problem.rows)
    point = run.evaluate(x, 1.0)
    units, weight = Units.at(problem, point, problem.scales), 1.0 * (not problem.is_convex)
    goal = Goal(units, np.full(count, np.inf), np.zeros(count), problem.objective)
    models, linear = true_models(point, units), run.subsolver.is_linear
    run.subsolver.require(Subproblem(problem, goal, point, weight, 1.0, models, linear).program)


def _report(run: Run, outcome: Outcome, x: Vector) -> None:
    """Ask the families what to load with the point. This is not cut short by the time limit."""
    values = np.zeros(run.problem.graph.size)
    values[run.problem.graph.variables] = x
    with run.watch.paused():
        for layer, evaluator in zip(run.problem.graph.layers, run.graph.evaluators, strict=True):
            try:
                outcome.reports |= evaluator.report(values)
            except SolverFailure:  # the workers are gone
                outcome.reports |= layer.open(replace(run.context, pool=None)).report(values)
            outcome.remarks += filter(None, [evaluator.remark()])
        if outcome.remarks:  # a value that depends on the last gamma may be from an earlier one
            outcome.point = run.judge(run.evaluate(x, 0.0))
