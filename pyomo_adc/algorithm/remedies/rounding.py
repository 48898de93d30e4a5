"""Rounding of the last point, since a limit may jump just where its approximations are least."""

from __future__ import annotations

import numpy as np

from pyomo_adc.algorithm.state import State
from pyomo_adc.audit.feasibility import Point
from pyomo_adc.audit.limits import MET
from pyomo_adc.convex.affine import Vector

BASE = 10.0  # users put jumps at numbers that are round in decimal
DIGITS = (10, 8, 6, 5)  # below each variable's extent: from a solver's error up to the last gamma


def rounded(state: State) -> Point:
    """The state's point, judged on the true functions; or a point next to it that is better by more
    than slopes explain. The candidates are its decimal roundings, and moves off a jump."""
    point = state.point
    best = state.run.judge(point)
    if point.is_true:
        if best.feasible or state.violated(tolerated=False).any():
            return best
        # Only a count is missed, by rounding: a residue of 1e-30 can spoil every scenario.
        return _judged(state, state.without_residue(point.x))
    roundings = [_rounding(state, digits) for digits in DIGITS]
    away = _off_the_jumps(state)
    # The user's arithmetic rounds otherwise than ours, unless the number is round.
    safe = _judged(state, point.x + away * (point.x != roundings[0]))
    if not _is_better(state, best, safe) and safe.feasible:
        best = safe
    for x in (*roundings, point.x + away):
        other = _judged(state, x)
        if _is_better(state, other, best):
            best = other
    return best


def _rounding(state: State, digits: int) -> Vector:
    """The state's point, with each variable rounded `digits` places below its extent's first."""
    per_unit = np.power(BASE, digits - np.floor(np.log10(state.radii.extent)))
    return np.round(state.point.x * per_unit) / per_unit


def _off_the_jumps(state: State) -> Vector:
    """A move of a few blurs, downhill in each variable where the Lagrangian's slope differs sharply
    between the two sides of the point."""
    point = state.point
    problem = state.problem
    lagrangian = problem.objective + (problem.rows * state.multipliers).total()
    length = MET * state.run.limits(point).blur(point.x)
    probe = np.random.default_rng(0).choice([-1.0, 1.0], len(length)) * length
    one, other = (
        state.run.evaluate(point.x + sign * probe, point.gamma)
        .tangents(lagrangian)
        .transposed(np.ones(1), problem.graph.size)[problem.graph.variables]
        for sign in (1.0, -1.0)
    )
    is_kinked = 2 * np.abs(one - other) > np.abs(one + other)
    return np.where(is_kinked, -np.sign(one + other) * length, 0.0)


def _judged(state: State, x: Vector) -> Point:
    return state.run.judge(state.run.evaluate(x, 0.0))


def _is_better(state: State, one: Point, other: Point) -> bool:
    """Whether `one` is feasible, and `other` is not or lies higher by more than twice what the
    slopes explain over the distance between them."""
    change = state.point.change(2 * np.abs(one.x - other.x))
    explained = float(np.abs(state.problem.costs) @ change)
    return one.feasible and (not other.feasible or other.objective - one.objective > explained)
