"""The dual simplex method on many small dense LPs at once.

One call to an LP solver costs more than a small LP's pivots, so the pivots of all blocks are taken
together, in array operations. Each block keeps its basis for the next point. A basic value or a
reduced cost is judged beside the parts that the basis adds up to it, so sides and costs may be of
any sizes. Nothing is trusted: the caller checks every answer.
"""

from __future__ import annotations

import numpy as np

from pyomo_adc.convex.affine import Indices, Mask, Vector
from pyomo_adc.inner.accuracy import NOISE, ROUNDING, cleaned
from pyomo_adc.inner.matrices import (
    Blocks,
    Matrix,
    least_positive,
    pick,
    row_maxima,
    times,
    transposed,
)
from pyomo_adc.inner.problems import Answer, Operator, Problems

BIG = 1e40  # stands for an infinite bound, so that every basis can be made dual feasible
FAR = 1e3  # times the values that matter: a bound at which a costless variable would cost digits
PIVOT = 1e-8  # a smaller pivot in an equilibrated matrix would spoil the inverse
CANCELLED = 1e-12  # an entry of the inverse below this is what cancellation left of a zero
TIE = 1e-11  # of the least cost: reduced costs below it tie, and the largest pivot wins
PIVOTS_PER_COLUMN = 4  # more than this means cycling


class Simplex:
    """`min cost'v` subject to `[B, -I] v = 0` and bounds on `v`, which is `y` and then `By`."""

    def __init__(self, B: Matrix, count: int) -> None:
        rows, self._variables = B.shape[1:]
        slacks = np.broadcast_to(-np.eye(rows), (len(B), rows, rows))
        self._matrix = Operator(np.concatenate([B, slacks], axis=2))
        self._basis = np.empty((count, rows), dtype=np.intp)
        self._inverse = np.empty((count, rows, rows))
        self._high = np.empty((count, self._variables + rows), dtype=bool)
        self.reset(np.arange(count))

    def reset(self, blocks: Indices) -> None:
        rows = self._basis.shape[1]
        self._basis[blocks] = self._variables + np.arange(rows)
        self._inverse[blocks] = -np.eye(rows)
        self._high[blocks] = False

    def solve(self, problems: Problems, blocks: Blocks) -> Answer:
        """`problems` are those of `blocks`. An answer that rests on a far bound for no gain is NaN;
        the next call starts that variable from zero."""
        matrix = self._matrix if isinstance(blocks, slice) else self._matrix.take(blocks)
        bases = _Bases(problems, matrix, self._basis[blocks], self._inverse[blocks])
        answer = bases.solve(self._high[blocks])
        self._basis[blocks] = bases.basis
        self._inverse[blocks] = bases.inverse
        self._high[blocks] = bases.point >= problems.upper
        return answer


class _Bases:
    """One run of the method. `point` holds the nonbasic values, and zeros for the basic ones."""

    def __init__(
        self, problems: Problems, matrix: Operator, basis: Indices, inverse: Vector
    ) -> None:
        self.basis = basis
        self.inverse = inverse
        self._problems = problems
        self._matrix = matrix
        self._each = np.arange(len(basis))[:, None]
        self._lower = np.maximum(problems.lower, -BIG)
        self._upper = np.minimum(problems.upper, BIG)
        self._cost = np.concatenate([problems.cost, np.zeros(basis.shape)], axis=1)
        self._parts = np.concatenate([problems.cost_parts, np.zeros(basis.shape)], axis=1)
        self._nearest = np.minimum(np.maximum(self._lower, 0.0), self._upper)
        self._needed = row_maxima(np.abs(self._nearest))
        self._sizes = np.abs(inverse)

    def solve(self, high: Mask) -> Answer:
        prices, reduced = self._prices()
        high = (reduced < 0) | ((reduced == 0) & high)
        self.point = np.where(high, self._upper, self._lower)
        self.point[self._each, self.basis] = 0.0
        np.copyto(self.point, self._nearest, where=self._idle(reduced))
        idle = np.zeros(len(high), dtype=bool)
        if self.basis.size and self._pivot(reduced):
            self._sizes = np.abs(self.inverse)
            prices, reduced = self._prices()
            idle = np.asarray(self._idle(reduced).any(axis=1))
        idle |= row_maxima(np.abs(self.point))[:, 0] >= BIG
        y = self._vertex()
        y[idle] = np.nan
        return Answer(y, -prices)

    def _idle(self, reduced: Vector) -> Mask:
        """Nonbasic variables that have no cost, and are far from all the values that do."""
        size = np.abs(self.point)
        return size > FAR * np.maximum(row_maxima(size * (reduced != 0)), self._needed)

    def _prices(self) -> tuple[Vector, Vector]:
        """The rows' prices, after one step of refinement, and the reduced costs."""
        matrix = self._matrix
        back = transposed(self.inverse)
        basic = self._each, self.basis
        prices = times(back, self._cost[basic])
        prices += times(back, (self._cost - times(matrix.transpose, prices))[basic])
        parts = self._parts + times(matrix.transposed_sizes, np.abs(prices))
        spread = times(transposed(self._sizes), parts[basic])
        prices = cleaned(prices, spread, NOISE)
        reduced = self._cost - times(matrix.transpose, prices)
        reduced = cleaned(reduced, self._parts + times(matrix.transposed_sizes, spread), NOISE)
        reduced[basic] = 0.0
        return prices, reduced

    def _vertex(self) -> Vector:
        """Each block's `y`, after one step of refinement."""
        matrix = self._matrix
        basic = self._each, self.basis
        point = self.point.copy()
        values = -times(self.inverse, times(matrix.matrix, point))
        point[basic] = values
        values = values - times(self.inverse, times(matrix.matrix, point))
        parts = times(matrix.sizes, np.abs(point)) + self._problems.side_parts
        spread = times(self._sizes, parts)
        values = cleaned(values, spread, NOISE)
        for side in (self._lower[basic], self._upper[basic]):
            np.copyto(values, side, where=np.abs(values - side) <= NOISE * spread)
        point[basic] = values
        return self._problems.clipped(point[:, : self._problems.width])

    def _pivot(self, reduced: Vector) -> bool:
        """Pivot until each block is feasible or stuck. Returns whether any block moved."""
        live = np.arange(len(reduced))
        matrix = self._matrix
        basis = self.basis
        inverse = self.inverse
        sizes = self._sizes
        values = self.point
        stuck = np.zeros(len(live), dtype=bool)
        for pivots in range(PIVOTS_PER_COLUMN * reduced.shape[1] + 1):
            basic = -times(inverse, times(matrix.matrix, values))
            parts = times(matrix.sizes, np.abs(values)) + self._problems.side_parts[live]
            above = basic - self._upper[live[:, None], basis]
            excess = np.maximum(above, self._lower[live[:, None], basis] - basic)
            excess *= excess > ROUNDING * times(sizes, parts)
            going = excess.any(axis=1) & ~stuck
            if pivots == PIVOTS_PER_COLUMN * reduced.shape[1]:
                going[:] = False
            if pivots and not going.all():
                self.basis[live[~going]] = basis[~going]
                self.inverse[live[~going]] = inverse[~going]
                self.point[live[~going]] = values[~going]
            if not going.any():
                break
            if not pivots:
                tie = TIE * np.minimum(least_positive(np.abs(self._cost)), BIG)
                rises = values < self._upper
                falls = values > self._lower
                rises[self._each, basis] = falls[self._each, basis] = False
            if not pivots or not going.all():
                matrix = matrix.take(going)
                state = live, basis, inverse, values, reduced, above, excess, rises, falls
                live, basis, inverse, values, reduced, above, excess, rises, falls = (
                    each[going] for each in state
                )
            each = np.arange(len(live))
            row = np.argmax(excess**2 / np.einsum("krc,krc->kr", inverse, inverse), axis=1)
            sign = np.where(above[each, row] > 0, 1.0, -1.0)
            alpha = times(matrix.transpose, inverse[each, row] * sign[:, None])
            eligible = ((alpha > PIVOT) & rises) | ((alpha < -PIVOT) & falls)
            score = np.abs(alpha) * eligible / (np.abs(reduced) + tie[live])
            leaving = basis[each, row]
            entering = np.argmax(score, axis=1)
            stuck = ~eligible[each, entering]
            entering = np.where(stuck, leaving, entering)
            reduced -= alpha * (reduced[each, entering] / alpha[each, entering])[:, None]
            owners = pick(np.arange(len(matrix.matrix)), each)
            sizes = _exchange(inverse, row, matrix.matrix[owners, :, entering])
            basis[each, row] = entering
            low = self._lower[live, leaving]
            high = self._upper[live, leaving]
            values[each, leaving] = np.where(sign > 0, high, low)
            rises[each, leaving] = (sign < 0) & (low < high)
            falls[each, leaving] = (sign > 0) & (low < high)
            values[each, entering] = 0.0
            rises[each, entering] = falls[each, entering] = False
        return pivots > 0


def _exchange(inverse: Vector, row: Indices, entering: Vector) -> Vector:
    """Update each inverse in place for a new column at `row`. Returns the entries' sizes."""
    each = np.arange(len(row))
    column = times(inverse, entering)
    column *= np.abs(column) > CANCELLED
    new = inverse[each, row] / column[each, row, None]
    inverse -= np.einsum("kr,kc->krc", column, new)
    inverse[each, row] = new
    sizes = np.abs(inverse)
    inverse *= sizes > CANCELLED
    return sizes
