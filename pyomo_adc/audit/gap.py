"""How far a point may be from the optimum, given a bound."""

from __future__ import annotations

import numpy as np

from pyomo_adc.audit.limits import LONGEST_MOVE
from pyomo_adc.convex.affine import Vector
from pyomo_adc.graph.evaluation import Evaluation
from pyomo_adc.graph.problem import Problem

ACCURACY = 1e-8  # of the objective's parts: that of a solver's bound
TOLERANCE = 1e-6  # of its change over the variables' ranges: what a solver's tolerances can gain
ZERO = 1e-11  # of its change over their moves: an objective this small has no digits to compare


def accuracy(problem: Problem, point: Evaluation, travel: Vector) -> float:
    """The largest difference between the objective and a bound that counts as no gap.

    It is `ACCURACY` times the sizes of the objective's parts. For an objective at zero it is
    `TOLERANCE` times those plus the objective's change over the variables' ranges.
    """
    objective = problem.objective
    parts = float(objective.magnitudes.along(np.abs(point.values))[0])
    widths = problem.upper - problem.lower
    ranges = np.where(np.isfinite(widths), widths, np.maximum(np.abs(point.x), travel))
    lengths = np.where(problem.integer, 1.0, np.minimum(ranges, LONGEST_MOVE))

    def size(moves: Vector) -> float:
        return parts + float(objective.magnitudes.along(point.change(moves))[0])

    # A variable that never left zero adds no rounding, however much it would cost.
    visited = np.minimum(lengths, np.maximum(np.abs(point.x), travel))
    is_zero = abs(objective.along(point.values)[0]) <= ZERO * size(visited)
    return TOLERANCE * size(lengths) if is_zero else ACCURACY * parts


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
