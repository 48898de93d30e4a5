"""The scales of a subproblem, from the radii and the unit of cost.

A solver resolves about 1e-9 of a program's largest cost. So whatever costs far more than the
expected gain is given a short reach, and the rest of the model shows. That is iterative refinement
(Gleixner, Steffy and Wolter).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_adc.algorithm.radii import SPAN
from pyomo_adc.algorithm.state import State
from pyomo_adc.algorithm.subproblem import Plan
from pyomo_adc.convex.affine import Vector
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.graph.evaluation import Evaluation
from pyomo_adc.graph.sample import ROUNDING

SOLVER_ERROR = 1e-9  # of a row's or the cost's radius


class Scales(NamedTuple):
    plan: Plan  # with no trust region and no proximal term
    radii: Vector
    unit: float


def reaches(point: Evaluation, radii: Vector) -> Vector:
    """By slot, its change over the radii; or the least of the others', where it has none."""
    radius = point.change(radii)
    return np.where(radius > 0, radius, radius[radius > 0].min(initial=1.0))


def scales(state: State, lengths: Vector, unit: float, curvature: Vector | float = 0.0) -> Scales:
    """`curvature` is the diagonal of the Lagrangian's Hessian."""
    problem = state.problem
    point = state.point
    penalties = state.merit.penalties
    size = problem.graph.size
    excess = state.merit.excess(point)
    missed = excess.max(axis=0)
    unpaid = penalties @ np.where(state.paid | ~np.isfinite(excess), 0.0, excess).sum(axis=0)
    unit = max(unit, unpaid)
    widest = point.change(lengths)
    row_radius = problem.rows.largest(widest)
    prices = np.where(missed > SOLVER_ERROR * row_radius, penalties, np.abs(state.multipliers))
    # Costs that only an affine row's multiplier balances are cancelled against that row.
    shifts = np.where(problem.equal, state.multipliers, np.maximum(state.multipliers, 0.0))
    shifts *= problem.affine_rows & (np.abs(shifts) * row_radius > SPAN * unit)
    shifts *= ~state.paid.any(axis=0) & (missed <= SOLVER_ERROR * row_radius)
    weights = np.abs(problem.costs + problem.rows.transposed(shifts, size))
    weights += problem.rows.magnitudes.transposed(prices * (shifts == 0), size)
    whole = (weights * widest).max(initial=0.0)
    unit = float(positive(np.array(min(unit, whole) if whole else unit)))
    influence = point.influence(weights)
    caps = SPAN * unit / influence
    radii = np.minimum(lengths, caps[problem.graph.variables])
    radii = np.minimum(radii, np.sqrt(SPAN * unit / np.abs(curvature + 0 * radii)))
    radii = np.maximum(radii, ROUNDING * np.abs(point.x))
    radius = point.change(radii)
    if not radius.all():  # such a node may still move, once a kink is passed
        neutral = unit / (influence + problem.rows.magnitudes.transposed(penalties, size))
        radius = np.where(
            radius > 0, radius, np.where(neutral < np.inf, neutral, reaches(point, radii))
        )
    radius = np.maximum(np.minimum(radius, caps), point.rounding)
    row_radius = problem.rows.largest(radius)
    hard = state.exact & ((missed <= SOLVER_ERROR * row_radius) | (shifts != 0))
    dearest = np.where(shifts != 0, np.abs(shifts), penalties)
    slack_radius = np.minimum(positive(row_radius), np.maximum(missed, SPAN * unit / dearest))
    plan = Plan(
        radius, slack_radius, hard, problem.sides & ~hard, shifts=shifts if shifts.any() else None
    )
    return Scales(plan, radii, unit)
