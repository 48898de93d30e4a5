"""Remedies for a stall at a point that misses rows."""

from __future__ import annotations

import numpy as np

from pyomo_adc.algorithm.penalties import FACTOR, LARGEST, Penalties
from pyomo_adc.algorithm.state import State
from pyomo_adc.convex.affine import Vector

PUSH = 0.01  # of an extent, as Ipopt pushes its start off the bounds


class RaisePenalty:
    """Raise the penalties of the rows that are missed, up to `largest` times the natural ones.
    Steps stall outside the rows where the objective's slope and a penalty balance."""

    def __init__(self, penalties: Penalties, largest: float = LARGEST) -> None:
        self._penalties = penalties
        self._largest = largest

    def apply(self, state: State) -> bool:
        if not self._penalties.raise_on(state, state.violated(tolerated=False), self._largest):
            return False
        state.resume()
        return True


class Restart:
    """Go once more from the best feasible point, or else the first, with large penalties. The
    objective may have led away from every feasible point while the penalties were low."""

    def __init__(self, first: Vector) -> None:
        self._first = first
        self._used = False

    def apply(self, state: State) -> bool:
        if self._used or not state.violated(tolerated=True).any() or not state.problem.costs.any():
            return False
        self._used = True
        best = state.run.best
        x = best.x if best is not None and best.feasible else self._inside(state)
        point = state.run.evaluate(x, state.point.gamma)
        if not point.is_finite:
            return False
        state.move_to(point)
        state.set_penalties(state.natural_penalties() * np.sqrt(LARGEST) / FACTOR)
        state.resume()
        return True

    def _inside(self, state: State) -> Vector:
        """The first point, moved off its bounds: a product has no slope where its factors are
        zero."""
        problem = state.problem
        room = np.minimum(state.radii.extent, problem.upper - problem.lower) * PUSH
        return np.clip(self._first, problem.lower + room, problem.upper - room)
