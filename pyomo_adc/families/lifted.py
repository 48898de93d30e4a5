"""Models of optimal values that carry the inner problem's own variables, or its multipliers.

With the optimum `y, mu, nu` at the centre, `G = C'y + A'mu`, slacks `s`, and the step `d`:

    upper(d) = f + y'Cd + min_e { (c + Cu + Qy)'e + e'Qe/2 + e'Cd : y + e is feasible at u + d }
    lower(d) = f + G'd + max_{w, v >= -mu} { s'v - w'Qw/2 + v'Ad : Qw + Cd + B'v = 0 }

Both equal the true value. They are made convex and concave by bounding the one product in each by
a square that vanishes at the centre. For the envelope, the lower model's `v'Ad` gives way to the
paper's `-|d - gamma A'v|^2 / (2 gamma)`. The upper model is used only at `gamma = 0`.

Each column is sized by how far the step's radii move it, and each square is balanced likewise.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.graph.surrogate import Surrogate
from pyomo_adc.inner.conditions import through
from pyomo_adc.inner.matrices import Matrix, applied, beside, times, transposed, widened
from pyomo_adc.inner.movement import Movement
from pyomo_adc.inner.results import Optima
from pyomo_adc.inner.shard import Shard
from pyomo_adc.inner.stack import Stack

LONG_ROW = 200  # entries; the square of a longer row outweighs the rest of a sparse program


@dataclass
class Pieces:
    """A model of some blocks. Each block's is its function in `linear`, plus the sum of the squares
    of its functions in `squares` for an upper model, or minus that sum for a lower one."""

    linear: Affine
    squares: list[Affine] = field(default_factory=list)  # each has equally many rows per block


class Lifted:
    """Writes the models of the blocks `ids` of one shard, at the centre of `model`. `scales` are
    the lengths in which the envelope measures each slot."""

    def __init__(
        self, model: Surrogate, key: str, ids: Indices, shard: Shard, optima: Optima, scales: Vector
    ) -> None:
        stack: Stack = shard.stack
        scaling = stack.scaling
        components = stack.components
        if len(ids) < stack.count:
            stack = stack.take(ids)
            scaling = scaling.take(ids)
            components = components.take(ids)
            optima = Optima(*(array[ids] for array in optima))
        self._model = model
        self._key = key
        self._ids = ids
        self._stack = stack
        self._count = stack.count
        self._slots = widened(stack.inputs, (stack.count, stack.shape[0]))
        self._u = model.centre[self._slots]
        self._radii = positive(model.radius[self._slots])
        self._scales = scales[self._slots]
        self._optima = optima._replace(activity=_on_active_sides(stack, optima))
        self._movement = Movement(stack, scaling, components, self._optima, self._radii)

    def upper(self) -> Pieces:
        """`upper(d)`, with columns for the change `e` of the inner solution. The product `e'Cd` is
        bounded by `|b e + Cd / b|^2 / 4`, with weights `b` that balance the two parts."""
        stack = self._stack
        y = self._optima.y
        lengths = self._movement.lengths()
        e = self._feasible_change(lengths)
        value, gradient = stack.cost(self._u, y)
        slopes = stack.c + times(stack.C, self._u) + times(transposed(stack.R), times(stack.R, y))
        linear = self._by_block(e * slopes.ravel()) + self._of_step(gradient[:, None, :]) + value
        squares = [self._roots(e, lengths) * 0.5**0.5]
        if stack.moves_cost:
            balance = np.sqrt(self._movement.balance()).ravel()
            tilt = self._of_step(stack.C) * ((balance > 0) / positive(balance))
            squares.append((e * balance + tilt) * 0.5)
        return Pieces(linear, squares)

    def lower(self, gamma: Vector) -> Pieces:
        """`lower(d)` without its tangent `f + G'd`, with columns for `w` and for the change `v` of
        the multipliers.

        At `gamma = 0` the product `v'Ad` is bounded below by `-|d - t A'v|^2 / (4 t)`, with weights
        `t` that balance the two parts.
        """
        stack = self._stack
        variables = stack.shape[1]
        smoothed = (gamma > 0)[:, None]
        weights = gamma[:, None] * self._scales**2
        slopes = self._movement.slopes(smoothed / positive(weights))
        change, slack_sums = self._multipliers(slopes)
        places = np.arange(slopes.size).reshape(slopes.shape)
        bounds = change.take(places[:, :variables].ravel())
        rows = change.take(places[:, variables:].ravel())
        w = self._columns("w", self._movement.roots(slopes), -np.inf, np.inf)
        stationary = self._through(transposed(stack.R), w) + self._of_step(stack.C) + bounds
        stationary = stationary + self._through(transposed(stack.B), rows)
        self._add_rows("dual", stationary, (slopes[:, :variables] > 0), equal=True)
        squares = [w * 0.5**0.5]
        if stack.moves_rows:
            moved = self._movement.through_rows(slopes[:, variables:])
            weights = np.where(smoothed, weights, self._radii / positive(moved))
            factor = np.where(smoothed, 0.5**0.5, 0.5 * (moved > 0)) / np.sqrt(weights)
            step = self._model.above(Affine.of(self._slots.ravel(), 1.0, -self._u.ravel()))
            response = self._through(transposed(stack.A), rows) * weights.ravel()
            squares.append((step - response) * factor.ravel())
        return Pieces(slack_sums, squares)

    def _roots(self, e: Affine, lengths: Vector) -> Affine:
        """`Re`, where `Q = R'R`. A long row of a sparse `R` gets a column of its own, since its
        square would be dense."""
        R = self._stack.R
        roots = self._through(R, e)
        if self._stack.is_dense:
            return roots
        long = roots.lengths() > LONG_ROW
        wanted = long.reshape(self._count, -1)
        columns = self._columns("root", times(abs(R), lengths) * wanted, -np.inf, np.inf)
        self._add_rows("root", roots - columns, wanted, equal=True)
        return roots.entries(~long[roots.rows]) + columns

    def _feasible_change(self, lengths: Vector) -> Affine:
        """Add `e`, and the rows that keep `y + e` feasible.

        A continuous step is short, so its rows are measured from the centre. Integers jump, and
        the rounding of a big-M at the centre would cut their other values off. So beside integers
        the columns are `y + e`, and the rows stand as they are written, with their leeway.
        """
        stack = self._stack
        y = self._optima.y
        if not self._model.program.columns.integer.any():
            e = self._columns("e", lengths, stack.lower - y, stack.upper - y)
            change = self._of_step(stack.A) + self._through(stack.B, e)
            self._keep_feasible(change, self._optima.activity, 0.0)
            return e
        moved = (
            self._columns("y", lengths, stack.lower, stack.upper, y) + (y * (lengths == 0)).ravel()
        )
        rows = self._model.above(applied(stack.A, self._slots)) + self._through(stack.B, moved)
        self._keep_feasible(rows, np.zeros(self._optima.activity.shape), stack.leeway)
        return moved - y.ravel()

    def _keep_feasible(self, change: Affine, activity: Vector, leeway: Vector | float) -> None:
        """Add the inner rows `lo <= activity + change <= hi`. A row that does not change is left
        out, unless its block has no optimum."""
        stack = self._stack
        low = stack.lo - leeway
        high = stack.hi + leeway
        equal = low == high
        moves = change.lengths().reshape(activity.shape) > 0
        moves |= ~np.isfinite(self._optima.value)[:, None]
        for name, sign, side, wanted in (
            ("equal", 1.0, high, equal),
            ("high", 1.0, high, ~equal),
            ("low", -1.0, low, ~equal),
        ):
            body = (change + (activity - side).ravel()) * sign
            self._add_rows(name, body, moves & wanted & np.isfinite(side), name == "equal")

    def _multipliers(self, slopes: Vector) -> tuple[Affine, Affine]:
        """The change `v` of each signed multiplier, first of the bounds and then of the rows; and
        each block's `s'v`. `slopes` are the expected sizes of those changes."""
        stack = self._stack
        optima = self._optima
        count = self._count
        dual = beside(count, optima.nu, optima.mu)
        point = beside(count, optima.y, optima.activity)
        low = beside(count, stack.lower, stack.lo)
        high = beside(count, stack.upper, stack.hi)
        equal = low == high
        above, below = self._movement.shares()
        change = Affine.constants(np.zeros(dual.size))
        slack_sums = Affine.constants(np.zeros(count))
        for name, sign, side, share in (("high", 1.0, high, above), ("low", -1.0, low, below)):
            wanted = np.isfinite(side) & ~(equal & (sign < 0))
            floor = np.where(equal, -np.inf, -np.maximum(sign * dual, 0.0))
            v = self._columns(f"price {name}", np.where(wanted, slopes * share, 0.0), floor, np.inf)
            slack = np.where(wanted & ~equal, np.minimum(sign * (point - side), 0.0), 0.0)
            change = change + v * sign
            slack_sums = slack_sums + self._by_block(v * slack.ravel())
        return change, slack_sums

    def _through(self, matrix: Matrix, vectors: Affine) -> Affine:
        """Each block's matrix times that block's functions."""
        return through(matrix, vectors, self._count)

    def _of_step(self, matrix: Matrix) -> Affine:
        """Each block's matrix times `d`. Its value at the centre is exactly zero."""
        functions = applied(matrix, self._slots)
        return self._model.above(functions - functions.along(self._model.centre))

    def _by_block(self, functions: Affine) -> Affine:
        """Each block's sum of its functions, of which all blocks have equally many."""
        owners = np.repeat(np.arange(self._count), len(functions) // self._count)
        return functions.gathered(owners, self._count)

    def _labels(self, wanted: Mask) -> Indices:
        """Labels for the `wanted` entries, which stay the same whichever blocks are written."""
        width = wanted.shape[1]
        return (self._ids.astype(np.int64)[:, None] * width + np.arange(width))[wanted]

    def _add_rows(self, name: str, body: Affine, wanted: Mask, equal: bool) -> None:
        """Add the `wanted` functions of `body` as `== 0` if `equal`, and otherwise as `<= 0`."""
        program = self._model.program
        add = program.zero if equal else program.nonpositive
        key = self._model.key(self._key + name)
        add(key, body.take(np.flatnonzero(wanted)), self._labels(wanted))

    def _columns(
        self, name: str, scale: Vector, lower: ArrayLike, upper: ArrayLike, centre: ArrayLike = 0.0
    ) -> Affine:
        """A function for each entry of `scale`: a new column of that scale, or the constant zero
        where the scale is zero."""
        wanted = scale > 0
        lower = widened(lower, wanted.shape)[wanted]
        upper = widened(upper, wanted.shape)[wanted]
        key = self._model.key(self._key + name)
        ids = self._labels(wanted)
        centre = widened(centre, wanted.shape)[wanted]
        columns = self._model.program.add_columns(key, ids, lower, upper, centre, scale[wanted])
        return Affine(np.flatnonzero(wanted), columns, np.ones(len(ids)), np.zeros(wanted.size))


def _on_active_sides(stack: Stack, optima: Optima) -> Vector:
    """The activities, exactly on the sides that they meet. Rounding can exceed a short step."""
    active = stack.active(optima)
    return np.where(active.at_hi, stack.hi, np.where(active.at_lo, stack.lo, optima.activity))
