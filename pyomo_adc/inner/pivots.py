"""Dual simplex pivots on `Mv = 0, lower <= v <= upper`, for many blocks in each array operation.

The leaving row is chosen by steepest edge. The entering column is chosen by the long-step ratio
test: a variable that reaches its other bound before the row is met just flips to that bound.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields

import numpy as np

from pyomo_adc.convex.affine import Indices, Mask, Vector
from pyomo_adc.inner.accuracy import NOISE
from pyomo_adc.inner.matrices import pick, times
from pyomo_adc.inner.problems import Operator

PIVOT = 1e-8  # a smaller pivot in an equilibrated matrix would spoil the inverse
CANCELLED = 1e-12  # an entry of the inverse below this is what cancellation left of a zero
VIOLATED = 4 * NOISE  # of the parts of a basic value, which has had no refinement here
PIVOTS_PER_COLUMN = 4  # more than this means cycling


def places(columns: Indices, array: np.ndarray) -> Indices:
    """The flat positions in `array` of each block's `columns`."""
    return columns + array.shape[1] * np.arange(len(array))[:, None]


@dataclass
class Pivots:
    """A dual feasible basis for each of `blocks`, with its inverse and its reduced costs.

    `values` holds the nonbasic values, and zeros for the basic ones.
    """

    blocks: Indices
    matrix: Operator
    basis: Indices
    inverse: Vector
    values: Vector
    reduced: Vector
    ties: Vector  # how far each reduced cost may take the wrong sign, for a larger pivot's sake
    lower: Vector
    upper: Vector
    side_parts: Vector

    def run(self) -> Iterator[Pivots]:
        """Pivot until each block is feasible, stuck or out of pivots. Yields the blocks in groups
        as they end, so that the arrays shrink to those that still need work."""
        live = self
        sizes = np.abs(self.inverse)
        stuck = np.zeros(len(self.blocks), dtype=bool)
        for _ in range(PIVOTS_PER_COLUMN * self.values.shape[1]):
            excess = live._excess(sizes)
            going = excess.any(axis=1) & ~stuck
            if not going.any():
                break
            if not going.all():
                yield live._take(~going)
                live = live._take(going)
                excess = excess[going]
            sizes, stuck = live._exchange(excess)
        yield live

    def _take(self, which: Mask) -> Pivots:
        arrays = {
            field.name: getattr(self, field.name)[which]
            for field in fields(self)
            if field.name != "matrix"
        }
        return Pivots(matrix=self.matrix.take(which), **arrays)

    def _excess(self, sizes: Vector) -> Vector:
        """How far each basic value is above its bounds, or minus how far below. Rounding counts as
        zero. `sizes` is `|inverse|`."""
        basic = places(self.basis, self.values)
        values = -times(self.inverse, times(self.matrix.matrix, self.values))
        parts = times(self.matrix.sizes, np.abs(self.values)) + self.side_parts
        inside = np.minimum(np.maximum(values, self.lower.take(basic)), self.upper.take(basic))
        excess = values - inside
        return excess * (np.abs(excess) > VIOLATED * times(sizes, parts))

    def _exchange(self, excess: Vector) -> tuple[Vector, Mask]:
        """Pivot once in each block, on the row with the largest `excess^2 / |row of inverse|^2`.
        Returns the new `|inverse|`, and which blocks are stuck for want of an entering column."""
        each = np.arange(len(excess))
        inverse = self.inverse
        row = np.argmax(excess**2 / np.einsum("krc,krc->kr", inverse, inverse), axis=1)
        miss = excess[each, row]
        leaving = self.basis[each, row]
        alpha = times(self.matrix.transpose, inverse[each, row] * np.sign(miss)[:, None])
        entering, stuck = self._entering(alpha, np.abs(miss))
        entering = np.where(stuck, leaving, entering)
        self.reduced -= alpha * (self.reduced[each, entering] / alpha[each, entering])[:, None]
        bound = np.where(miss > 0, self.upper[each, leaving], self.lower[each, leaving])
        self.values[each, leaving] = bound
        self.values[each, entering] = 0.0
        self.basis[each, row] = entering
        owners = pick(np.arange(len(self.matrix.matrix)), each)
        column = times(inverse, self.matrix.matrix[owners, :, entering])
        new = inverse[each, row] / column[each, row, None]
        column *= np.abs(column) > CANCELLED
        inverse -= np.einsum("kr,kc->krc", column, new)
        inverse[each, row] = new
        sizes = np.abs(inverse)
        inverse *= sizes > CANCELLED
        return sizes, stuck

    def _entering(self, alpha: Vector, miss: Vector) -> tuple[Indices, Mask]:
        """The long-step ratio test on the pivot rows `alpha`. In order of `|reduced / alpha|`,
        variables flip to their other bounds until one would cover the rest of `miss`, and that
        enters.

        Returns the entering columns, and which blocks have none.
        """
        each = np.arange(len(miss))
        target = np.where(alpha > 0, self.upper, self.lower)
        gains = (target - self.values) * alpha
        np.put(gains, places(self.basis, gains), 0.0)
        scores = np.abs(alpha)
        scores *= (scores > PIVOT) & (gains > 0)
        scores /= np.abs(self.reduced) + self.ties
        entering = np.argmax(scores, axis=1)
        stuck = scores[each, entering] == 0
        short = np.flatnonzero((gains[each, entering] < miss) & ~stuck)
        if len(short):
            order = np.argsort(-scores[short], axis=1)
            ranked = order + scores.shape[1] * short[:, None]
            flips = np.cumsum(gains.take(ranked), axis=1) < miss[short, None]
            flips[:, :-1] &= scores.take(ranked[:, 1:]) > 0  # the last candidate must enter
            flips[:, -1] = False
            np.put(self.values, ranked[flips], target.take(ranked[flips]))
            entering[short] = order[np.arange(len(short)), np.argmin(flips, axis=1)]
        return entering, stuck
