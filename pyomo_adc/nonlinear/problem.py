"""An inner problem as formulas, and the test of its convexity."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_adc.convex.affine import Vector
from pyomo_adc.errors import ModelError
from pyomo_adc.graph.atoms.smooth import bends_down
from pyomo_adc.graph.formula import JETS, Formula
from pyomo_adc.graph.jet import Jet
from pyomo_adc.inner.smooth import probes

CORNERS = 6  # random ones, besides the lowest and the highest
INSIDE = 1e-6  # of the box: a corner is moved in by this, since it may be a pole
FALLING = 1e-9  # of a gradient's largest entry: a smaller negative slope is rounding


def by_inner_slot(y: Vector) -> dict[int, float]:
    """`{~j: y[j]}`: the inner variables' values, under the slots that formulas give them."""
    return {~at: entry for at, entry in enumerate(y.tolist())}


class Limit(NamedTuple):
    """The inner constraint `body <= 0`, or `body == 0`. A cost is kept as one too, for its name."""

    body: Formula
    name: object
    is_equality: bool = False
    kink: int | None = None  # the slot of the kink that it bounds from below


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

    @property
    def inputs(self) -> list[int]:
        """The outer slots that the cost or a limit depends on, in order."""
        parts = (self.cost, *self.limits)
        return sorted({slot for part in parts for slot in part.body.slots if slot >= 0})

    @property
    def moves_limits(self) -> bool:
        """Whether an input appears in a limit, so that the feasible set depends on the inputs."""
        return any(slot >= 0 for limit in self.limits for slot in limit.body.slots)

    @property
    def first_kink(self) -> int:
        """The number of variables before those that stand for kinks."""
        return len(self.lower) - len(self.kinks)

    @property
    def implied_lower(self) -> Vector:
        """The lower bounds, with the `floors` for the variables that stand for kinks."""
        return np.append(self.lower[: self.first_kink], self.floors)

    def examine(self, ranges: Vector) -> None:
        """Raise `ModelError` unless the problem is convex at some seeded points. `ranges` has a row
        with the lower and the upper bound of each input."""
        own = self.first_kink
        lower = np.append(ranges[:, 0], self.lower[:own])
        upper = np.append(ranges[:, 1], self.upper[:own])
        slots = [*self.inputs, *(~np.arange(own)).tolist()]
        with np.errstate(all="ignore"):
            for point in _points(lower, upper):
                values = dict(zip(slots, point.tolist(), strict=True))
                for at, kink in enumerate(self.kinks):
                    values[~(own + at)] = kink.value_at(values)
                self.examine_at(values)

    def examine_at(self, values: dict[int, float]) -> None:
        """Raise `ModelError` unless the problem is convex in its variables at these slots' values.

        Each function needs a semidefinite Hessian and must not fall as a kink rises. An equality
        must be linear and free of kinks. A function with no finite value there is skipped.
        """
        own = self.first_kink
        for part in (self.cost, *self.limits):
            slots = [slot for slot in part.body.slots if slot < 0]
            places = {slot: at for at, slot in enumerate(slots)}
            seeds = [
                Jet(values[slot], {places[slot]: 1.0}, {}) if slot < 0 else float(values[slot])
                for slot in part.body.slots
            ]
            value, gradient, hessian = Jet.total(part.body.replay(JETS, seeds)).arrays(len(slots))
            if not np.isfinite(value):
                continue
            by_kinks = gradient[[places[s] for s in slots if ~s >= own and s != part.kink]]
            if part.is_equality and (len(by_kinks) or hessian.data.any()):
                raise ModelError(
                    f"'{part.name}' is a nonlinear equality, so the inner problem '{self.name}' "
                    "is not convex. Make it linear in the inner variables, or an inequality."
                )
            falls_with_kink = (by_kinks < -FALLING * np.abs(gradient).max(initial=0.0)).any()
            if falls_with_kink or bends_down(sparse.coo_array(hessian)):
                raise self._refusal(part)

    def _refusal(self, part: Limit) -> ModelError:
        """The error that says that the cost or limit `part` is not convex."""
        fault = f"its constraint '{part.name}' does not describe a convex set"
        if part is self.cost:
            fault = (
                f"its objective '{part.name}' must be convex in the inner variables if minimised, "
                "and concave if maximised"
            )
        message = (
            f"The inner problem '{self.name}' is not convex: {fault}. Change it, or move it to the "
            "outer model."
        )
        if any(slot >= 0 for slot in part.body.slots):
            message += " If an outer variable's sign decides that, bound it."
        return ModelError(message)


def _points(lower: Vector, upper: Vector) -> Iterator[Vector]:
    """Seeded points inside the box, and then just inside some of its corners."""
    inside = np.array(probes(lower, upper))
    yield from inside
    low = np.where(np.isfinite(lower), lower, inside.min(axis=0))
    high = np.where(np.isfinite(upper), upper, inside.max(axis=0))
    ends = np.random.default_rng(0).integers(2, size=(CORNERS + 2, len(low)))
    ends[:2] = [[0], [1]]
    yield from low + np.abs(ends - INSIDE) * (high - low)
