"""A limit may jump at a round number that its approximations only approach."""

from __future__ import annotations

import numpy as np

from pyomo_adc.algorithm.state import State
from pyomo_adc.audit.feasibility import Point

DIGITS = (10, 8, 6, 5)  # below each variable's extent: from a solver's error up to the last gamma


def rounded(state: State) -> Point:
    """The state's point; or a rounding of it that is truly better, by more than slopes explain."""
    run = state.run
    point = state.point
    best = run.judge(point)
    for digits in () if point.is_true else DIGITS:
        per_unit = np.power(10.0, digits - np.floor(np.log10(state.radii.extent)))
        other = run.judge(run.evaluate(np.round(point.x * per_unit) / per_unit, 0.0))
        explained = np.abs(state.problem.costs) @ point.change(2 * np.abs(other.x - point.x))
        if other.feasible and (not best.feasible or best.objective - other.objective > explained):
            best = other
    return best
