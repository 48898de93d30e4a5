"""An inner problem as formulas."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_adc.convex.affine import Vector
from pyomo_adc.graph.form import Form
from pyomo_adc.graph.formula import Formula
from pyomo_adc.nonlinear.quadratic import QuadraticOracle, polynomial


def by_inner_slot(y: Vector) -> dict[int, float]:
    """`{~j: y[j]}`: the inner variables' values, under the slots that formulas give them."""
    return {~at: entry for at, entry in enumerate(y.tolist())}


class Limit(NamedTuple):
    """The inner constraint `body <= 0`, or `body == 0`. A cost is kept as one too, for its name."""

    body: Formula
    name: object
    is_equality: bool = False
    kink: int | None = None  # the slot of the kink that it bounds from below
    leeway: float = 0.0  # as in `Problem`, from the outer variables that were read as numbers


@dataclass
class Parametric:
    """Minimise `cost` within the limits and bounds. In a formula, slot `~j` is the variable `j`,
    and any other slot is the outer problem's.

    The last variables may stand for kinks, which `kinks` gives as formulas of the earlier ones.
    """

    name: object
    cost: Limit
    limits: list[Limit]
    lower: Vector
    upper: Vector
    kinks: list[Formula] = field(default_factory=list)
    floors: list[float] = field(default_factory=list)  # of the kinks; their limits imply them
    is_assumed: bool = False  # whether its convexity rests on the user's word, and not on a proof

    @cached_property
    def oracle(self) -> QuadraticOracle:
        """Its solver at those inputs at which it is an LP or a QP."""
        formulas = [part.body for part in (self.cost, *self.limits)]
        equal = [limit.is_equality for limit in self.limits]
        return QuadraticOracle(self.name, formulas, equal, (self.lower, self.upper))

    @cached_property
    def inputs(self) -> list[int]:
        """The outer slots that the cost or a limit depends on, in order."""
        parts = (self.cost, *self.limits)
        return sorted({slot for part in parts for slot in part.body.slots if slot >= 0})

    @property
    def moves_limits(self) -> bool:
        """Whether an input appears in a limit, so that the feasible set depends on the inputs."""
        return any(slot >= 0 for limit in self.limits for slot in limit.body.slots)

    @property
    def sides(self) -> tuple[Vector, Vector]:
        """The lower and the upper sides of the limits' bodies, and then of the variables."""
        floors = [0.0 if limit.is_equality else -np.inf for limit in self.limits]
        return np.append(floors, self.lower), np.append(np.zeros(len(floors)), self.upper)

    @property
    def first_kink(self) -> int:
        """The number of variables before those that stand for kinks."""
        return len(self.lower) - len(self.kinks)

    @property
    def implied_lower(self) -> Vector:
        """The lower bounds, with the `floors` for the variables that stand for kinks."""
        return np.append(self.lower[: self.first_kink], self.floors)

    def inputs_at(self, values: Vector) -> dict[int, float]:
        """The inputs' entries of the outer problem's `values`, by slot."""
        return {slot: float(values[slot]) for slot in self.inputs}

    def split_limits(self) -> tuple[list[Form], list[bool], list[Limit]]:
        """The limits that are affine in all slots, which of them are equalities, and the others."""
        rows, equal, curved = [], [], []
        for limit in self.limits:
            form = polynomial(limit.body)
            if form is None or form.products:
                curved.append(limit)
            else:
                rows.append(form)
                equal.append(limit.is_equality)
        return rows, equal, curved

    def kinks_in(self, part: Limit) -> list[int]:
        """The slots of the kinks that the cost or a limit must rise with."""
        first = self.first_kink
        return [slot for slot in part.body.slots if ~slot >= first and slot != part.kink]

    @property
    def curved_parts(self) -> list[Limit]:
        """The cost and the limits, but for those that are plainly linear and free of kinks."""
        parts = (self.cost, *self.limits)
        return [part for part in parts if not part.body.is_linear_in_inner or self.kinks_in(part)]
