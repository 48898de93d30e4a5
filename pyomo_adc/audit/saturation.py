"""Descent along slopes that floating point has rounded to zero, as that of `exp(-800)`."""

from __future__ import annotations

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector, group_sum
from pyomo_adc.graph.evaluation import Evaluation
from pyomo_adc.graph.problem import Problem
from pyomo_adc.graph.protocols import Saturating

LIFTED = 1e-100  # it stands for all smaller sizes: a weighted product of two does not underflow


def hides_descent(
    problem: Problem, point: Evaluation, objective: Affine, multipliers: Vector, active: Indices
) -> bool:
    """Whether the Lagrangian seems not to depend on some variable, yet falls with it, and the
    `active` rows let it move."""
    variables = point.graph.variables
    parts = Affine.stack([objective, problem.rows])
    weights = np.append(1.0, multipliers)
    sizes = parts.magnitudes.transposed(np.abs(weights), point.graph.size)
    #: By slot, whether it may rise and whether it may fall, while only flat variables move.
    moves = np.zeros((2, point.graph.size), dtype=bool)
    moves[:, variables] = np.array([point.x < problem.upper, point.x > problem.lower])
    moves &= point.influence(sizes) == 0
    if not moves.any():
        return False
    gains = _gains(point, parts.transposed(weights, point.graph.size))
    if not (gains & moves).any():
        return False
    equalities = problem.rows.take(active[problem.equal[active]])
    walls = point.tangents(Affine.stack([problem.rows.take(active), -equalities]))
    return bool((gains & _unblocked(moves, walls)).any())


def _gains(point: Evaluation, weights: Vector) -> Mask:
    """By slot, whether raising it lowers `weights @ slots`, and whether lowering it does.

    Only a way out of a flat counts. Deeper into it, the gain is as small as the slope.
    """
    gains: Mask = np.array([weights < 0, weights > 0])
    for slots, slopes, ways_out in reversed(_unsaturated(point)):
        own = (gains[:, slots] & np.array([ways_out >= 0, ways_out <= 0]))[:, slopes.rows]
        passed = (own & (slopes.values > 0)) | (own[::-1] & (slopes.values < 0))
        ways, entries = np.nonzero(passed)
        gains[ways, slopes.columns[entries]] = True
    return gains


def _unblocked(moves: Mask, walls: Affine) -> Mask:
    """The `moves`, less each that raises one of the `walls` which no other move can lower."""
    moves = moves.copy()
    walls = walls.entries((walls.values != 0) & (moves[0] | moves[1])[walls.columns])
    raising = (walls.values < 0).astype(np.intp)
    while True:
        lowers = moves[1 - raising, walls.columns] * 1.0
        others = group_sum(walls.rows, lowers, len(walls))[walls.rows] - lowers
        blocked = (others == 0) & moves[raising, walls.columns]
        if not blocked.any():
            return moves
        moves[raising[blocked], walls.columns[blocked]] = False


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
