"""How far a block's optimum and multipliers move when each input moves by its radius.

In equilibrated units the variables of one connected component move about as far as its sides do,
and its multipliers as far as its costs do. Curvature turns each of these into the other.
These sizes only make a subproblem accurate: its models are valid with any.
"""

from __future__ import annotations

import numpy as np

from pyomo_adc.convex.affine import Vector
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.inner.matrices import beside, times, transposed
from pyomo_adc.inner.results import Optima
from pyomo_adc.inner.scaling import Components, Scaling
from pyomo_adc.inner.stack import Stack

OUTLIER = 1e3  # times its component's: a price or a slack so large that its partner hardly moves


class Movement:
    """Estimates of those moves, in the user's units. Zero means that a quantity does not move.

    Arrays have a row for each block, with the variables first and any rows after them.
    """

    def __init__(
        self, stack: Stack, scaling: Scaling, components: Components, optima: Optima, radii: Vector
    ) -> None:
        count = stack.count
        self._stack = stack
        self._largest = components.largest
        self._rows = scaling.rows
        self._units = beside(count, scaling.columns, 1 / scaling.rows)
        self._no_variables = np.zeros((1, stack.shape[1]))
        no_rows = np.zeros((1, stack.shape[2]))
        self._solved = np.isfinite(optima.value)[:, None]
        point = beside(count, optima.y, optima.activity)
        self._above = (beside(count, stack.upper, stack.hi) - point) / self._units
        self._below = (point - beside(count, stack.lower, stack.lo)) / self._units
        self._dual = np.abs(beside(count, optima.nu, optima.mu)) * self._units
        shifts = beside(count, self._no_variables, times(abs(stack.A), radii) * scaling.rows)
        violations = np.where(self._solved, 0.0, -np.minimum(self._above, self._below))
        #: By component: how far its sides move, how far its costs move, and its curvature.
        self._shift = self._largest(np.maximum(shifts, violations))
        tilts = beside(count, times(abs(stack.C), radii) * scaling.columns, no_rows)
        self._tilt = self._largest(tilts)
        self._curvature = self._largest(beside(count, scaling.curvature, no_rows))
        slacks = np.minimum(self._above, self._below)
        slacks = np.where(slacks > 0, slacks, np.maximum(self._above, self._below))
        sizes = beside(count, np.abs(optima.y) / scaling.columns, no_rows)
        #: The lengths and the prices that each component has at this optimum.
        self._length = np.maximum(self._largest(sizes), components.least_positive(slacks))
        costs = np.abs(stack.c + times(stack.C, optima.inputs)) * scaling.columns
        prices = beside(count, costs * (optima.nu == 0), np.abs(optima.mu) / scaling.rows)
        self._price = np.maximum(self._largest(prices), components.least_positive(self._dual))

    def lengths(self) -> Vector:
        """How far each variable moves: as far as its sides, or by `tilt / curvature` within its
        present size. It is zero where no side moves, since the optimum at the centre stays
        feasible."""
        newton = self._tilt / _as_divisor(self._curvature)
        response = np.minimum(newton, np.maximum(self._length, self._shift))
        sizes = np.where(self._shift > 0, np.maximum(self._shift, response), 0.0)
        sizes = np.where(self._solved, sizes, positive(np.maximum(sizes, self._length)))
        sizes = sizes * _share(self._dual, np.maximum(self._price, self._tilt))
        return (sizes * self._units)[:, : self._stack.shape[1]]

    def balance(self) -> Vector:
        """For each variable, the change of its cost per change of its value. It is zero if either
        does not change."""
        ratio = np.maximum(self._tilt / positive(self._shift), self._curvature)
        ratio = ratio * (self._tilt > 0) * ((self._shift > 0) | ~self._solved)
        return (ratio / self._units**2)[:, : self._stack.shape[1]]

    def slopes(self, stiffness: Vector) -> Vector:
        """How far each multiplier moves: by `max(tilt, curvature * shift)`, or by more in an
        envelope. `stiffness` is the envelope's `1 / (gamma scale^2)`, or zero without one."""
        sizes = np.maximum(self._tilt, self._curvature * self._shift)
        if stiffness.any():  # `A'mu` moves by `stiffness * radius`, until it meets the prices
            A = self._stack.A
            give = times(A * A, np.where(stiffness > 0, 1 / positive(stiffness), 0.0))
            gives = beside(len(sizes), self._no_variables, give * self._rows**2)
            gives = self._largest(gives)
            envelope = self._shift / _as_divisor(gives)
            most = np.where(self._price, self._price, np.inf)
            sizes = np.maximum(sizes, np.minimum(envelope, most))
        return np.where(self._solved, sizes, positive(sizes)) / self._units

    def shares(self) -> tuple[Vector, Vector]:
        """The fraction of `slopes` by which the multiplier of each upper side moves, and that of
        each lower side. It is below 1 only for a side that is very far away."""
        length = np.maximum(self._length, self._shift)
        return _share(self._above, length), _share(self._below, length)

    def roots(self, slopes: Vector) -> Vector:
        """How far each entry of `Ry` moves when the gradient moves by `slopes`."""
        lengths = (slopes * self._units**2 / _as_divisor(self._curvature))[
            :, : self._stack.shape[1]
        ]
        return times(abs(self._stack.R), lengths)

    def through_rows(self, sizes: Vector) -> Vector:
        """How far each entry of `A'mu` moves when the rows' multipliers move by `sizes`."""
        return times(transposed(abs(self._stack.A)), sizes)


def _as_divisor(sizes: Vector) -> Vector:
    """`sizes` with infinity for each zero, so that a quotient by it is zero there."""
    return np.where(sizes > 0, sizes, np.inf)


def _share(sizes: Vector, usual: Vector) -> Vector:
    """`min(1, OUTLIER * usual / sizes)`, or 1 where `usual` is zero."""
    limit = OUTLIER * usual
    return np.where((sizes > limit) & (limit > 0), limit / positive(sizes), 1.0)
