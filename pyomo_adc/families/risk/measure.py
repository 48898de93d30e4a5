"""One VaR or CVaR term, and the window of scenarios that models it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from pyomo_adc.convex.affine import NO_INDICES, Indices, Vector
from pyomo_adc.families.risk.scenarios import Losses, Scenarios
from pyomo_adc.families.risk.window import Window
from pyomo_adc.graph.sample import Sample

#: A limit on VaR keeps this room, beside the parts of the loss at the limit, so that a count of
#: violations that rounds differently still respects the level.
MARGIN = 5e-14


class Risk(NamedTuple):
    scenarios: Scenarios
    level: float
    conditional: bool

    def tail(self, sign: float) -> float:
        """The probability that may lie beyond the VaR, above it or below it."""
        return 1 - self.level if sign > 0 else self.level - 2 * self.scenarios.slack

    def band(self, losses: Losses, gamma: float) -> tuple[Indices, Vector]:
        if self.conditional:
            return losses.band(1.0, 0.0, 1 - self.level)
        return losses.band(1.0, 1 - self.level, gamma)

    def window(self, losses: Losses, sign: float, gamma: float) -> Window:
        if self.conditional:
            return Window.without(losses, sign, NO_INDICES, 1 - self.level)
        if not gamma:
            return Window.without(losses, sign, losses.beyond(sign, self.tail(sign)), 0.0)
        mass = 1 - self.level if sign > 0 else self.level - gamma
        if mass <= self.scenarios.slack:
            return Window.without(losses, sign, NO_INDICES, gamma)
        dropped, shares = losses.band(sign, 0.0, mass)
        return Window(sign, dropped, shares * mass, gamma, paper=True)


@dataclass
class RiskSample(Sample):
    losses: list[Losses]
