"""The dual simplex method on many small dense LPs at once.

One call to an LP solver costs more than a small LP's pivots, so the pivots of all blocks are taken
together, in array operations. Each block keeps its basis for the next point. Nothing is trusted:
the caller checks every answer, and gives HiGHS those that fail.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_adc.inner.stack import pick, times, transposed

BIG = 1e7  # stands for an infinite bound, so that every basis can be made dual feasible
FEASIBLE, OPTIMAL, PIVOT = 1e-11, 1e-11, 1e-8


class Simplex:
    """`min cost'v` subject to `[B, -I] v = 0` and bounds on `v`, which is `y` and then `By`."""

    def __init__(self, B: Any, count: int) -> None:
        rows, self._variables = B.shape[1:]
        slacks = np.broadcast_to(-np.eye(rows), (len(B), rows, rows))
        self._matrix = np.concatenate([B, slacks], axis=2)
        self._basis = np.empty((count, rows), dtype=np.intp)
        self._inverse = np.empty((count, rows, rows))
        self._high = np.zeros((count, self._variables + rows), dtype=bool)
        self.reset(np.arange(count))

    def reset(self, blocks: Any) -> None:
        rows = self._basis.shape[1]
        self._basis[blocks] = self._variables + np.arange(rows)
        self._inverse[blocks] = -np.eye(rows)

    def solve(self, cost: Any, lower: Any, upper: Any) -> tuple[Any, Any]:
        """Each block's `y` and row multipliers. The bounds are on `v`."""
        count, rows = self._basis.shape
        each = np.arange(count)[:, None]
        full = np.concatenate([cost, np.zeros((count, rows))], axis=1)
        reduced = full - times(transposed(self._matrix), self._prices(full))
        level = np.where(np.isinf(lower), True, self._high & np.isfinite(upper))
        lower, upper = np.maximum(lower, -BIG), np.minimum(upper, BIG)
        self._high = (reduced < -OPTIMAL) | ((reduced <= OPTIMAL) & level)
        point = np.where(self._high, upper, lower)
        point[each, self._basis] = 0.0
        if rows:
            self._pivot(point, reduced, lower, upper)
            point[each, self._basis] = -times(self._inverse, times(self._matrix, point))
        point[np.abs(point).max(axis=1, initial=0.0) > BIG / 100] = np.nan  # it leans on BIG
        return point[:, : self._variables], -self._prices(full)

    def _prices(self, cost: Any) -> Any:
        return times(transposed(self._inverse), np.take_along_axis(cost, self._basis, 1))

    def _pivot(self, point: Any, reduced: Any, lower: Any, upper: Any) -> None:
        """`point` holds the nonbasic values, and zeros for the basic ones."""
        live = np.arange(len(point))
        matrix, basis, inverse, values = self._matrix, self._basis, self._inverse, point
        free = None  # by variable: +1 if it can rise, -1 if it can fall, 0 if basic or fixed
        stuck = np.zeros(len(point), dtype=bool)
        for _ in range(20 + 4 * point.shape[1]):
            basic = -times(inverse, times(matrix, values))
            above = basic - upper[live[:, None], basis]
            excess = np.maximum(above, lower[live[:, None], basis] - basic)
            going = (excess.max(axis=1) > FEASIBLE) & ~stuck
            if not going.all():
                if free is not None:
                    ended, at = ~going, live[~going]
                    self._basis[at], self._inverse[at] = basis[ended], inverse[ended]
                    point[at], self._high[at] = values[ended], free[ended] < 0
                    free = free[going]
                if not going.any():
                    return
                live, matrix, basis = live[going], pick(matrix, going), basis[going]
                inverse, values, reduced = inverse[going], values[going], reduced[going]
                above, excess = above[going], excess[going]
            each = np.arange(len(live))
            if free is None:
                free = np.where(self._high[live], -1.0, 1.0) * (lower[live] < upper[live])
                free[each[:, None], basis] = 0.0
            lengths = np.einsum("krc,krc->kr", inverse, inverse)
            row = np.argmax(np.where(excess > FEASIBLE, excess**2 / lengths, -1.0), axis=1)
            sign = np.where(above[each, row] > 0, 1.0, -1.0)
            alpha = times(transposed(matrix), inverse[each, row] * sign[:, None])
            gain = alpha * free
            score = np.where(gain > PIVOT, gain, 0.0) / (np.abs(reduced) + OPTIMAL)
            entering, leaving = np.argmax(score, axis=1), basis[each, row]
            stuck = score[each, entering] <= 0
            entering = np.where(stuck, leaving, entering)
            reduced -= alpha * (reduced[each, entering] / alpha[each, entering])[:, None]
            column = times(inverse, matrix[each if len(matrix) > 1 else 0, :, entering])
            new = inverse[each, row] / column[each, row, None]
            inverse -= column[:, :, None] * new[:, None, :]
            inverse[each, row], basis[each, row] = new, entering
            low, high = lower[live, leaving], upper[live, leaving]
            values[each, leaving], free[each, leaving] = (
                np.where(sign > 0, high, low),
                -sign * (low < high),
            )
            values[each, entering], free[each, entering] = 0.0, 0.0
