"""Descent along slopes that floating point has rounded to zero, as that of `exp(-800)`."""

from __future__ import annotations

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector
from pyomo_adc.graph.evaluation import Evaluation
from pyomo_adc.graph.problem import Problem
from pyomo_adc.graph.protocols import Saturating

LIFTED = 1e-100  # it stands for all smaller sizes: a weighted product of two does not underflow


def hides_descent(problem: Problem, point: Evaluation, weights: Vector) -> bool:
    """Whether `weights @ slots` seems not to depend on some variable, yet falls with it.

    Only a way out of a flat counts. Deeper into it, the gain is as small as the slope.
    """
    variables = point.graph.variables
    is_flat = point.influence(weights)[variables] == 0
    if not is_flat.any():
        return False
    #: By slot, whether it gains to raise it, and whether it gains to lower it.
    gains: Mask = np.array([weights < 0, weights > 0])
    for slots, slopes, ways_out in reversed(_unsaturated(point)):
        own = (gains[:, slots] & np.array([ways_out >= 0, ways_out <= 0]))[:, slopes.rows]
        passed = (own & (slopes.values > 0)) | (own[::-1] & (slopes.values < 0))
        ways, entries = np.nonzero(passed)
        gains[ways, slopes.columns[entries]] = True
    has_room = np.array([point.x < problem.upper, point.x > problem.lower])
    return bool((gains[:, variables] & has_room & is_flat).any())


def _unsaturated(point: Evaluation) -> list[tuple[Indices, Affine, Vector]]:
    """By layer: its slots, slopes of the true signs, and the sign of each node's way out of its
    flat, which is zero if it lies in none."""
    values = _lifted(point.values, point.values)
    layers = []
    for slots, evaluator, sample in point.layers():
        nearby = evaluator.unsaturated(values) if isinstance(evaluator, Saturating) else sample
        values[slots] = _lifted(sample.values, nearby.values)
        layers.append((slots, nearby.slopes, np.sign(nearby.values - sample.values)))
    return layers


def _lifted(values: Vector, signed: Vector) -> Vector:
    """The values, with the tiny ones at the size `LIFTED` and with the sign of `signed`."""
    return np.where(np.abs(values) < LIFTED, LIFTED * np.sign(signed), values)
