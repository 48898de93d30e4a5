"""How far a point may be from the optimum, given a bound."""

from __future__ import annotations

import numpy as np

from pyomo_adc.audit.feasibility import Point
from pyomo_adc.graph.problem import Problem

ACCURACY = 1e-8  # of the objective's parts: that of a mixed-integer solver's bound


def relative_gap(problem: Problem, point: Point, bound: float) -> float:
    """The objective's constant is left out of the divisor."""
    objective = problem.objective
    difference = point.objective - bound
    sizes = np.maximum(
        np.abs(point.values), problem.graph.by_slot(problem.integer * 1.0) * ~problem.graph.is_node
    )
    if difference <= ACCURACY * objective.magnitudes.along(np.nan_to_num(sizes))[0]:
        return 0.0
    size = abs(point.objective - objective.constant[0])
    return float(difference / size) if size else np.inf
