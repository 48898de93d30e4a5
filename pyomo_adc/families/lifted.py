"""Models of optimal values that carry the inner problem's own variables, or its multipliers.

With the optimum `y, mu, nu` at the centre, `G = C'y + A'mu`, slacks `s`, and the step `d`:

    upper(d) = f + y'Cd + min_e { (c + Cu + Qy)'e + e'Qe/2 + e'Cd : y + e is feasible at u + d }
    lower(d) = f + G'd + max_{w, v >= -mu} { s'v - w'Qw/2 + v'Ad : Qw + Cd + B'v = 0 }

Both equal the true value. They are made convex and concave by bounding the one product in each by
a square that vanishes at the centre. For the envelope, the lower model's `v'Ad` gives way to the
paper's `-|d - gamma A'v|^2 / (2 gamma)`. The upper model is used only at `gamma = 0`.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Vector
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.graph.surrogate import Surrogate
from pyomo_adc.inner.results import Optima
from pyomo_adc.inner.scaled import Equilibrated
from pyomo_adc.inner.stack import Stack, applied, times, transposed, widened


@dataclass
class Pieces:
    """Each block's model is its function of `linear`, plus (upper) or minus (lower) its squares."""

    linear: Affine
    squares: list[Affine] = field(default_factory=list)  # each has equally many rows per block


class Lifted:
    """The blocks `ids` of one shard, at the centre of `model`."""

    def __init__(
        self, model: Surrogate, key: str, ids: Indices, shard: Any, optima: Optima, scales: Vector
    ) -> None:
        stack, self._base = shard.stack, shard.base
        if len(ids) < stack.count:
            stack, optima = stack.take(ids), Optima(*(array[ids] for array in optima))
            self._base = Equilibrated(stack)
        self._model, self._key, self._ids = model, key, ids
        self._stack: Stack = stack
        self._optima, self._count = optima, stack.count
        self._slots = widened(stack.inputs, (stack.count, stack.shape[0]))
        self._u, self._reach, self._scales = (
            a[self._slots] for a in (model.centre, model.reach, scales)
        )
        self._cost = stack.c + times(stack.C, self._u)
        # Changes of y and of the cost's slope, in equilibrated units, over one unit of length.
        unit, base = np.maximum(self._scales, self._reach), self._base
        self._zoom = (self._reach / unit).max(axis=1, initial=1e-9)[:, None]
        moved = _largest(times(abs(stack.A), unit) * base.rows)
        tilted = _largest(times(abs(stack.C), unit) * base.columns)
        self._size = positive(
            np.maximum.reduce(
                [moved, _largest(optima.y / base.columns), 0 * moved + base.size[:, None]]
            )
        )
        self._slope = positive(
            np.maximum.reduce([tilted, _largest(self._cost * base.columns), base.bend * self._size])
        )

    def upper(self) -> Pieces:
        stack, y, program = self._stack, self._optima.y, self._model.program
        size = self._size * self._base.columns
        e = self._columns(
            "e", np.ones(y.shape, bool), stack.lower - y, stack.upper - y, size * self._zoom
        )
        activity = times(stack.A, self._u) + times(stack.B, y)
        change, equal = self._of_step(stack.A) + applied(stack.B, e), stack.lo == stack.hi
        for name, add, sign, side, wanted in (
            ("equal", program.zero, 1.0, stack.hi, equal),
            ("high", program.nonpositive, 1.0, stack.hi, ~equal),
            ("low", program.nonpositive, -1.0, stack.lo, ~equal),
        ):
            at = np.flatnonzero(widened(wanted & np.isfinite(side), activity.shape))
            body = (change.take(at) + (activity - side).ravel()[at]) * sign
            add(self._model.key(self._key + name), body, self._labels(activity.shape[1])[at])
        bent, tilt = times(stack.R, y), self._of_step(stack.C)
        value = (self._cost * y).sum(axis=1) + (bent**2).sum(axis=1) / 2
        slopes = self._cost + times(transposed(stack.R), bent)
        linear = self._by_block(Affine.of(e.ravel(), slopes.ravel()) + tilt * y.ravel()) + value
        squares = [applied(stack.R, e) * 0.5**0.5]
        if stack.moves_cost:
            balance = (np.sqrt(self._slope / self._size) / self._base.columns).ravel()
            squares.append((Affine.of(e.ravel(), balance) + tilt * (1 / balance)) * 0.5)
        return Pieces(linear, squares)

    def lower(self, gamma: Vector) -> Pieces:
        """Without the tangent `f + G'd`."""
        stack, optima, base, count = self._stack, self._optima, self._base, self._count
        grip = self._zoom * self._slope
        if gamma.any():  # the envelope's multipliers move by about d / gamma
            grip = np.minimum(
                self._slope, np.maximum(grip, self._zoom / (self._size * positive(gamma)[:, None]))
            )
        rows, room = self._multipliers(
            "row", optima.mu, optima.activity, stack.lo, stack.hi, grip * base.rows
        )
        bounds, more = self._multipliers(
            "bound", optima.nu, optima.y, stack.lower, stack.upper, grip / base.columns
        )
        free = np.ones((count, stack.shape[3]), bool)
        w = self._columns("w", free, -np.inf, np.inf, grip / (base.bend**0.5 or 1.0))
        stationary = applied(transposed(stack.R), w) + self._of_step(stack.C) + bounds
        stationary = stationary + self._through(transposed(stack.B), rows)
        self._model.program.zero(
            self._model.key(self._key + "dual"), stationary, self._labels(stack.shape[1])
        )
        squares = [Affine.of(w.ravel(), 0.5**0.5)]
        if stack.moves_rows:
            smoothed = (gamma > 0)[:, None]
            unit = np.where(smoothed, self._scales, np.maximum(self._scales, self._reach))
            give = np.where(smoothed, gamma[:, None], 1 / (self._slope * self._size))
            factor = (np.where(smoothed, 0.5**0.5, 0.5) / (unit * np.sqrt(give))).ravel()
            step = self._model.above(Affine.of(self._slots.ravel(), 1.0, -self._u.ravel()))
            push = self._through(transposed(stack.A), rows) * (give * unit**2).ravel()
            squares.append((step - push) * factor)
        return Pieces(room + more, squares)

    def _multipliers(
        self, name: str, dual: Any, activity: Any, low: Any, high: Any, scale: Any
    ) -> tuple[Affine, Affine]:
        """The change of each signed multiplier, and each block's `s'v`."""
        equal = widened(low == high, dual.shape)
        change = Affine.constants(np.zeros(dual.size))
        room = Affine.constants(np.zeros(self._count))
        for sign, side, wanted in (
            (1.0, high, np.isfinite(high)),
            (-1.0, low, np.isfinite(low) & ~equal),
        ):
            if not wanted.any():
                continue
            wanted = widened(wanted, dual.shape)
            floor = np.where(equal, -np.inf, -np.maximum(sign * dual, 0.0))
            v, at = (
                self._columns(f"{name}{sign}", wanted, floor, np.inf, scale)[wanted],
                np.flatnonzero(wanted),
            )
            slack = np.where(equal, 0.0, np.minimum(sign * (activity - side), 0.0))[wanted]
            change = change + Affine.of(v, sign).gathered(at, dual.size)
            room = room + Affine.of(v, slack).gathered(at // max(dual.shape[1], 1), self._count)
        return change, room

    def _through(self, matrix: Any, vectors: Affine) -> Affine:
        """Each block's matrix times that block's functions."""
        width = matrix.shape[-1]
        return vectors.through(applied(matrix, np.arange(len(vectors)).reshape(self._count, width)))

    def _of_step(self, matrix: Any) -> Affine:
        return self._model.above(applied(matrix, self._slots) - times(matrix, self._u).ravel())

    def _by_block(self, functions: Affine) -> Affine:
        owners = np.repeat(np.arange(self._count), len(functions) // self._count)
        return functions.gathered(owners, self._count)

    def _labels(self, width: int) -> Indices:
        return (self._ids[:, None] * width + np.arange(width)).ravel()

    def _columns(self, name: str, wanted: Any, lower: Any, upper: Any, scale: Any) -> Indices:
        lower, upper, scale = (widened(a, wanted.shape)[wanted] for a in (lower, upper, scale))
        ids, columns = (
            self._labels(wanted.shape[1])[wanted.ravel()],
            np.zeros(wanted.shape, np.intp),
        )
        key = self._model.key(self._key + name)
        columns[wanted] = self._model.program.add_columns(key, ids, lower, upper, 0.0, scale)
        return columns


def _largest(by_block: Any) -> Any:
    return np.abs(by_block).max(axis=1, initial=0.0)[:, None]
