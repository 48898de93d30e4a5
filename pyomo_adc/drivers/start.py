"""One start, from its first point to its outcome."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_adc.algorithm.accelerated import gamma_of
from pyomo_adc.algorithm.entry import Blocked
from pyomo_adc.algorithm.outcome import Ending, Outcome, Stop
from pyomo_adc.algorithm.paper_units import paper_lengths
from pyomo_adc.algorithm.planning import slot_radii
from pyomo_adc.algorithm.radii import first_lengths
from pyomo_adc.algorithm.run import Observer, Run
from pyomo_adc.algorithm.settings import PowerSchedule, Settings
from pyomo_adc.algorithm.steps.cuts import Bundles
from pyomo_adc.algorithm.subproblem import constrained
from pyomo_adc.convex.affine import Vector
from pyomo_adc.convex.solution import Backend
from pyomo_adc.convex.subsolver import Subsolver
from pyomo_adc.drivers.effort import with_effort
from pyomo_adc.drivers.integers.solve import solve_with_integers
from pyomo_adc.drivers.remarks import add_notes, add_reports
from pyomo_adc.drivers.responses import descend_with_responses
from pyomo_adc.drivers.restoration import refute_constants, restore
from pyomo_adc.drivers.starts import Starts
from pyomo_adc.errors import SolverFailure, TimeLimit
from pyomo_adc.graph.evaluation import Evaluation
from pyomo_adc.graph.family import Context
from pyomo_adc.graph.problem import Problem
from pyomo_adc.parallel import Pool

RESTORATIONS = 3  # one for the affine rows, one once the others have values, and one to spare


@dataclass(frozen=True)
class Job:
    """What all starts share. Without a `backend` it is picklable."""

    problem: Problem
    settings: Settings
    backend: Backend | None = None
    stays_feasible: bool = False  # the first value of `Run.stays_feasible`


def new_run(job: Job, number: int, pool: Pool, observer: Observer) -> Run:
    """The `Run` of start `number`. A convex problem gets the default method, whichever was asked
    for."""
    problem = job.problem
    settings = job.settings
    watch = pool.watch
    exact = settings.method != "plain" or problem.is_convex
    metric = problem.graph.by_slot(paper_lengths(problem, settings))
    context = Context(metric, watch, pool, exact)
    run = Run(problem, settings, context, Subsolver(job.backend, watch), observer, number)
    run.stays_feasible = job.stays_feasible
    return run


def one_start(job: Job, number: int, pool: Pool, observer: Observer) -> Outcome:
    """Solve from start `number`, where 0 is the model's own values. A limit, an interrupt or a
    solver's failure becomes an outcome, with the best point so far."""
    problem = job.problem
    settings = job.settings
    watch = pool.watch
    began = watch.elapsed
    run = new_run(job, number, pool, observer)
    try:
        if number:
            random = np.random.default_rng([settings.seed, 0, number])
            run.restart(Starts(run, random).numbered(number))
        if problem.integer.any():
            outcome = solve_with_integers(run, _solve_continuous)
        else:
            outcome = with_effort(run, lambda: _solve_continuous(run, run.start))
    except (Stop, TimeLimit, KeyboardInterrupt, SolverFailure) as error:
        outcome = replace(stopped(error), point=run.best)
    if outcome.ending is Ending.OPTIMAL and outcome.point is not None and not problem.integer.any():
        run.raise_bound(outcome.point.objective)
    outcome = run.with_bound(outcome)
    outcome.history = run.history
    if outcome.ending in (Ending.NO_SOLUTION, Ending.INFEASIBLE) and outcome.is_feasible:
        outcome.ending = Ending.STALLED
        outcome.detail = ""
    if outcome.ending is Ending.STALLED and not outcome.is_feasible:
        outcome.ending = Ending.NO_SOLUTION
    if outcome.point is not None and outcome.is_feasible:
        add_reports(run, outcome, outcome.point.x)
        add_notes(run, outcome, outcome.point.x)
    outcome.starts = [summary(outcome, problem.sense, watch.elapsed - began)]
    return outcome


def summary(outcome: Outcome, sense: float, seconds: float) -> dict[str, object]:
    """An entry of `results.adc.starts`."""
    objective = None
    if outcome.point is not None and outcome.is_feasible and outcome.ending is not Ending.UNBOUNDED:
        objective = sense * outcome.point.objective + 0.0
    return {"status": outcome.ending.value, "objective": objective, "seconds": seconds}


def stopped(error: BaseException) -> Outcome:
    """The outcome, with no point, of a run that this exception ended."""
    if isinstance(error, Stop):
        return Outcome(error.ending, error.detail)
    if isinstance(error, SolverFailure):
        return Outcome(Ending.FAILURE, str(error))
    return Outcome(Ending.TIME if isinstance(error, TimeLimit) else Ending.INTERRUPT)


def _solve_continuous(run: Run, x: Vector) -> Outcome:
    """Solve a continuous problem from `x`. While no feasible point is found, go on from up to
    `RESTORATIONS` other points."""
    schedule = run.settings.schedule or PowerSchedule()
    point = run.evaluate(x, gamma_of(run) if run.context.exact else schedule.gamma(0))
    if run.subsolver.is_outside and not (run.number or run.history):
        _check_subsolver(run, point)
    refute_constants(run, point)
    for _ in range(RESTORATIONS):
        try:
            return descend_with_responses(run, point)
        except Stop as stop:
            if stop.ending is not Ending.NO_SOLUTION or (run.best and run.best.feasible):
                raise
            point = _next_point(stop, run, point)
    return descend_with_responses(run, point)


def _next_point(stop: Stop, run: Run, first: Evaluation) -> Evaluation:
    """Where to go on when no feasible point was found from `first`: a point that meets the convex
    rows, or else a seeded one, since the nonconvex rows' violation has local minima."""
    if isinstance(stop, Blocked):
        reached = stop.point.x
    else:
        reached = first.x if run.best is None else run.best.x
    restored = restore(run, run.evaluate(reached, 0.0))
    if restored is not None:
        return run.evaluate(restored.x, first.gamma)
    if isinstance(stop, Blocked) or run.problem.is_convex or not run.context.exact:
        raise stop
    return run.evaluate(Starts(run, run.random).anywhere(), first.gamma)


def _check_subsolver(run: Run, point: Evaluation) -> None:
    """Before the first step, refuse a subsolver that cannot take a true step."""
    problem = run.problem
    lengths = first_lengths(problem)
    subproblem = constrained(
        problem,
        point,
        slot_radii(point, lengths),
        proximal=None if problem.is_convex else lengths**-2,
        stand_ins=Bundles(point).for_true_step(lengths, 0.0),
        linear=run.subsolver.is_linear,
    )
    run.subsolver.require(subproblem.program)
