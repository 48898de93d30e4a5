"""A convex model with integers. Its step is the model itself, or with cuts a relaxation of it."""

from __future__ import annotations

from dataclasses import replace
from typing import NoReturn

import numpy as np

from pyomo_adc.algorithm.outcome import Ending, Outcome, Stop
from pyomo_adc.algorithm.subproblem import Step
from pyomo_adc.audit.gap import sought_gap
from pyomo_adc.convex.affine import Vector
from pyomo_adc.convex.solution import Solution, Status
from pyomo_adc.drivers.integers.cuts import BendersCuts
from pyomo_adc.drivers.integers.session import Session, is_binary, other_than

#: For the relaxation, which only gives a centre and cuts. Later ones cut no integer point off.
FIRST_STEPS = 20


def solve_convex(session: Session) -> Outcome:
    """Solve by outer approximation, which starts from the continuous relaxation."""
    run = session.run
    problem = session.problem
    cuts = BendersCuts(run)
    x = run.start
    # A MILP needs no centre and no cuts, and its solver begins with the relaxation anyway.
    is_milp = not (cuts.stand_ins or any(layer.smooth for layer in problem.graph.layers))
    is_milp = is_milp and session.centre(x).is_finite
    session.solver.is_one_of_many = not is_milp
    if not is_milp:
        x = _relaxed(session, FIRST_STEPS)
    last = _alternate(session, cuts, x)
    if not last.is_solved and not last.solution.is_timed_out and session.best is None:
        _relaxed(session)
    return _outcome(session, last.solution)


def _alternate(session: Session, cuts: BendersCuts, x: Vector) -> Step:
    """Alternate mixed-integer steps, which raise the bound, with continuous solves at their
    integers, until the gap is closed or a step brings nothing new. Return the last step."""
    problem = session.problem
    settled: list[Vector] = []  # integers whose best point is known, yet which a step came back to
    while True:
        centre = session.centre(x)
        cuts.learn()
        known = len(cuts)
        session.solver.starts_at_centre = session.best is not None and not settled
        remaining = problem.with_more(other_than(problem, settled))
        step = session.step(remaining, centre, cuts.stand_ins)
        _note_bound(session, step.solution, bool(settled))
        if _proved_gap(session) <= _sought_gap(session) or not step.is_solved:
            break
        found = step.solution.point[step.subproblem.x]
        is_repeated = session.has_tried(found)
        outcome = session.fixed(found, 0.0)
        cuts.learn()
        if _proved_gap(session) <= _sought_gap(session) or step.status is not Status.OPTIMAL:
            break
        if _proved_gap(session) <= session.gap:
            if session.solver.gap <= _sought_gap(session):
                break  # the solver can do no better than it has
            session.solver.gap = _sought_gap(session)
        elif is_repeated and len(cuts) == known:
            if not _can_exclude(session, outcome):
                break
            settled.append(found)
        if session.best is not None and session.best.point is not None:
            x = session.best.point.x
    return step


def _can_exclude(session: Session, outcome: Outcome) -> bool:
    """Whether a row may cut off the integers of `outcome`. Their best point must be known, and
    all integers that are not fixed must be binary."""
    problem = session.problem
    is_known = outcome.is_certified or outcome.ending is Ending.INFEASIBLE
    is_free = problem.integer & (problem.lower < problem.upper)
    return is_known and bool((is_free == is_binary(problem)).all())


def _relaxed(session: Session, steps: int | None = None) -> Vector:
    """Solve the continuous relaxation, raise the bound to its optimum, and return its point. If it
    is infeasible, the audit names the conflict."""
    relaxed = session.relaxed(session.run.start, 0.0, steps)
    if relaxed.ending is Ending.INFEASIBLE:
        raise Stop(relaxed.ending, relaxed.detail)
    if relaxed.ending is Ending.UNBOUNDED:
        _stop_at_ray(session)
    if relaxed.is_certified and relaxed.point is not None:
        session.run.raise_bound(relaxed.point.objective)
    return session.run.start if relaxed.point is None else relaxed.point.x


def _note_bound(session: Session, solution: Solution, has_left_out: bool) -> None:
    """Raise the bound to the step's. If the step left out some integers, the bound is at most the
    best objective, since those are known to be no better."""
    best = session.best
    reached = np.inf if best is None or best.point is None else best.point.objective
    if solution.status is Status.INFEASIBLE and has_left_out and best is not None:
        session.run.raise_bound(reached)
    elif solution.bound is not None:
        session.run.raise_bound(min(solution.bound, reached) if has_left_out else solution.bound)


def _proved_gap(session: Session) -> float:
    """The gap between the best certified point and the bound; infinite without either."""
    best = session.best
    return np.inf if best is None or best.point is None else session.run.gap_of(best.point)


def _sought_gap(session: Session) -> float:
    """The gap to ask the mixed-integer solver for, given the best point."""
    best = session.best
    if best is None or best.point is None:
        return session.gap
    return sought_gap(session.problem, best.point.objective, session.gap)


def _outcome(session: Session, last: Solution) -> Outcome:
    """The result once the steps have ended with the solution `last`. Raise `Stop` if it is no
    success."""
    run = session.run
    if session.best is not None and _proved_gap(session) <= session.gap:
        return replace(session.best, ending=Ending.OPTIMAL, is_proved_by_bound=True)
    if last.is_timed_out:
        raise Stop(Ending.TIME)
    if session.best is not None:
        return replace(session.best, ending=Ending.STATIONARY)
    if last.status is Status.INFEASIBLE and run.incumbent is None:
        raise Stop(Ending.INFEASIBLE, no_integer_point(session))
    raise Stop(Ending.STALLED)


def no_integer_point(session: Session) -> str:
    """The sentence for a model whose infeasibility rests on the mixed-integer solver."""
    return (
        f"The mixed-integer solver ({session.solver.name}) proved that no integer values meet the "
        "constraints."
    )


def _stop_at_ray(session: Session) -> NoReturn:
    """End a run whose relaxation is unbounded. With rational data, a linear model that has an
    integer point is then unbounded too (Meyer). Any other is proved so only with its integers
    fixed."""
    problem = session.problem
    run = session.run
    feasibility = replace(problem, objective=problem.objective * 0.0)
    centre = session.centre(run.start if run.best is None else run.best.x)
    step = session.step(feasibility, centre, {})
    if step.status is Status.INFEASIBLE:
        raise Stop(Ending.INFEASIBLE, no_integer_point(session))
    if step.is_solved:
        session.fixed(step.solution.point[step.subproblem.x], 0.0)
    if run.incumbent is not None and not problem.graph.layers and not len(problem.exclusions):
        raise Stop(
            Ending.UNBOUNDED,
            "The model has a feasible integer point, and its linear relaxation is unbounded.",
        )
    raise Stop(
        Ending.STALLED,
        "The model is unbounded if its integer variables may take any real value. "
        "Give the variables bounds.",
    )
