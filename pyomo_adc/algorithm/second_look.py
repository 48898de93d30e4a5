"""A second look, in other units, where the model's numbers disagree about its scales.

Tiny constants make the scales tiny, and a variable that should travel far then seems not to matter.
Huge ones may be mere stand-ins. The data cannot tell which numbers to trust, but true values can.
"""

from __future__ import annotations

import numpy as np

from pyomo_adc.algorithm.outcome import LIMITS, PROOFS, Outcome, Point
from pyomo_adc.convex.affine import Vector
from pyomo_adc.graph.problem import Problem

DOUBTS_AN_ANSWER, EXPLAINS_A_FAILURE = 1e5, 1e3  # factors by which scales disagree


def coarser_scales(problem: Problem, outcome: Outcome) -> Vector | None:
    """The scales for a second look, if tiny ones may have hidden something."""
    lengths = problem.scales
    if outcome.is_certified and outcome.point is not None:
        lengths = np.maximum(lengths, np.abs(outcome.point.x))
    factor = DOUBTS_AN_ANSWER if _is_answer(outcome) else EXPLAINS_A_FAILURE
    if outcome.ending in LIMITS or (problem.largest_scales <= factor * lengths).all():
        return None
    return np.maximum(lengths, problem.largest_scales / 10)


def finer_scales(problem: Problem, outcome: Outcome) -> Vector | None:
    """The scales for a second look, if huge ones may be why the search got nowhere."""
    finer = np.minimum(problem.scales, np.maximum(problem.guessed_scales, 1.0))
    if _is_answer(outcome) or outcome.ending in LIMITS:
        return None
    return finer if (problem.scales > EXPLAINS_A_FAILURE * finer).any() else None


def refutes(point: Point | None, first: Outcome) -> bool:
    """Whether the second look's point is truly better, by more than a solver's error."""
    if point is None or not point.feasible:
        return False
    if first.point is None or not first.is_certified:
        return point.beats(first.point)
    return first.point.objective - point.objective > 1e-6 * abs(point.objective)


def _is_answer(outcome: Outcome) -> bool:
    return outcome.is_certified or outcome.ending in PROOFS
