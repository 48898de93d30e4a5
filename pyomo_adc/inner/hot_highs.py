"""LPs that share one matrix, solved in turn by one HiGHS object, each from its own last basis.

As in `correction`, each row has a column for its activity, so the two share their bases.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from pyomo_adc.convex import highs_backend
from pyomo_adc.convex.affine import Indices
from pyomo_adc.convex.solution import Status
from pyomo_adc.inner.accuracy import NOISE
from pyomo_adc.inner.correction import HotStart
from pyomo_adc.inner.matrices import beside, row_maxima
from pyomo_adc.inner.problems import Answer, Check, Operator, Problems


class HotHighs:
    """`min cost'y` subject to `By - s = 0` and bounds on `(y, s)`. Only the costs and the bounds
    change from one block to the next."""

    def __init__(self, B: Operator, hot_starts: Mapping[int, HotStart]) -> None:
        self._hot_starts = hot_starts
        width = B.matrix.shape[-1]
        rows = B.with_activities()
        self._columns = np.arange(width + B.height, dtype=np.int32)
        self._highs = highs_backend.hot_highs()
        nothing = np.zeros(len(self._columns))
        zeros = np.zeros(B.height)
        matrix = rows.compressed(len(nothing))
        highs_backend.load(self._highs, nothing, matrix, nothing, nothing, zeros, zeros)
        self._cost = nothing

    def solve(self, problems: Problems, blocks: Indices, check: Check) -> Answer:
        """Unchecked answers, with the origin where HiGHS finds no optimum. `blocks` are the numbers
        under which the problems' bases are kept."""
        highs = self._highs
        count = len(problems.cost)
        units = row_maxima(np.abs(problems.cost))
        units[units == 0] = 1.0
        costs = beside(count, problems.cost / units, np.zeros((1, problems.B.height)))
        points = np.zeros(problems.lower.shape)
        prices = np.zeros(problems.side_parts.shape)
        for block, number in enumerate(blocks.tolist()):
            hot = self._hot_starts[number]
            if not np.array_equal(costs[block], self._cost):
                self._cost = costs[block]
                highs.changeColsCost(len(self._columns), self._columns, self._cost)
            sides = problems.lower[block], problems.upper[block]
            highs.changeColsBounds(len(self._columns), self._columns, *sides)
            if hot.basis is not None:
                highs.setBasis(hot.basis)
            if highs_backend.run(highs, check()) is Status.OPTIMAL:
                hot.basis = highs.getBasis()
                found = highs.getSolution()
                points[block] = found.col_value
                prices[block] = found.row_dual
        y = points[:, : problems.width]
        for array in (y, prices):
            array[np.abs(array) <= NOISE * row_maxima(np.abs(array))] = 0.0
        return Answer(problems.clipped(y), -prices * units)
