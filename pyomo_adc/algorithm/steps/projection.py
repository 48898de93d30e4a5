"""Newton's step on a set of active rows, and the projections onto rows that are built from it."""

from __future__ import annotations

import numpy as np

from pyomo_adc.algorithm.state import State
from pyomo_adc.audit.balance import Balance
from pyomo_adc.audit.stationarity import Examination, Question
from pyomo_adc.convex.affine import Affine, Mask, Vector
from pyomo_adc.graph.evaluation import Evaluation
from pyomo_adc.graph.problem import either_side

#: Of a radius. An interior-point solver leaves a row this far off if its multiplier is near zero.
NEAR = 1e-5
PROJECTIONS = 3  # each squares the miss


def restored(state: State, lengths: Vector) -> Vector:
    """The point nearest to the state's, in `lengths`, on the tangents of the rows that it
    misses."""
    point = state.point
    rows = np.ones(len(state.merit.penalties), dtype=bool)
    question = Question(state.problem, point, Affine.constants(0.0), rows, state.merit.tightening)
    near = np.maximum(NEAR * lengths, state.run.limits(point).activity(point.x))
    return newton_point(Examination(question, near, 0 * near), lengths, near)[1]


def projected(state: State, point: Evaluation, penalised: Mask, radii: Vector) -> Evaluation:
    """`point`, moved by the shortest steps back onto the curved rows, for as long as that lowers
    the penalty function. The `penalised` sides are left out.

    So a step may follow curved rows whatever their penalties.
    """
    merit = state.merit
    rows = ~either_side(penalised)
    for _ in range(PROJECTIONS):
        if not point.is_finite or not (merit.excess(point) * state.inexact_rows * rows).any():
            break
        question = Question(state.problem, point, Affine.constants(0.0), rows, merit.tightening)
        near = np.maximum(NEAR * radii, state.run.limits(point).activity(point.x))
        x = newton_point(Examination(question, near, 0 * near), radii, radii, 1 / radii)[1]
        nearer = state.run.evaluate(x, point.gamma)
        if not merit.improves(point, nearer):
            break
        point = nearer
    return point


def newton_point(
    examination: Examination, radii: Vector, allowed: Vector, slope: Vector | float = 0.0
) -> tuple[Balance, Vector]:
    """Solve the examination's optimality conditions for one Newton step, measured in `radii`.

    Return that solution and the new variables. One whose bound has a multiplier lies exactly on it.
    `allowed` and `slope` are the step and the residual that count as none.
    """
    problem = examination.site.problem
    x = examination.site.point.x
    lengths = examination.system.completed(radii)
    assumed = examination.pieces.assumed() or frozenset()
    found = examination.balance(assumed, True, lengths, examination.allowed(allowed, slope), 1)
    x = problem.clipped(x + found.step[: len(x)])
    bounds = examination.bounds
    binding = bounds.which[found.multipliers[bounds.rows] > 0]
    # `binding` counts the lower bounds first, and then the upper ones.
    x[binding % max(len(x), 1)] = np.append(problem.lower, problem.upper)[binding]
    return found, x
