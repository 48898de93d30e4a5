"""The local method: one descent from any point to an outcome."""

from __future__ import annotations

import sys
from enum import Enum, auto

import numpy as np

from pyomo_adc.algorithm.accelerated import FINE, Accelerated, gamma_of
from pyomo_adc.algorithm.entry import Blocked, enter
from pyomo_adc.algorithm.history import History
from pyomo_adc.algorithm.loop import Method, double_loop
from pyomo_adc.algorithm.outcome import LIMITS, Certificate, Ending, Outcome, Stop
from pyomo_adc.algorithm.penalties import LARGEST
from pyomo_adc.algorithm.plain import Plain
from pyomo_adc.algorithm.restoration import refute_constants, restore
from pyomo_adc.algorithm.rough import Rough
from pyomo_adc.algorithm.run import Run
from pyomo_adc.algorithm.settings import PowerSchedule, Settings
from pyomo_adc.algorithm.state import State
from pyomo_adc.algorithm.steps.majorizer import Majorizer
from pyomo_adc.algorithm.workspace import Workspace
from pyomo_adc.convex.affine import Vector
from pyomo_adc.errors import SolverFailure
from pyomo_adc.graph.evaluation import Evaluation
from pyomo_adc.graph.problem import Problem
from pyomo_adc.parallel import Pool
from pyomo_adc.watch import Watch

RESTORATIONS = 3  # one for the affine rows, one once the others have values, and one to spare


class Aim(Enum):
    """What a descent is for. The paper's method makes no difference between these."""

    ROUGH = auto()  # to see how good a basin is, with no audit
    FULL = auto()  # to certify a point
    POLISH = auto()  # the same from a good point, whose feasibility no step may trade away
    NEAREST = auto()  # the same, but only as far as the first stationary point


FROM_A_GOOD_POINT = (Aim.POLISH, Aim.NEAREST)


def descend(run: Run, x: Vector, aim: Aim = Aim.FULL) -> Outcome:
    """The outcome of the run's problem from `x`. Short of a success, its point is the run's best.
    Only the limits of the whole solve are raised."""
    try:
        return _restoring(run, x, aim)
    except SolverFailure as error:
        return Outcome(Ending.FAILURE, str(error), run.best)
    except Stop as stop:
        if stop.ending in LIMITS:
            raise
        return Outcome(stop.ending, stop.detail, run.best)


def solve_alone(problem: Problem, settings: Settings, watch: Watch) -> Outcome:
    """The outcome of one descent on a continuous problem, outside any search."""
    shared = Workspace(problem, settings, Pool(watch), History(sys.maxsize))
    run = Run(shared, problem, steps=settings.iteration_limit)
    outcome = descend(run, run.start)
    if outcome.ending in (Ending.STALLED, Ending.NO_SOLUTION):
        outcome.ending = Ending.STALLED if outcome.is_feasible else Ending.NO_SOLUTION
    is_cut_short = len(shared.history.entries) >= settings.iteration_limit
    return Outcome(Ending.ITERATIONS) if is_cut_short else outcome


def first_point(run: Run, x: Vector) -> Evaluation:
    """The graph at `x`, with the approximations of the run's outer iteration."""
    schedule = run.settings.schedule or PowerSchedule()
    return run.evaluate(x, gamma_of(run) if run.context.exact else schedule.gamma(0))


def answered_start(run: Run, point: Evaluation) -> Evaluation:
    """The start with its inner problems solved. If that is infeasible in a nonconvex problem, it is
    moved onto the convex rows, and they are solved there."""
    if not run.problem.responses:
        return point
    point = _better_of(run, point)
    if run.judge(point).feasible or run.problem.is_convex:
        return point
    return _better_of(run, enter(run, point))


def entered(run: Run, point: Evaluation) -> State:
    """The state at `point`, which is first moved onto the convex rows if steps need that."""
    problem = run.problem
    run.visit(point)
    run.judge(point)
    state = State(run, problem, point)
    # A convex problem is its own subproblem from anywhere, unless an inner problem is unbounded.
    if problem.is_convex and Majorizer.applies(state) and not (point.values == -np.inf).any():
        return state
    inside = enter(run, point)
    run.visit(inside)
    return state if inside is point else State(run, problem, inside)


def _restoring(run: Run, x: Vector, aim: Aim) -> Outcome:
    """Descend from `x`. While no feasible point is found, go on from one that meets the convex
    rows, which may also prove that there is none."""
    problem = run.problem
    if problem.is_decided and run.shared.problem.integer.any():
        if (problem.lower == problem.upper).all() and not problem.responses:
            return _at_point(run, x)
        if aim is Aim.ROUGH and run.context.exact:
            point = run.evaluate(x, 0.0)
            run.count("fixed", run.answered(point) or point)
            return Outcome(Ending.STALLED, point=run.best)
    run.k = FINE if aim in FROM_A_GOOD_POINT and run.context.exact else 0
    point = first_point(run, x)
    refute_constants(run, point)
    for _ in range(0 if aim is Aim.ROUGH else RESTORATIONS):
        try:
            return _descended(run, point, aim)
        except Stop as stop:
            if stop.ending is not Ending.NO_SOLUTION or (run.best and run.best.feasible):
                raise
            reached = stop.point if isinstance(stop, Blocked) else run.best or point
            restored = restore(run, run.evaluate(reached.x, 0.0))
            if restored is None:
                raise
            point = run.evaluate(restored.x, point.gamma)
    return _descended(run, point, aim)


def _descended(run: Run, point: Evaluation, aim: Aim) -> Outcome:
    """Run the double loop from `point`, with its inner problems solved.

    Under small penalties the first step would trade a good point's feasibility, or the followers'
    optimality, for the objective, and so forget the start.
    """
    state = entered(run, answered_start(run, point))
    is_feasible = run.judge(state.point).feasible
    if aim in FROM_A_GOOD_POINT or (is_feasible and run.problem.responses):
        state.set_penalties(state.natural_penalties() * np.sqrt(LARGEST))
    method: Method
    if not run.context.exact:
        method = Plain(state)
    elif aim is Aim.ROUGH:
        return double_loop(state, Rough(state))
    else:
        is_ready = aim is Aim.POLISH and is_feasible and not run.problem.is_convex
        is_bare = aim is Aim.NEAREST or (run.problem.is_decided and is_feasible)
        method = Accelerated(state, is_bare, is_ready)
    try:
        outcome = double_loop(state, method)
    except Stop as stop:
        if stop.ending is Ending.STALLED:
            _confirm(state)
        raise
    _confirm(state)
    return outcome


def _better_of(run: Run, point: Evaluation) -> Evaluation:
    """The point with the inner problems' own solutions; or the point itself, if it is feasible and
    its ties serve the objective at least as well."""
    answered = run.answered(point)
    if answered is None:
        return point
    run.visit(answered)
    is_relaxed = any(response.is_relaxed for response in run.problem.responses)
    given = run.judge(point)
    is_kept = not is_relaxed and given.feasible and given.beats(run.judge(answered))
    return point if is_kept else answered


def _at_point(run: Run, x: Vector) -> Outcome:
    """The outcome of a problem with nothing free: a feasible point is stationary, and its rows need
    no multipliers."""
    problem = run.problem
    evaluation = run.evaluate(x, 0.0)
    run.count("fixed", evaluation)
    point = run.judge(evaluation)
    if not point.feasible:
        ending = Ending.INFEASIBLE if evaluation.is_finite else Ending.NO_SOLUTION
        return Outcome(ending, point=point)
    slopes = evaluation.tangents(problem.objective).transposed(np.ones(1), problem.graph.size)
    slopes[list(problem.definitions)] = problem.costs[list(problem.definitions)]
    multipliers = np.zeros(len(problem.rows))
    return Outcome(Ending.STATIONARY, "", point, Certificate(0.0, 0.0, 0), multipliers, slopes)


def _confirm(state: State) -> None:
    """Raise `SolverFailure` if an embedded solver refutes an outside solver's last step."""
    step = state.last
    if step is None or not step.is_solved:
        return
    if state.run.subsolver.is_refuted(step.subproblem.program, step.solution):
        raise SolverFailure(
            "The subsolver called a point optimal that does not solve the subproblem. "
            "Give another `subsolver`, or leave that option out."
        )
