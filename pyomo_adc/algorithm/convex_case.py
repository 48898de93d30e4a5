"""A model with no nonconvex part is its own subproblem."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_adc.algorithm.entry import enter
from pyomo_adc.algorithm.outcome import Ending, Outcome, Point, Stop
from pyomo_adc.algorithm.run import Run, Step
from pyomo_adc.algorithm.subproblem import Goal
from pyomo_adc.algorithm.units import Units, finer_floors
from pyomo_adc.convex.affine import Vector
from pyomo_adc.convex.solution import Status

ATTEMPTS = 4
MISFIT = 1e3  # an answer this far from the expected size is not trusted to be accurate


def solve_convex(run: Run, x: Vector) -> Outcome | None:
    """Solve it once; again only if it was badly scaled. None leaves it to the descent."""
    problem, count, floors = run.problem, len(run.problem.rows), run.problem.scales
    point = run.evaluate(x, 0.0)
    if point.inexact().any():
        return None
    if run.graph.restrictions and not (point.values > -np.inf).all():
        point = enter(run, x, 0.0)  # an unbounded inner problem has no model at this point
    run.judge(point)
    for _ in range(ATTEMPTS):
        units = Units.at(problem, point, floors)
        goal = Goal(units, np.full(count, np.inf), np.zeros(count), problem.objective)
        step = run.step("convex", goal, point, 0.0)
        if step.status is Status.INFEASIBLE:
            raise Stop(Ending.INFEASIBLE, point.undefined())
        if step.status is Status.UNBOUNDED:
            enter(run, x, 0.0)  # a ray proves it only beside a feasible point
            if step.subproblem.program.is_linear:
                raise Stop(Ending.UNBOUNDED)
        if not step.is_solved or not step.new.is_finite:
            return None
        point, judged = step.new, run.judge(step.new)
        finer = finer_floors(problem, point, floors)
        floors = floors if finer is None else finer
        after = Units.at(problem, point, floors)
        fits = step.subproblem.program.is_linear or after.objective * MISFIT > units.objective
        fits &= bool((after.lengths < MISFIT * units.lengths).all())
        error = abs(goal.merit(problem, point) - step.predicted)
        if judged.feasible and fits and error <= 1e-6 and step.status is Status.OPTIMAL:
            step, judged, goal = _sharpened(run, step, judged, goal)
            return run.success(Ending.OPTIMAL, judged, step, goal, 0.0, error)
    return None


def _sharpened(run: Run, step: Step, judged: Point, goal: Goal) -> tuple[Step, Point, Goal]:
    """A solver is accurate relative to the objective's unit. Where an unpaid penalty or steep
    curvature makes that far too large, a second step from the answer recovers the lost digits."""
    size = goal.objective.largest(np.abs(step.new.values))[0] / goal.units.objective
    finer, zoom = replace(goal, units=goal.units.without_unpaid(run.problem, step.new)), 1.0
    if finer.units.objective > 1e-4 * goal.units.objective:
        if step.subproblem.program.is_linear or not 1e-12 < size < 1e-5:
            return step, judged, goal
        zoom = 10 * size**0.5
    again = run.step("convex", finer, step.new, 0.0, zoom)
    other = run.judge(again.new)
    sharper = again.status is Status.OPTIMAL and other.beats(judged)
    return (again, other, finer) if sharper else (step, judged, goal)
