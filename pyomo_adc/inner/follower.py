"""An exposed LP or QP, in the slots of the outer problem."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Vector
from pyomo_adc.graph.form import Form
from pyomo_adc.graph.response import Duals, Multipliers, Obstacle, Optimality, Response
from pyomo_adc.inner.conditions import Blocks
from pyomo_adc.inner.matrices import Matrix
from pyomo_adc.inner.shard import QuadraticShard
from pyomo_adc.inner.stack import Stack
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
    multipliers: Multipliers | None = None
    rows: range = range(0)  # the outer problem's, that are its own constraints
    kinks: int = 0  # how many of its last variables stand for an abs or a maximum
    is_exposed = True
    is_quadratic = True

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

    @property
    def optimality(self) -> Optimality:
        return Optimality(
            self.stack.inputs[0], self.slots, self.gradient, False, self.limits, self.blocks.sides
        )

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

    @cached_property
    def _shard(self) -> QuadraticShard:
        return QuadraticShard.of(self.stack)
