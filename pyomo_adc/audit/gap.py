"""How far a point may be from the optimum, given a bound."""

from __future__ import annotations

import numpy as np

from pyomo_adc.audit.limits import LONGEST_MOVE
from pyomo_adc.convex.affine import Vector
from pyomo_adc.graph.evaluation import Evaluation
from pyomo_adc.graph.problem import Problem
from pyomo_adc.graph.sample import ROUNDING

ACCURACY = 1e-8  # of the objective's parts: that of a solver's bound
TOLERANCE = 1e-6  # of its change over the variables' ranges: what a solver's tolerances can gain
ZERO = 1e-11  # of its change over their moves: an objective this small has no digits to compare


def accuracy(problem: Problem, point: Evaluation, travel: Vector) -> float:
    """The largest difference between the objective and a bound that counts as no gap.

    It is `ACCURACY` times the objective or its continuous parts. For an objective at zero
    it is `TOLERANCE` times those plus the least change of one part over the variables' ranges. A
    larger change may be an unused penalty's, which excuses nothing.
    """
    objective = problem.objective
    is_whole = problem.graph.by_slot(1.0 - problem.integer) == 0
    sizes = np.abs(point.values)
    parts = float(objective.magnitudes.along(sizes * ~is_whole)[0])
    value = abs(objective.along(point.values)[0])
    rounding = ROUNDING * float(objective.magnitudes(sizes)[0])
    size = parts + _least_change(problem, point, travel)
    is_zero = value <= ZERO * size
    return rounding + (TOLERANCE * size if is_zero else ACCURACY * max(parts, value))


def _least_change(problem: Problem, point: Evaluation, travel: Vector) -> float:
    """The least positive change of one of the objective's parts, as the variables cross their
    ranges."""
    widths = problem.upper - problem.lower
    ranges = np.where(np.isfinite(widths), widths, np.maximum(np.abs(point.x), travel))
    lengths = np.where(problem.integer, 1.0, np.minimum(ranges, LONGEST_MOVE))
    changes = np.abs(problem.costs) * point.change(lengths)
    return float(changes[changes > 0].min()) if changes.any() else 0.0


def sought_gap(problem: Problem, objective: float, gap: float) -> float:
    """The relative gap to ask a solver for: `gap * |objective| / |objective - its constant|`.

    Where the constant cancels most of the objective, as a far origin does, a share of the rest
    could exceed the whole. The result is at most `gap`, and no finer than a solver's bound.
    """
    size = abs(objective - problem.objective.constant[0])
    finer = gap * abs(objective) / size if size else gap
    return float(min(gap, max(finer, ACCURACY)))


def relative_gap(problem: Problem, objective: float, bound: float, unseen: float) -> float:
    """`(objective - bound) / |objective - its constant|`, or zero if the difference is at most
    `unseen`."""
    if objective - bound <= unseen:
        return 0.0
    size = abs(objective - problem.objective.constant[0])
    return float((objective - bound) / size) if size else np.inf
