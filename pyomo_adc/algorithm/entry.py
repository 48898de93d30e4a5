"""From any start to a point that meets the convex rows, and where every term is defined."""

from __future__ import annotations

import numpy as np

from pyomo_adc.algorithm.cuts import true_models
from pyomo_adc.algorithm.outcome import Ending, Stop
from pyomo_adc.algorithm.run import Run
from pyomo_adc.algorithm.subproblem import Goal
from pyomo_adc.algorithm.units import Units
from pyomo_adc.convex.affine import Affine, Mask, Vector
from pyomo_adc.convex.solution import Status
from pyomo_adc.graph.evaluation import Evaluation
from pyomo_adc.graph.problem import Problem, Role

NO_OBJECTIVE = Affine.constants(0.0)
ATTEMPTS, INWARD_STEPS = 12, 8


def exact_rows(problem: Problem, point: Evaluation) -> Mask:
    """The rows that every subproblem states without error: convex, and with no term that is
    approximated or linearised."""
    return problem.convex_rows & (problem.rows.largest(point.inexact()) == 0)


def enter(run: Run, x: Vector, gamma: float) -> Evaluation:
    """The nearest such point to `x`."""
    problem = run.problem
    point = run.evaluate(x, gamma)
    exact, domain = exact_rows(problem, point), problem.roles == Role.DOMAIN
    units = Units.at(problem, point, problem.scales)
    rounding = 1e-8 if run.history else 1e-12  # a subproblem's solution has the solver's errors
    if point.is_finite and not (problem.excess(point.values) > rounding * units.rows)[exact].any():
        run.judge(point)
        return point
    for attempt in range(ATTEMPTS):
        # The models of an inner problem that has no optimum at the centre may be wrong.
        stated = exact & (np.isfinite(problem.rows(point.values)) | (not run.graph.restrictions))
        goal = Goal(units, np.where(stated, np.inf, 0.0), np.zeros(len(exact)), NO_OBJECTIVE)
        step = run.step("entry", goal, point, 1.0)
        if step.status is Status.INFEASIBLE:
            raise Stop(Ending.INFEASIBLE, point.undefined())
        point = run.require(step).new
        if point.is_finite:
            if (stated == exact).all():
                return point
            continue
        # A log or a power is at the edge of its domain or outside it. Move well inside.
        x = point.x + run.random.uniform(-1, 1, len(x)) * units.lengths * 1e-3 * 2.0**attempt
        point = run.evaluate(problem.clipped(x), gamma)
        inside = Goal(
            units, np.where(domain, 1.0, goal.penalties), domain * 1e-2 * units.rows, NO_OBJECTIVE
        )
        for _ in range(INWARD_STEPS * bool(domain.any())):
            point = run.step("entry", inside, point, 1.0, models=true_models(point, units)).new
            if point.is_finite:
                break
    raise Stop(Ending.NO_SOLUTION, f"At every point tried, {step.new.undefined()}.")
