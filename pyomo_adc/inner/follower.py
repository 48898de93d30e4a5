"""An exposed LP or QP, in the slots of the outer problem."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector
from pyomo_adc.graph.response import Duals, Multipliers, Obstacle, Response
from pyomo_adc.inner.matrices import Matrix, one
from pyomo_adc.inner.shard import QuadraticShard
from pyomo_adc.inner.stack import Stack
from pyomo_adc.inner.ties import TIED, is_step, longest_step
from pyomo_adc.watch import Watch


@dataclass
class Follower(Response):
    """The one block of `stack`, whose variables belong to the outer problem too.

    Its *limits* are `(Au + By, y)`: its rows and then its variables. Each `Affine` here is a
    function of the outer slots, unless it says otherwise.
    """

    stack: Stack
    slots: Indices  # of the user's variables, which are the stack's less `shift @ inputs`
    shift: Matrix | None
    duals: Duals | None = None
    #: Set if its optimality conditions are rows of the outer problem.
    multipliers: Multipliers | None = None
    rows: range = range(0)  # the outer problem's, that are its own constraints
    kinks: int = 0  # how many of its last variables stand for an abs or a maximum
    is_exposed = True

    @property
    def name(self) -> object:
        return self.stack.names[0]

    @property
    def has_hidden(self) -> bool:
        return self.kinks > 0 or self.multipliers is not None

    @cached_property
    def y(self) -> Affine:
        """The stack's variables: the user's, plus `shift @ u`."""
        own = Affine.of(self.slots)
        return own if self.shift is None else own + self._of_inputs(self.shift)

    @cached_property
    def moves(self) -> Affine:
        """`(Au, 0)`, which is what the inputs add to the limits."""
        nothing = Affine.constants(np.zeros(len(self.slots)))
        return Affine.stack([self._of_inputs(one(self.stack.A, 0)), nothing])

    @cached_property
    def normals(self) -> Affine:
        """`[B; I]`, the limits' gradients. Its columns are positions in `y`, and not slots."""
        places = np.arange(len(self.slots))
        return Affine.stack([Affine.matrix(one(self.stack.B, 0), places), Affine.of(places)])

    @cached_property
    def limits(self) -> Affine:
        """`(Au + By, y)`."""
        return self.moves + self.y.through(self.normals)

    @property
    def sides(self) -> tuple[Vector, Vector]:
        """The lower and the upper sides of the limits."""
        stack = self.stack
        return np.append(stack.lo[0], stack.lower[0]), np.append(stack.hi[0], stack.upper[0])

    @cached_property
    def prices(self) -> Affine:
        """`c + Cu`, the linear coefficients of its cost."""
        return self._of_inputs(one(self.stack.C, 0)) + self.stack.c[0]

    @cached_property
    def roots(self) -> Affine:
        """`Ry`, whose squared norm is twice the quadratic part of its cost."""
        return self.y.through(one(self.stack.R, 0))

    @cached_property
    def gradient(self) -> Affine:
        """`c + Cu + R'Ry`, the gradient of its cost by `y`."""
        return self.prices + self.roots.through(one(self.stack.R, 0).T)

    def weighted_normals(self, multipliers: Affine) -> Affine:
        """`B'mu + nu`, which the limits' `multipliers` add to the Lagrangian's gradient."""
        return multipliers.through(self.normals.to_sparse(len(self.slots)).T)

    def gap_factors(self, multipliers: Affine) -> tuple[Affine, Affine]:
        """Two vectors whose inner product is the duality gap, `gradient'y + m'(side - moves)`.

        Each nonzero of `multipliers` gives one entry of `m`. It belongs to its limit's upper side
        if its coefficient is positive, and otherwise to the lower.
        """
        low, high = self.sides
        limits = multipliers.rows
        sides = np.where(multipliers.values > 0, high[limits], low[limits])
        prices = Affine.of(multipliers.columns, multipliers.values)
        rooms = -self.moves.take(limits) + sides
        return Affine.stack([self.gradient, prices]), Affine.stack([self.y, rooms])

    def fill(self, values: Vector, watch: Watch) -> bool:
        optima, _ = self._shard.at(values, watch.check)
        if not np.isfinite(optima.value[0]):
            return False
        moved = 0.0 if self.shift is None else self.shift @ optima.inputs[0]
        values[self.slots] = optima.y[0] - moved
        if self.multipliers is not None:
            self.multipliers.fill(values, np.append(optima.mu[0], optima.nu[0]))
        return True

    def obstacle(self, values: Vector, watch: Watch) -> Obstacle | None:
        if not self.stack.moves_rows:
            return None
        optima, cuts = self._shard.at(values, watch.check)
        return None if np.isfinite(optima.value[0]) else cuts[0].obstacle

    def fill_worst(self, values: Vector, slopes: Vector, watch: Watch) -> bool:
        """Move to the optimal multipliers and the optimal `y` with the largest `slopes @ values`.
        Returns whether either moved."""
        low, high = self.sides
        levels = self.limits(values)
        room = np.array([np.minimum(low - levels, 0.0), np.maximum(high - levels, 0.0)])
        near = TIED * (self.limits.magnitudes(np.abs(values)) + np.abs(levels).max(initial=0.0))
        has_other_duals = self._fill_worst_duals(values, slopes, np.abs(room) <= near)
        own = slopes[self.slots]
        own[len(own) - self.kinks :] = 0.0  # the user has no such variables, so no ties in them
        if not own.any():
            return has_other_duals
        step = self._step_among_optima(values, own, room)
        if not is_step(step, own, values[self.slots]):
            return has_other_duals
        values[self.slots] += step
        return True

    def _step_among_optima(self, values: Vector, slopes: Vector, room: Vector) -> Vector:
        """Maximise `slopes'd` over the feasible steps `d` with `Rd = 0` and `gradient'd <= 0`.

        Those keep `y` optimal. Each limit may change by between `room[0]` and `room[1]`.
        """
        low, high = self.sides
        count = len(low) - len(slopes)
        places = np.arange(len(slopes))
        gradient = self.gradient(values)
        allowance = TIED * np.abs(gradient) @ np.abs(self.y(values))
        excess = Affine.matrix(gradient[None], places, -allowance)
        rows = Affine.stack([-self.normals + room[0], self.normals - room[1]])
        is_inequality = np.tile((np.arange(len(low)) < count) & (low != high), 2)
        rows = rows.take(np.flatnonzero(is_inequality & np.isfinite(rows.constant)))
        equal = self.normals.take(np.flatnonzero((low == high)[:count]))
        equal = Affine.stack([equal, Affine.matrix(one(self.stack.R, 0), places)])
        bounds = room[0, count:], room[1, count:]
        return longest_step(slopes, bounds, equal, Affine.stack([rows, excess]))

    def _fill_worst_duals(self, values: Vector, slopes: Vector, is_met: Mask) -> bool:
        """Move the multipliers to those with the largest `slopes @ values` that keep `B'mu + nu`
        and have valid signs. Returns whether they moved.

        `is_met[0]` marks the limits that are at their lower sides, and `is_met[1]` at their upper.
        """
        if self.multipliers is None or self.duals is None or not slopes[self.duals.slots].any():
            return False
        present = self.multipliers.functions(values)
        own = self.duals.weights.transposed(slopes[self.duals.slots], len(present))
        lower = np.where(is_met[0], -np.inf, np.minimum(-present, 0.0))
        upper = np.where(is_met[1], np.inf, np.maximum(-present, 0.0))
        balances = self.weighted_normals(Affine.of(np.arange(len(present))))
        step = longest_step(own, (lower, upper), balances, Affine.stack([]))
        if not is_step(step, own, present):
            return False
        self.multipliers.fill(values, present + step)
        return True

    @cached_property
    def _shard(self) -> QuadraticShard:
        return QuadraticShard.of(self.stack)

    def _of_inputs(self, matrix: Matrix) -> Affine:
        """`matrix @ u`."""
        return Affine.matrix(matrix, self.stack.inputs[0])
