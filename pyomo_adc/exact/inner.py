"""Inner LPs and QPs: their extensive form, their dual, or both with complementarity."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Vector
from pyomo_adc.convex.propagation import largest
from pyomo_adc.exact.formulation import Formulation
from pyomo_adc.exact.networks import largest_duals
from pyomo_adc.exact.tightening import MARGIN
from pyomo_adc.graph.nodes import ANYWHERE
from pyomo_adc.inner.matrices import Matrix, applied, beside, transposed, widened, zeros
from pyomo_adc.inner.sharding import solve_now
from pyomo_adc.inner.stack import Stack
from pyomo_adc.reformulate.pressure import DOWN, UP

#: A linear function, and the factors of the products that are added to it.
Quadratic = tuple[Affine, Affine, Affine]


def optimal_values(
    formulation: Formulation, stack: Stack, weights: Vector, columns: Indices, pushed: int
) -> Quadratic:
    """The weighted sum of the stack's optimal values, in the form that needs no products if one
    does.

    Where the sum is `pushed` one way only, the result is something that is no better and can equal
    it. `columns` gives each slot's column.
    """
    blocks = _Blocks(formulation, stack, weights, columns)
    is_primal = not stack.moves_cost or (stack.moves_rows and pushed == DOWN)
    is_dual = not stack.moves_rows and (stack.moves_cost or pushed == UP)
    if is_dual and pushed == UP:
        blocks.add_dual(None)
        return blocks.dual_value()
    if pushed == UP and formulation.is_binary()[columns[stack.inputs]].all():
        most = largest_duals(stack)
        is_proved = np.isfinite(most).all()
        if formulation.guesses or is_proved:
            ends = formulation.ends[columns]
            formulation.is_exact &= bool(is_proved)
            if is_proved and not np.isfinite(value_ranges(stack, ends)[:, 1]).all():
                blocks.add_primal()  # the inputs must leave it feasible
            blocks.add_dual(None, most)
            return blocks.dual_value()
    y = blocks.add_primal()
    if is_primal and pushed == DOWN:
        if stack.moves_cost:  # the inputs must leave it bounded
            blocks.add_dual(None)
        return blocks.primal_value(y)
    blocks.add_dual(y)
    return blocks.dual_value() if is_dual else blocks.primal_value(y)


def value_ranges(stack: Stack, ends: Vector) -> Vector:
    """By block, a lower and an upper bound on its optimal value while the slots are within `ends`.

    They are its values with each row as loose, and as tight, as the inputs can make it.
    """
    ranges = np.tile(ANYWHERE, (stack.count, 1))
    if stack.moves_cost or stack.reference is not None:
        return ranges
    moves = applied(stack.A, widened(stack.inputs, (stack.count, stack.shape[0])))
    least, most = (sign * largest(moves * sign, ends).reshape(stack.count, -1) for sign in (-1, 1))
    _, variables, rows, _ = stack.shape
    for side, (above, below) in enumerate(((least, most), (most, least))):
        lo = np.where(np.isfinite(stack.lo), stack.lo - below, -np.inf)
        hi = np.where(np.isfinite(stack.hi), stack.hi - above, np.inf)
        if ((lo <= hi) & (lo < np.inf) & (hi > -np.inf)).all():
            bare = replace(stack, inputs=stack.inputs[:, :0], A=zeros(rows, 0), lo=lo, hi=hi)
            values = solve_now(replace(bare, C=zeros(variables, 0), frozen=np.empty(0))).value
            values = values + (2 * side - 1) * MARGIN * np.abs(values)
            ranges[:, side] = np.where(np.isfinite(values), values, ranges[:, side])
    return ranges


class _Blocks:
    """The inner problems `min (c + C x)'y + |R y|^2 / 2` with `lo <= A x + B y <= hi` and bounds on
    `y`, in the columns of a formulation. A block's limits are its rows and then its variables."""

    def __init__(
        self, formulation: Formulation, stack: Stack, weights: Vector, columns: Indices
    ) -> None:
        self._formulation = formulation
        self._stack = stack
        self._weights = weights
        count = stack.count
        self._count = count
        self._inputs = columns[widened(stack.inputs, (count, stack.shape[0]))]
        self._low = beside(count, stack.lo, stack.lower)
        self._high = beside(count, stack.hi, stack.upper)
        places = np.arange(self._low.size).reshape(self._low.shape)
        self._rows = places[:, : stack.shape[2]].ravel()
        self._bounds = places[:, stack.shape[2] :].ravel()
        self._costs = beside(count, stack.c).ravel()

    def add_primal(self) -> Affine:
        """Add the variables `y` and their constraints, and return `y`."""
        stack = self._stack
        low = self._low.ravel()
        high = self._high.ravel()
        y = self._formulation.columns(len(self._bounds), low[self._bounds], high[self._bounds])
        rows = applied(stack.A, self._inputs) + self._through(stack.B, y)
        self._limits = rows.gathered(self._rows, low.size) + y.gathered(self._bounds, low.size)
        equal = self._rows[(low == high)[self._rows]]
        self._formulation.zero(self._limits.take(equal) - high[equal])
        for sign, side in ((1.0, high), (-1.0, low)):
            at = self._rows[(np.isfinite(side) & (low != high))[self._rows]]
            self._formulation.nonpositive((self._limits.take(at) - side[at]) * sign)
        return y

    def add_dual(self, y: Affine | None, most: Vector | float = np.inf) -> None:
        """Add a multiplier for each finite limit, and the rows that make the Lagrangian stationary.

        With the primal variables `y`, it adds complementarity too, by a binary for each inequality.
        `most` bounds the size of each limit's multiplier.
        """
        stack = self._stack
        formulation = self._formulation
        low = self._low.ravel()
        high = self._high.ravel()
        above = np.flatnonzero(np.isfinite(high))
        below = np.flatnonzero(np.isfinite(low) & (low != high))
        limits = np.append(above, below)
        signs = np.repeat([1.0, -1.0], [len(above), len(below)])
        sides = np.append(high[above], low[below])
        is_free = (low == high)[limits]
        most = widened(most, self._low.shape).ravel()[limits]
        duals = formulation.columns(len(limits), np.where(is_free, -most, 0.0), most)
        multipliers = (duals * signs).gathered(limits, low.size)
        squares = self._count * stack.shape[3]
        self._roots = formulation.columns(squares) if y is None else self._through(stack.R, y)
        gradient = applied(stack.C, self._inputs) + self._costs + multipliers.take(self._bounds)
        gradient = gradient + self._through(transposed(stack.B), multipliers.take(self._rows))
        formulation.zero(gradient + self._through(transposed(stack.R), self._roots))
        weights = self._weights[limits // self._low.shape[1]]
        self._dual_linear = (duals * (-signs * sides * weights)).total()
        moves = applied(stack.A, self._inputs).gathered(self._rows, low.size).take(limits)
        moved = np.unique(moves.rows)
        self._dual_products = (duals * (signs * weights)).take(moved), moves.take(moved)
        if y is not None:
            at = np.flatnonzero(~is_free)
            binds = formulation.binaries(len(at))
            slacks = (self._limits.take(limits[at]) - sides[at]) * -signs[at]
            formulation.imply(duals.take(at), binds)
            formulation.imply(slacks, -binds + 1.0)

    def primal_value(self, y: Affine) -> Quadratic:
        """The weighted sum of `(c + C x)'y + |R y|^2 / 2`."""
        stack = self._stack
        weights = np.repeat(self._weights, stack.shape[1])
        tilts = applied(stack.C, self._inputs) * weights
        at = np.unique(tilts.rows)
        roots = self._through(stack.R, y)
        left = Affine.stack(
            [tilts.take(at), roots * (np.repeat(self._weights, stack.shape[3]) / 2)]
        )
        linear = (y * (self._costs * weights)).total() + self._offset()
        return linear, left, Affine.stack([y.take(at), roots])

    def dual_value(self) -> Quadratic:
        """The weighted sum of the dual objectives. It needs `add_dual`."""
        halves = np.repeat(self._weights, self._stack.shape[3]) / 2
        prices, moves = self._dual_products
        left = Affine.stack([self._roots * -halves, prices])
        return self._dual_linear + self._offset(), left, Affine.stack([self._roots, moves])

    def _offset(self) -> Affine:
        """What a stack's reference adds to its cost."""
        nothing = np.zeros(self._inputs.shape), np.zeros((self._count, self._stack.shape[1]))
        value, gradient = self._stack.cost(*nothing)
        slopes = (gradient * self._weights[:, None]).ravel()
        return Affine.of(self._inputs.ravel(), slopes).total() + float(value @ self._weights)

    def _through(self, matrix: Matrix, vectors: Affine) -> Affine:
        """Each block's matrix times that block's part of the vectors."""
        places = np.arange(len(vectors)).reshape(self._count, matrix.shape[-1])
        return vectors.through(applied(matrix, places))
