"""An exposed LP or QP, in the slots of the outer problem."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector
from pyomo_adc.graph.response import Duals, Multipliers, Obstacle, Response
from pyomo_adc.inner.matrices import Matrix, one
from pyomo_adc.inner.results import Totals
from pyomo_adc.inner.shard import QuadraticShard
from pyomo_adc.inner.stack import Stack
from pyomo_adc.inner.ties import TIED, is_step, longest_step
from pyomo_adc.watch import Watch


@dataclass
class Follower(Response):
    """Its limits are its rows and then its variables. Its functions are of the outer slots."""

    stack: Stack
    slots: Indices  # of the user's variables, which are the stack's less `shift @ inputs`
    shift: Matrix | None
    duals: Duals | None = None
    #: Set if its optimality conditions are rows of the outer problem.
    multipliers: Multipliers | None = None
    rows: range = range(0)  # the outer problem's, that are its own constraints
    is_exposed = True

    @property
    def name(self) -> Any:
        return self.stack.names[0]

    @cached_property
    def y(self) -> Affine:
        own = Affine.of(self.slots)
        return own if self.shift is None else own + self._of_inputs(self.shift)

    @cached_property
    def moves(self) -> Affine:
        """What the inputs add to each limit."""
        nothing = Affine.constants(np.zeros(len(self.slots)))
        return Affine.stack([self._of_inputs(one(self.stack.A, 0)), nothing])

    @cached_property
    def normals(self) -> Affine:
        """Of the limits, by the positions of its variables."""
        places = np.arange(len(self.slots))
        return Affine.stack([Affine.matrix(one(self.stack.B, 0), places), Affine.of(places)])

    @cached_property
    def limits(self) -> Affine:
        return self.moves + self.y.through(self.normals)

    @property
    def sides(self) -> tuple[Vector, Vector]:
        stack = self.stack
        return np.append(stack.lo[0], stack.lower[0]), np.append(stack.hi[0], stack.upper[0])

    @cached_property
    def prices(self) -> Affine:
        """`c + Cu`."""
        return self._of_inputs(one(self.stack.C, 0)) + self.stack.c[0]

    @cached_property
    def roots(self) -> Affine:
        """`Ry`."""
        return self.y.through(one(self.stack.R, 0))

    @cached_property
    def gradient(self) -> Affine:
        """Of its cost, by its variables."""
        return self.prices + self.roots.through(one(self.stack.R, 0).T)

    def pulls(self, multipliers: Affine) -> Affine:
        """By variable, what the limits add to the Lagrangian's gradient."""
        return multipliers.through(self.normals.to_sparse(len(self.slots)).T)

    def gap_factors(self, multipliers: Affine) -> tuple[Affine, Affine]:
        """Its duality gap is the sum of their products. Each entry of `multipliers` is a price."""
        low, high = self.sides
        limits = multipliers.rows
        sides = np.where(multipliers.values > 0, high[limits], low[limits])
        prices = Affine.of(multipliers.columns, multipliers.values)
        rooms = -self.moves.take(limits) + sides
        return Affine.stack([self.gradient, prices]), Affine.stack([self.y, rooms])

    def fill(self, values: Vector, watch: Watch) -> bool:
        optima = self._solved(values, watch).optima
        assert optima is not None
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
        totals = self._solved(values, watch)
        return None if np.isfinite(totals.values[0]) else totals.cuts[0].obstacle

    def fill_worst(self, values: Vector, slopes: Vector, watch: Watch) -> bool:
        low, high = self.sides
        levels = self.limits(values)
        room = np.array([np.minimum(low - levels, 0.0), np.maximum(high - levels, 0.0)])
        near = TIED * (self.limits.magnitudes(np.abs(values)) + np.abs(levels).max(initial=0.0))
        has_other_duals = self._fill_worst_duals(values, slopes, np.abs(room) <= near)
        own = slopes[self.slots]
        if not own.any():
            return has_other_duals
        count = len(low) - len(own)
        places = np.arange(len(own))
        gradient = self.gradient(values)
        excess = Affine.matrix(
            gradient[None], places, -TIED * np.abs(gradient) @ np.abs(self.y(values))
        )
        rows = Affine.stack([-self.normals + room[0], self.normals - room[1]])
        is_row = np.tile((np.arange(len(low)) < count) & (low != high), 2)
        rows = rows.take(np.flatnonzero(is_row & np.isfinite(rows.constant)))
        equal = self.normals.take(np.flatnonzero((low == high)[:count]))
        equal = Affine.stack([equal, Affine.matrix(one(self.stack.R, 0), places)])
        step = longest_step(
            own, (room[0, count:], room[1, count:]), equal, Affine.stack([rows, excess])
        )
        if not is_step(step, own, values[self.slots]):
            return has_other_duals
        values[self.slots] += step
        return True

    def _fill_worst_duals(self, values: Vector, slopes: Vector, is_met: Mask) -> bool:
        """`is_met` is by side, the lower first, and by limit."""
        if self.multipliers is None or self.duals is None or not slopes[self.duals.slots].any():
            return False
        present = self.multipliers.functions(values)
        own = self.duals.weights.transposed(slopes[self.duals.slots], len(present))
        lower = np.where(is_met[0], -np.inf, np.minimum(-present, 0.0))
        upper = np.where(is_met[1], np.inf, np.maximum(-present, 0.0))
        balances = self.pulls(Affine.of(np.arange(len(present))))
        step = longest_step(own, (lower, upper), balances, Affine.stack([]))
        if not is_step(step, own, present):
            return False
        self.multipliers.fill(values, present + step)
        return True

    def _solved(self, values: Vector, watch: Watch) -> Totals:
        return self._shard(values, np.ones(len(values)), np.zeros(1), True, watch.check)

    @cached_property
    def _shard(self) -> QuadraticShard:
        return QuadraticShard(self.stack, np.zeros(1, dtype=np.intp), np.ones(1))

    def _of_inputs(self, matrix: Matrix) -> Affine:
        return Affine.matrix(matrix, self.stack.inputs[0])
