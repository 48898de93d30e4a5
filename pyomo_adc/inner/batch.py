"""A stack's equilibrated matrices, and the methods that solve all of its blocks together.

For the envelope, the rows see `u + give * w` at a cost of `|w|^2 / 2`. Then `w` follows `y` among
the variables.
"""

from __future__ import annotations

from collections import defaultdict
from functools import cached_property

import numpy as np

from pyomo_adc.convex.affine import Mask, Vector
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.convex.solution import Status
from pyomo_adc.inner.accuracy import NOISE, cleaned
from pyomo_adc.inner.active_set import ActiveSets
from pyomo_adc.inner.hot_highs import HotStart
from pyomo_adc.inner.matrices import (
    DENSE_AXES,
    beside,
    identity,
    rescaled,
    row_maxima,
    tiled,
    times,
    zeros,
)
from pyomo_adc.inner.problems import Answer, Check, Operator, Problems
from pyomo_adc.inner.scaling import Scaling
from pyomo_adc.inner.simplex import Simplex
from pyomo_adc.inner.stack import Stack

SIMPLEX_ROWS = 50  # past this, dense inverses cost more than a call to HiGHS for each block


class Batch:
    """The blocks of a stack in equilibrated units, with the solvers' state between points.

    `give` is `scale * sqrt(gamma)` for the envelope (6), and None for the true problem.
    """

    def __init__(self, stack: Stack, give: Vector | None = None) -> None:
        self.give = give
        self.hot_starts: dict[int, HotStart] = defaultdict(HotStart)
        self._stack = stack
        inputs, variables, rows, squares = stack.shape
        B = stack.B
        R = stack.R
        if give is None:
            self.scaling = stack.scaling
        else:
            B = tiled([[B, rescaled(stack.A, np.ones((1, rows)), give)]])
            R = tiled([[R, zeros(squares, inputs)], [zeros(inputs, variables), identity(inputs)]])
            self.scaling = Scaling.of(B, R)
        self._extra = np.zeros((1, B.shape[-1] - variables))
        self._B = Operator(rescaled(B, self.scaling.rows, self.scaling.columns))
        self._R = Operator(rescaled(R, np.ones((1, R.shape[-2])), self.scaling.columns))
        self._dense = self._B.matrix.ndim == self._R.matrix.ndim == DENSE_AXES
        self._A_sizes = abs(stack.A)
        self._C_sizes = abs(stack.C)
        self._lower = self._sides(stack.lower, self._extra - np.inf, stack.lo)
        self._upper = self._sides(stack.upper, self._extra + np.inf, stack.hi)

    def serves(self, stack: Stack, give: Vector | None) -> bool:
        """Whether the matrices were built for this stack and this `give`."""
        if self.give is None or give is None:
            return stack is self._stack and self.give is give
        return stack is self._stack and np.array_equal(self.give, give)

    def at(self, u: Vector) -> Problems:
        """The equilibrated problems at the inputs `u`: the cost is `c + Cu`, and the rows' sides
        are `lo - Au` and `hi - Au`."""
        stack = self._stack
        count = stack.count
        size = np.abs(u)
        shift = times(stack.A, u) * self.scaling.rows
        width = self._B.matrix.shape[-1]
        lower = beside(count, self._lower)
        lower[:, width:] -= shift
        upper = beside(count, self._upper)
        upper[:, width:] -= shift
        cost = beside(count, stack.c + times(stack.C, u), self._extra)
        cost *= self.scaling.columns
        cost_parts = beside(count, np.abs(stack.c) + times(self._C_sizes, size), self._extra)
        cost_parts *= self.scaling.columns
        side_parts = beside(count, times(self._A_sizes, size) * self.scaling.rows)
        return Problems(self._B, self._R, cost, lower, upper, cost_parts, side_parts)

    def solve(self, problems: Problems, check: Check) -> tuple[Answer, Vector, Mask]:
        """The answers of the method that suits these matrices, their `nu`, and which of them passed
        the test of optimality. Where none suits, every answer is the origin."""
        width = problems.width
        by_simplex = self._dense and not self._R.height and self._B.height <= SIMPLEX_ROWS
        if by_simplex:
            answer = self._simplex.solve(problems, slice(None))
        elif self._dense and self._R.height and width:
            answer = self._active_sets.solve(problems, check)
        else:
            answer = problems.origin() if self._R.height else self._by_highs(problems, check)
        residuals = problems.residuals(answer)
        nu = residuals.dual[:, :width]
        optimal = residuals.optimal
        if by_simplex and not optimal.all():
            # Pricing the basis anew uncovers small costs beside large ones.
            blocks = np.flatnonzero(~optimal)
            rest = problems.take(blocks)
            found = self._simplex.solve(rest, blocks)
            residuals = rest.residuals(found)
            answer.y[blocks], answer.mu[blocks] = found
            nu[blocks] = residuals.dual[:, :width]
            optimal[blocks] = residuals.optimal
        return answer, nu, optimal

    def _by_highs(self, problems: Problems, check: Check) -> Answer:
        """Unchecked answers for all blocks, with the origin where HiGHS finds no optimum."""
        units = positive(row_maxima(np.abs(problems.cost)))
        costs = beside(len(units), problems.cost / units, np.zeros((1, self._B.height)))
        points = np.zeros(costs.shape)
        prices = np.zeros(problems.side_parts.shape)
        for block, data in enumerate(zip(costs, problems.lower, problems.upper, strict=True)):
            highs = self._B.take(slice(block, block + 1)).highs
            vertex = highs.solve(*data, self.hot_starts[block], check)
            if not isinstance(vertex, Status):
                points[block], prices[block], _ = vertex
        y, mu = (
            cleaned(each, row_maxima(np.abs(each)), NOISE)
            for each in (points[:, : problems.width], prices)
        )
        return Answer(problems.clipped(y), mu * units)

    @cached_property
    def _simplex(self) -> Simplex:
        return Simplex(self._B.matrix, self._stack.count)

    @cached_property
    def _active_sets(self) -> ActiveSets:
        return ActiveSets(self._B.matrix, self._R.matrix, self._stack.count)

    def _sides(self, bounds: Vector, extra: Vector, sides: Vector) -> Vector:
        """The lower or the upper sides of `(y, w, By)` in equilibrated units. `extra` are `w`'s."""
        scaled = beside(len(bounds), bounds, extra) / self.scaling.columns
        sides = sides * self.scaling.rows
        return beside(max(len(scaled), len(sides)), scaled, sides)
