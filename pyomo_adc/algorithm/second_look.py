"""A second look, in coarser units, where the model's constants disagree about its scales.

Many tiny constants make the scales tiny, and a variable that should travel far then seems not to
matter. A few huge ones may be mere stand-ins. The data cannot tell which, but true values can.
"""

from __future__ import annotations

import numpy as np

from pyomo_adc.algorithm.outcome import LIMITS, Outcome, Point
from pyomo_adc.convex.affine import Vector
from pyomo_adc.expressions.problem import Problem

DISAGREEMENT = 1e6


def doubted_scales(problem: Problem, outcome: Outcome) -> Vector | None:
    """The scales for a second look, if the outcome needs one."""
    if outcome.ending in LIMITS:
        return None
    lengths = problem.scales
    if outcome.is_certified and outcome.point is not None:
        lengths = np.maximum(lengths, np.abs(outcome.point.x))
    if (problem.largest_scales <= DISAGREEMENT * lengths).all():
        return None
    return np.maximum(lengths, problem.largest_scales / 100)


def refutes(point: Point | None, first: Outcome) -> bool:
    """Whether the second look's point is truly better, by more than a solver's error."""
    if point is None or not point.feasible:
        return False
    if first.point is None or not first.is_certified:
        return point.beats(first.point)
    return first.point.objective - point.objective > 1e-6 * abs(point.objective)
