"""Variables of the outer problem that hold an inner problem's solution."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from pyomo_adc.budget import INNER
from pyomo_adc.convex.affine import Affine, Indices, Vector
from pyomo_adc.watch import Watch

TIED = 1e-9  # of a cost's or a limit's parts: a difference that a solver's error explains


class Obstacle(NamedTuple):
    """An inner problem that has no optimum at some inputs."""

    name: str
    fault: str  # "infeasible" or "unbounded"
    rows: tuple[int, ...] = ()  # the positions of its rows that conflict
    detail: str = ""  # or else that conflict in words


class Response(ABC):
    """Some variables of the outer problem that must hold the solution of one inner problem."""

    slots: Indices  # of its variables
    is_quadratic = False  # whether it is an LP or a QP with fixed matrices
    is_exposed: bool  # whether the user's model has its variables
    work = INNER  # of one solve, in the unit of `Budget`
    #: Set if its optimality conditions are rows of the outer problem.
    multipliers: Multipliers | None = None

    @property
    def optimality(self) -> Optimality | None:
        """Of a follower, if its cost and its limits have derivatives."""
        return None

    @property
    @abstractmethod
    def name(self) -> object:
        """The inner problem's name, for messages."""

    @property
    def is_relaxed(self) -> bool:
        """Whether the rows ask only that the variables be feasible for the inner problem. The
        values of the outer problem are then true only after `fill`."""
        return False

    @property
    def has_hidden(self) -> bool:
        """Whether some of its variables, multipliers included, are not in the user's model."""
        return True

    def is_refuted(self, values: Vector, sizes: Vector, watch: Watch) -> bool:
        """Whether its variables are clearly not optimal, although they meet its rows. `sizes` has
        the scale of each slot."""
        return False

    def note_optimum(self, values: Vector) -> None:
        """Take note that `values` hold a checked optimum, so that it need not be sought again."""
        return None

    @abstractmethod
    def fill(self, values: Vector, watch: Watch) -> bool:
        """Solve at the inputs in `values`, and write the solution there. False if there is none."""

    def fill_worst(self, values: Vector, slopes: Vector, watch: Watch) -> bool:
        """Replace the solution in `values` by the one with the largest `slopes @ values`. False if
        no solution has more than the present one. The ties of an LP or a QP are found without
        it."""
        return False

    def restore(self, values: Vector, given: Vector) -> None:
        """Put its variables, and its multipliers with their duals, back as they are in `given`."""
        values[self.slots] = given[self.slots]
        if self.multipliers is not None:
            self.multipliers.fill(values, self.multipliers.functions(given))

    @abstractmethod
    def obstacle(self, values: Vector, watch: Watch) -> Obstacle | None:
        """Why the inner problem has no solution at the inputs in `values`; None if it has one."""


class Optimality(NamedTuple):
    """What makes a follower's variables optimal, as functions of the outer slots."""

    inputs: Indices  # the slots that it reads
    slots: Indices  # of its variables
    gradient: Affine  # by those
    is_of_lagrangian: bool  # whether that holds the multipliers, or is only the cost's
    limits: Affine  # its constraints, and then its variables
    sides: tuple[Vector, Vector]


class Duals(NamedTuple):
    """The variables that `adc.dual` gave."""

    slots: Indices
    weights: Affine  # each one's function of the inner problem's multipliers


class Multipliers(NamedTuple):
    """An inner problem's multipliers, positive at an upper side, as functions of new variables: the
    *prices*. Each entry of `functions` is one price."""

    functions: Affine
    sides: Vector  # by price, as is the next
    floors: Vector  # its lower bound, which is minus infinity for an equality
    duals: Duals | None = None

    @property
    def signed(self) -> Affine:
        """What each price adds to its multiplier."""
        return Affine.of(self.functions.columns, self.functions.values)

    def pairs(self, limits: Affine) -> tuple[Affine, Affine]:
        """The price and the slack of each inequality. At an optimum one of them is zero."""
        at = np.flatnonzero(self.floors == 0)
        entries = self.functions.entries(at)
        slacks = (limits.take(entries.rows) - self.sides[at]) * -np.sign(entries.values)
        return Affine.of(entries.columns), slacks

    def fill(self, values: Vector, multipliers: Vector) -> None:
        """Write into `values` the variables that give these multipliers, and the user's duals."""
        entries = self.functions
        values[entries.columns] = np.maximum(
            multipliers[entries.rows] / entries.values, self.floors
        )
        if self.duals is not None:
            values[self.duals.slots] = self.duals.weights(multipliers)
