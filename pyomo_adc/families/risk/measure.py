"""The data of one term on scenarios, and the windows of scenarios that model VaR and CVaR."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_adc.convex.affine import NO_INDICES, Indices, Vector
from pyomo_adc.families.risk.scenarios import Losses, Scenarios
from pyomo_adc.families.risk.window import Window
from pyomo_adc.graph.sample import Sample

#: A limit on VaR keeps this room, beside the parts of the loss at the limit, so that a count of
#: violations that rounds differently still respects the level.
MARGIN = 5e-14
OWN_MARGIN = 4 * MARGIN  # of one piece's parts, which lack those of a typical scenario
#: Scenarios in a tail or a count. From so many on, a smoothed term is close to the true one.
CROWDED = 200


class Risk(NamedTuple):
    """One term of `Risks`: the VaR of the scenarios' losses at `level`, or their CVaR if it is
    `conditional`."""

    scenarios: Scenarios
    level: float
    conditional: bool
    is_counted: bool = False  # whether it stands for a limit on a probability, which is exact

    @property
    def has_own_margins(self) -> bool:
        """Whether each piece keeps a margin of its own size, in place of one for the term. That
        would lift the idle pieces off zero, against their variables' bounds."""
        return self.is_counted and self.scenarios.is_wide_joint

    def tail(self, sign: float) -> float:
        """The probability that may lie beyond the VaR: above it for a positive `sign`, and
        otherwise below it."""
        return 1 - self.level if sign > 0 else self.level - 2 * self.scenarios.slack

    def band(self, losses: Losses, gamma: float) -> tuple[Indices, Vector]:
        """The scenarios and the weights whose weighted sum of losses is the term's value at
        `gamma`."""
        if self.conditional:
            return losses.band(1.0, 0.0, 1 - self.level)
        return losses.band(1.0, 1 - self.level, gamma)

    def value(self, losses: Losses) -> float:
        """The true value at these losses."""
        if not self.conditional:
            return losses.quantile(1 - self.level)
        scenarios, shares = self.band(losses, 0.0)
        return float(losses.values[scenarios] @ shares)

    def kernel(self, losses: Losses, softness: float) -> tuple[Indices, Vector]:
        """As `band`, for a mean of the quantiles around the VaR. They reach the share `softness` of
        the way to the nearer end of the distribution, and their weights fall to zero there."""
        tail = 1 - self.level
        radius = softness * min(tail, self.level)
        if self.conditional or radius <= self.scenarios.slack:
            return self.band(losses, 0.0)
        order, cumulative = losses.worst(1.0, tail + radius)
        places = np.clip((cumulative - tail) / radius, -1.0, 1.0)
        shares = np.diff(np.sin(places * np.pi / 2), prepend=-1.0) / 2
        return order[shares > 0], shares[shares > 0]

    def window(self, losses: Losses, sign: float, gamma: float) -> Window:
        """The window whose model lies above `sign` times the term at `gamma`, and touches it at
        these `losses`. For CVaR only a positive `sign` has one."""
        if self.conditional:
            return Window.without(losses, sign, NO_INDICES, 1 - self.level)
        if not gamma:
            return Window.without(losses, sign, losses.beyond(sign, self.tail(sign)), 0.0)
        mass = 1 - self.level if sign > 0 else self.level - gamma
        if mass <= self.scenarios.slack:
            return Window.without(losses, sign, NO_INDICES, gamma)
        dropped, shares = losses.band(sign, 0.0, mass)
        return Window(sign, dropped, shares * mass, gamma, paper=True)


class Chance(NamedTuple):
    """One term of `Chances`: `-P(loss <= 0)` over these scenarios."""

    scenarios: Scenarios
    #: The share of a ramp that lies below zero. At 1 it never overstates the probability.
    shift: float = 0.5


@dataclass
class RiskSample(Sample):
    """A sample with the scenarios' losses of each term."""

    losses: list[Losses]
