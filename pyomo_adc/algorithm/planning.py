"""The scales of a subproblem, from the radii and the unit of cost.

A solver resolves about 1e-9 of a program's largest cost. So whatever costs far more than the
expected gain is given a short radius, and the rest of the model shows. That is iterative
refinement (Gleixner, Steffy and Wolter).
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
    """How one step is scaled."""

    plan: Plan  # with no trust region and no proximal term
    radii: Vector  # by variable
    unit: float  # of cost: the gain that the step is expected to bring


def slot_radii(point: Evaluation, radii: Vector) -> Vector:
    """By slot, its radius: how far it changes when each variable moves by its own. A slot that does
    not change gets the least positive radius, or 1 if that is less."""
    radius = point.change(radii)
    return np.where(radius > 0, radius, radius[radius > 0].min(initial=1.0))


def scales(state: State, lengths: Vector, unit: float, curvature: Vector | float = 0.0) -> Scales:
    """Scale a step that may go as far as `lengths`, and should gain about `unit`.

    Each radius is cut until `slope * radius` and `curvature * radius^2` are at most `SPAN * unit`.
    `curvature` is the diagonal of the Lagrangian's Hessian.
    """
    problem = state.problem
    point = state.point
    penalties = state.merit.penalties
    excess = state.merit.excess(point)
    missed = excess.max(axis=0)
    # The step is expected to remove any violation that the last one did not keep as a slack.
    removable = np.where(state.has_slack | ~np.isfinite(excess), 0.0, excess)
    unit = max(unit, penalties @ removable.sum(axis=0))
    widest = point.change(lengths)
    shifts, weights = _shifted_costs(state, missed, problem.rows.largest(widest), unit)
    largest_cost = (weights * widest).max(initial=0.0)
    unit = float(positive(np.array(min(unit, largest_cost) if largest_cost else unit)))
    radii, radius = _capped_radii(state, lengths, weights, unit, curvature)
    row_radius = problem.rows.largest(radius)
    hard = state.exact & ((missed <= SOLVER_ERROR * row_radius) | (shifts != 0))
    slack_costs = np.where(shifts != 0, np.abs(shifts), penalties)
    slack_radius = np.minimum(positive(row_radius), np.maximum(missed, SPAN * unit / slack_costs))
    plan = Plan(
        radius, slack_radius, hard, problem.sides & ~hard, shifts=shifts if shifts.any() else None
    )
    return Scales(plan, radii, unit)


def _shifted_costs(
    state: State, missed: Vector, row_radius: Vector, unit: float
) -> tuple[Vector, Vector]:
    """The `Plan.shifts` by row; and by slot, a bound on the cost's slope once they are added.

    An affine row that is met is shifted by its multiplier, if `|multiplier| * row_radius` is over
    `SPAN * unit`. That cancels the large costs which the row balances.
    """
    problem = state.problem
    size = problem.graph.size
    is_missed = missed > SOLVER_ERROR * row_radius
    row_weights = np.where(is_missed, state.merit.penalties, np.abs(state.multipliers))
    shifts = np.where(problem.equal, state.multipliers, np.maximum(state.multipliers, 0.0))
    shifts *= problem.affine_rows & (np.abs(shifts) * row_radius > SPAN * unit)
    shifts *= ~state.has_slack.any(axis=0) & (missed <= SOLVER_ERROR * row_radius)
    weights = np.abs(problem.costs + problem.rows.transposed(shifts, size))
    weights += problem.rows.magnitudes.transposed(row_weights * (shifts == 0), size)
    return shifts, weights


def _capped_radii(
    state: State, lengths: Vector, weights: Vector, unit: float, curvature: Vector | float
) -> tuple[Vector, Vector]:
    """The radii by variable and by slot, cut so that none costs more than `SPAN * unit`. None is
    cut below its rounding error."""
    problem = state.problem
    point = state.point
    influence = point.influence(weights)
    caps = SPAN * unit / influence
    radii = np.minimum(lengths, caps[problem.graph.variables])
    radii = np.minimum(radii, np.sqrt(SPAN * unit / np.abs(curvature + 0 * radii)))
    radii = np.maximum(radii, ROUNDING * np.abs(point.x))
    radius = point.change(radii)
    if not radius.all():  # such a node may still move, once a kink is passed
        in_rows = problem.rows.magnitudes.transposed(state.merit.penalties, problem.graph.size)
        neutral = unit / (influence + in_rows)
        fallback = np.where(neutral < np.inf, neutral, slot_radii(point, radii))
        radius = np.where(radius > 0, radius, fallback)
    return radii, np.maximum(np.minimum(radius, caps), point.rounding)
