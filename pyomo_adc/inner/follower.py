"""An exposed LP or QP, in the slots of the outer problem."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector
from pyomo_adc.graph.form import Form
from pyomo_adc.graph.response import Duals, Multipliers, Obstacle, Response
from pyomo_adc.inner.conditions import Blocks
from pyomo_adc.inner.matrices import Matrix, one
from pyomo_adc.inner.shard import QuadraticShard
from pyomo_adc.inner.stack import Stack
from pyomo_adc.inner.ties import TIED, is_step, longest_step
from pyomo_adc.watch import Watch


@dataclass
class Follower(Response):
    """The one block of `stack`, whose variables belong to the outer problem too.

    Each `Affine` here is a function of the outer slots, and is named as in `Blocks`.
    """

    stack: Stack
    slots: Indices  # of the user's variables, which are the stack's less `shift @ inputs`
    shift: Matrix | None
    value: Form  # the node of its minimum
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
    def blocks(self) -> Blocks:
        return Blocks(self.stack, self.stack.inputs)

    @cached_property
    def y(self) -> Affine:
        """The stack's variables: the user's, plus `shift @ u`."""
        own = Affine.of(self.slots)
        return own if self.shift is None else own + Affine.matrix(self.shift, self.stack.inputs[0])

    @cached_property
    def limits(self) -> Affine:
        return self.blocks.limits(self.y)

    @cached_property
    def roots(self) -> Affine:
        return self.blocks.roots(self.y)

    @cached_property
    def gradient(self) -> Affine:
        return self.blocks.gradient(self.roots)

    def gap_factors(self, multipliers: Multipliers) -> tuple[Affine, Affine]:
        """Two vectors whose inner product is the duality gap."""
        left = Affine.stack([self.gradient, multipliers.signed])
        return left, Affine.stack([self.y, self.blocks.rooms(multipliers)])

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
        low, high = self.blocks.sides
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
        low, high = self.blocks.sides
        count = len(low) - len(slopes)
        places = np.arange(len(slopes))
        gradient = self.gradient(values)
        allowance = TIED * np.abs(gradient) @ np.abs(self.y(values))
        excess = Affine.matrix(gradient[None], places, -allowance)
        normals = self.blocks.normals
        rows = Affine.stack([-normals + room[0], normals - room[1]])
        is_inequality = np.tile((np.arange(len(low)) < count) & (low != high), 2)
        rows = rows.take(np.flatnonzero(is_inequality & np.isfinite(rows.constant)))
        equal = normals.take(np.flatnonzero((low == high)[:count]))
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
        balances = self.blocks.weighted_normals(Affine.of(np.arange(len(present))))
        step = longest_step(own, (lower, upper), balances, Affine.stack([]))
        if not is_step(step, own, present):
            return False
        self.multipliers.fill(values, present + step)
        return True

    @cached_property
    def _shard(self) -> QuadraticShard:
        return QuadraticShard.of(self.stack)
