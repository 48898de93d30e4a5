"""An inner problem as formulas, and the test of its convexity."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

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
DENT = 1e-9  # of a derivative's parts: less is rounding


class Limit(NamedTuple):
    """`body <= 0`, or `== 0`."""

    body: Formula
    name: Any
    is_equality: bool = False
    kink: int | None = None  # the slot of the kink that it bounds from below


@dataclass
class Parametric:
    """Minimise `cost` within the limits and bounds. In a formula, slot `~j` is the variable `j`,
    and any other slot is the outer problem's.

    The last variables may stand for kinks, which `kinks` gives as formulas of the earlier ones.
    """

    name: Any
    cost: Limit
    limits: list[Limit]
    lower: Vector
    upper: Vector
    kinks: list[Formula] = field(default_factory=list)
    floors: list[float] = field(default_factory=list)  # of the kinks; their limits imply them

    @property
    def inputs(self) -> list[int]:
        parts = (self.cost, *self.limits)
        return sorted({slot for part in parts for slot in part.body.slots if slot >= 0})

    @property
    def implied_lower(self) -> Vector:
        return np.append(self.lower[: len(self.lower) - len(self.kinks)], self.floors)

    def examine(self, ranges: Vector) -> None:
        """Refuse it unless it is convex at some seeded points. `ranges` bound the inputs."""
        own = len(self.lower) - len(self.kinks)
        lower = np.append(ranges[:, 0], self.lower[:own])
        upper = np.append(ranges[:, 1], self.upper[:own])
        slots = [*self.inputs, *(~np.arange(own)).tolist()]
        with np.errstate(all="ignore"):
            for point in _points(lower, upper):
                values = dict(zip(slots, point.tolist(), strict=True))
                for at, kink in enumerate(self.kinks):
                    values[~(own + at)] = kink.value(np.array([values[s] for s in kink.slots]))
                self.examine_at(values)

    def examine_at(self, values: dict[int, float]) -> None:
        own = len(self.lower) - len(self.kinks)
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
            is_dented = (by_kinks < -DENT * np.abs(gradient).max(initial=0.0)).any()
            if is_dented or bends_down(sparse.coo_array(hessian)):
                raise self._refusal(part)

    def _refusal(self, part: Limit) -> ModelError:
        fault = f"its constraint '{part.name}' does not describe a convex set"
        if part is self.cost:
            fault = (
                f"its objective '{part.name}' must be convex in the inner variables if minimised, "
                "and concave if maximised"
            )
        depends = any(slot >= 0 for slot in part.body.slots)
        return ModelError(
            f"The inner problem '{self.name}' is not convex: {fault}. Change it, or move it to the "
            "outer model." + " If an outer variable's sign decides that, bound it." * depends
        )


def _points(lower: Vector, upper: Vector) -> Iterator[Vector]:
    inside = np.array(probes(lower, upper))
    yield from inside
    low = np.where(np.isfinite(lower), lower, inside.min(axis=0))
    high = np.where(np.isfinite(upper), upper, inside.max(axis=0))
    ends = np.random.default_rng(0).integers(2, size=(CORNERS + 2, len(low)))
    ends[:2] = [[0], [1]]
    yield from low + np.abs(ends - INSIDE) * (high - low)
