"""One descent from a point to an outcome, and a second one from beyond the nonconvex rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_adc.algorithm.accelerated import Accelerated
from pyomo_adc.algorithm.entry import enter
from pyomo_adc.algorithm.loop import double_loop
from pyomo_adc.algorithm.outcome import Ending, Outcome, Stop
from pyomo_adc.algorithm.penalties import LARGEST
from pyomo_adc.algorithm.plain import Plain
from pyomo_adc.algorithm.run import Run
from pyomo_adc.algorithm.state import State
from pyomo_adc.algorithm.steps.majorizer import Majorizer
from pyomo_adc.drivers.starts import Starts
from pyomo_adc.errors import SolverFailure, TimeLimit
from pyomo_adc.graph.evaluation import Evaluation
from pyomo_adc.graph.protocols import searching

#: A second descent may take as many subproblems as the first, and this many more.
SPARE_STEPS = 40


def descend(run: Run, point: Evaluation) -> Outcome:
    """Run the double loop from `point`. If a nonconvex row binds at the result, descend again from
    a solution without the nonconvex rows, and return the better outcome.

    Steps tend to stay in one part of a nonconvex feasible set, and another part may be better.
    """
    earlier = len(run.history)
    state = _entered(run, point)
    if run.stays_feasible:
        state.set_penalties(state.natural_penalties() * np.sqrt(LARGEST))
    outcome = _descended(state)
    if not (run.settings.effort and _is_held_back(state, outcome)):
        return outcome
    budget = len(run.history) - earlier + SPARE_STEPS
    return better(run, outcome, lambda: _descended(_entered(run, _relaxed(state))), budget)


def _entered(run: Run, point: Evaluation) -> State:
    """The state at `point`, which is first moved onto the convex rows if steps need that."""
    problem = run.problem
    run.judge(point)
    state = State(run, problem, point)
    # A convex problem is its own subproblem from anywhere, unless an inner problem is unbounded.
    if problem.is_convex and Majorizer.applies(state) and not (point.values == -np.inf).any():
        return state
    point = enter(run, point)
    run.visit(point)
    return State(run, problem, point)


def _descended(state: State) -> Outcome:
    """The outcome of the double loop from this state, by the method that the run asks for."""
    run = state.run
    starts = Starts(run, run.random).for_search
    try:
        method = Accelerated(state, starts) if run.context.exact else Plain(state)
        outcome = double_loop(state, method)
    except Stop as stop:
        if stop.ending is Ending.STALLED:
            _confirm(state)
        raise
    _confirm(state)
    return outcome


def _is_held_back(state: State, outcome: Outcome) -> bool:
    """Whether a nonconvex row binds, and no family has searched beyond it already."""
    point = state.point
    searches = searching(point.source.evaluators)
    if searches or state.run.is_searched_out or not (state.run.context.exact and point.is_true):
        return False
    assert outcome.multipliers is not None
    binding = np.array([outcome.multipliers > 0, outcome.multipliers < 0])
    return bool((binding & state.problem.sides & ~state.problem.convex_sides).any())


def better(run: Run, first: Outcome, attempt: Callable[[], Outcome], budget: int) -> Outcome:
    """`first`, unless the attempt certifies a better point within `budget` subproblems."""
    settings = run.settings
    limit = min(settings.iteration_limit, len(run.history) + budget)
    run.settings = replace(settings, iteration_limit=limit)
    try:
        second = attempt()
    except (SolverFailure, TimeLimit):
        return first
    except Stop as stop:
        if stop.ending in (Ending.INTERRUPT, Ending.UNBOUNDED):
            raise
        return first
    finally:
        run.settings = settings
    assert second.point is not None
    if first.point is None or not first.point.feasible:
        return second
    # A certificate is worth what the tolerance on the constraints may gain a stalled point.
    room = 0.0
    if not first.is_certified:
        room = settings.feasibility_tolerance * abs(first.point.objective)
    return second if second.point.objective < first.point.objective + room else first


def _relaxed(state: State) -> Evaluation:
    """A stationary point without the nonconvex rows, within the extents of the state's point."""
    problem = state.problem
    x = state.point.x
    kept = np.flatnonzero(problem.convex_rows)
    relaxation = replace(
        problem.with_only(kept),
        lower=np.maximum(problem.lower, x - state.radii.extent),
        upper=np.minimum(problem.upper, x + state.radii.extent),
    )
    relaxed = State(state.run, relaxation, state.point)
    double_loop(relaxed, Accelerated(relaxed, None))
    return relaxed.point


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
