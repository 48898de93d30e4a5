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
    row_maxima,
    times,
    transposed,
)
from pyomo_adc.inner.pivots import Pivots, places
from pyomo_adc.inner.problems import Answer, Operator, Problems

BIG = 1e40  # stands for an infinite bound, so that every basis can be made dual feasible
FAR = 1e3  # times the values that matter: a bound at which a costless variable would cost digits
TIE = ROUNDING / 4  # of its parts: a reduced cost may get that wrong for a larger pivot's sake


class Simplex:
    """`min cost'v` subject to `[B, -I] v = 0` and bounds on `v`, which is `y` and then `By`."""

    def __init__(self, B: Matrix, count: int) -> None:
        rows, variables = B.shape[1:]
        slacks = np.broadcast_to(-np.eye(rows), (len(B), rows, rows))
        self._matrix = Operator(np.concatenate([B, slacks], axis=2))
        # Each block starts from the slack basis, with every variable at its lower bound.
        self._basis = np.tile(variables + np.arange(rows), (count, 1))
        self._inverse = np.tile(-np.eye(rows), (count, 1, 1))
        self._high = np.zeros((count, variables + rows), dtype=bool)

    def solve(self, problems: Problems, blocks: Blocks) -> Answer:
        """Solve `problems`, which are those of `blocks`, from their last bases.

        An answer is NaN if it rests on an infinite bound, or on a far one for no gain. In the
        second case the next call starts that variable from zero.
        """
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
        self._lower = np.maximum(problems.lower, -BIG)
        self._upper = np.minimum(problems.upper, BIG)
        slacks = np.zeros(basis.shape)
        self._cost = np.concatenate([problems.cost, slacks], axis=1)
        self._cost_parts = np.concatenate([problems.cost_parts, slacks], axis=1)
        self._nearest = np.minimum(np.maximum(self._lower, 0.0), self._upper)
        self._needed = row_maxima(np.abs(self._nearest))

    def solve(self, high: Mask) -> Answer:
        """Put each nonbasic variable on the bound that makes its reduced cost feasible, and pivot
        where a basic one is then violated. Without a reduced cost, those marked `high` go up."""
        sizes = np.abs(self.inverse)
        prices, reduced, parts = self._prices(sizes)
        self.point = np.where((reduced < 0) | ((reduced == 0) & high), self._upper, self._lower)
        np.put(self.point, places(self.basis, reduced), 0.0)
        np.copyto(self.point, self._nearest, where=self._idle(reduced))
        y, violated = self._vertex(sizes)
        idle = np.zeros(len(y), dtype=bool)
        if violated.any():
            self._pivot(np.flatnonzero(violated), reduced, parts)
            sizes = np.abs(self.inverse)
            prices, reduced, _ = self._prices(sizes)
            idle = np.asarray(self._idle(reduced).any(axis=1))
            y = self._vertex(sizes)[0]
        y[idle | (np.abs(self.point) >= BIG).any(axis=1)] = np.nan
        return Answer(y, -prices)

    def _idle(self, reduced: Vector) -> Mask:
        """Nonbasic variables that have no cost, and are far from all the values that do."""
        size = np.abs(self.point)
        if size.max(initial=0.0) <= FAR * self._needed.min():
            return np.zeros(size.shape, dtype=bool)
        return size > FAR * np.maximum(row_maxima(size * (reduced != 0)), self._needed)

    def _prices(self, sizes: Vector) -> tuple[Vector, Vector, Vector]:
        """The prices `p = inverse' cost_B` after one step of refinement, the reduced costs
        `cost - [B, -I]'p`, and the parts of those. `sizes` is `|inverse|`."""
        matrix = self._matrix
        back = transposed(self.inverse)
        basic = places(self.basis, self._cost)
        cost = self._cost.take(basic)
        prices = times(back, cost)
        prices += times(back, cost - times(matrix.transpose, prices).take(basic))
        parts = times(matrix.transposed_sizes, np.abs(prices))
        parts += self._cost_parts
        prices = cleaned(prices, times(transposed(sizes), parts.take(basic)), NOISE)
        reduced = cleaned(self._cost - times(matrix.transpose, prices), parts)
        np.put(reduced, basic, 0.0)
        return prices, reduced, parts

    def _vertex(self, sizes: Vector) -> tuple[Vector, Mask]:
        """Each block's `y`, after one step of refinement, and whether it violates a side."""
        matrix = self._matrix
        basic = places(self.basis, self.point)
        point = self.point.copy()
        values = -times(self.inverse, times(matrix.matrix, point))
        np.put(point, basic, values)
        values -= times(self.inverse, times(matrix.matrix, point))
        value_parts = times(sizes, times(matrix.sizes, np.abs(point)) + self._problems.side_parts)
        values = cleaned(values, value_parts, NOISE)
        low = self._lower.take(basic)
        high = self._upper.take(basic)
        for side in (low, high):
            np.copyto(values, side, where=np.abs(values - side) <= NOISE * value_parts)
        np.put(point, basic, np.minimum(np.maximum(values, low), high))
        violated = np.maximum(values - high, low - values) > NOISE * value_parts
        return point[:, : self._problems.width], np.asarray(violated.any(axis=1))

    def _pivot(self, blocks: Indices, reduced: Vector, parts: Vector) -> None:
        """Pivot these blocks until each is feasible or stuck."""
        cheapest = np.minimum(least_positive(np.abs(self._cost[blocks])), BIG)
        pivots = Pivots(
            blocks,
            self._matrix.take(blocks),
            self.basis[blocks],
            self.inverse[blocks],
            self.point[blocks],
            reduced[blocks],
            TIE * parts[blocks] + NOISE * cheapest,
            self._lower[blocks],
            self._upper[blocks],
            self._problems.side_parts[blocks],
        )
        for ended in pivots.run():
            self.basis[ended.blocks] = ended.basis
            self.inverse[ended.blocks] = ended.inverse
            self.point[ended.blocks] = ended.values
