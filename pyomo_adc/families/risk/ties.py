"""The kinks of terms on scenarios, where those tie with a level or with each other."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Mask
from pyomo_adc.families.risk.extremes import extreme_pieces
from pyomo_adc.families.risk.measure import MARGIN
from pyomo_adc.families.risk.nested import NestedLosses
from pyomo_adc.families.risk.scenarios import Losses
from pyomo_adc.graph import kinks
from pyomo_adc.graph.expansion import Expansion
from pyomo_adc.graph.sample import ROUNDING

MOST_HULLS = 20  # within one another; more hold a good part of the scenarios anyway
MARGINS = 10  # a margin is a share of the parts of a bad scenario, which exceed the typical ones


class Changes:
    """The changes of scenarios' losses, as functions of a local model's columns."""

    def __init__(self, expansion: Expansion, losses: Losses) -> None:
        self._expansion = expansion
        self._losses = losses
        self._scenarios = scenarios = losses.scenarios
        #: A limit's margin moves the pieces of a maximum by this much, however small their own
        #: parts.
        self._shared = MARGINS * MARGIN * scenarios.parts(expansion.values) * scenarios.is_joint

    def near(self, level: float, blur: float = 0.0) -> Indices:
        """The scenarios that tie with a level, which is itself uncertain by `blur`."""
        scenarios = self._scenarios
        blur += self._shared
        gaps = np.abs(self._losses.values - level)
        widest = scenarios.widest_change(self._expansion.blur) + ROUNDING * abs(level)
        candidates = np.flatnonzero(gaps <= 2 * widest + blur)
        return candidates[gaps[candidates] <= self._losses.blur(self._expansion, candidates) + blur]

    def of(self, chosen: Indices) -> Affine:
        """Each scenario's change, as the largest of its tied pieces."""
        if isinstance(self._losses, NestedLosses):
            return self._losses.changes(self._expansion, chosen)
        pieces, places, near = self._near_pieces(chosen)
        gaps = self._losses.pieces[pieces] - self._losses.values[chosen][places]
        changes = self._expansion.of(self._scenarios.functions(pieces[near])) + gaps[near]
        return kinks.maximum(self._expansion.local, changes, places[near], len(chosen))

    def sum(self, chosen: Indices) -> Affine:
        """The change of the probability-weighted sum of many scenarios, of which few are kinked."""
        scenarios = self._scenarios
        if not scenarios.is_flat:
            total = (self.of(chosen) * scenarios.probabilities[chosen]).total()
            return replace(total, constant=np.zeros(1))
        _, places, near = self._near_pieces(chosen)
        kinked = np.bincount(places[near], minlength=len(chosen)) > 1
        plain = self._losses.active(chosen[~kinked])
        weights = scenarios.probabilities[chosen]
        rows = scenarios.matrix[plain]
        slopes = Affine.of(scenarios.slots, rows.T @ weights[~kinked]).total()
        cancelled = abs(rows).T @ weights[~kinked] - np.abs(slopes.values)
        total = self._expansion.of(slopes.with_cancelled(cancelled / 2))
        others = (self.of(chosen[kinked]) * weights[kinked]).total()
        return replace(total + others, constant=np.zeros(1))

    def _near_pieces(self, chosen: Indices) -> tuple[Indices, Indices, Mask]:
        """The pieces of these scenarios, the place of each one's owner in `chosen`, and whether it
        ties with its owner's largest piece."""
        scenarios = self._scenarios
        if not scenarios.is_joint:
            return chosen, np.arange(len(chosen)), np.ones(len(chosen), dtype=bool)
        widest = (
            scenarios.widest_change(self._expansion.blur) + ROUNDING * scenarios.largest_constant
        )
        pieces, places = self._losses.on_top(chosen, 2 * widest + self._shared)
        blur = abs(scenarios.matrix[pieces]) @ self._expansion.blur[scenarios.slots]
        blur += ROUNDING * np.abs(scenarios.constants[pieces])
        gaps = self._losses.values[chosen][places] - self._losses.pieces[pieces]
        on_top = np.zeros(len(chosen))
        on_top[places[gaps == 0]] = blur[gaps == 0]
        return pieces, places, gaps <= blur + on_top[places] + self._shared


class Ties(Changes):
    """The scenarios that tie with the quantile beyond which lies the probability `tail`."""

    def __init__(self, expansion: Expansion, losses: Losses, tail: float) -> None:
        super().__init__(expansion, losses)
        scenarios = losses.scenarios
        pivot = losses.band(1.0, tail, 0.0)[0]
        self._level = losses.values[pivot[0]]
        gaps = losses.values - self._level
        self._tied = self.near(self._level, self._losses.blur(self._expansion, pivot)[0])
        self._above = gaps > 0
        self._above[self._tied] = False
        self._masses = scenarios.probabilities[self._tied]
        #: The part of the tail that falls on the tied scenarios.
        self._left = max(tail - scenarios.probabilities[self._above].sum(), 0.0)

    def quantile(self, margin: float) -> Affine:
        """The change of VaR, which is a quantile of the tied scenarios' changes. If it is their
        maximum, each piece is raised by the share `margin` of its parts."""
        beyond = self._left + self._scenarios.slack
        scenarios = self._scenarios
        tied = self._tied
        if scenarios.is_joint and MOST_HULLS * self._masses.min() > beyond:
            hulls = int(beyond // self._masses.min()) + 1
            if hulls == 1:
                return self._largest(margin)
            tied = np.unique(scenarios.owners[self._outermost(hulls)])
        pieces = self.of(tied) + (self._losses.values[tied] - self._level)
        return kinks.quantile(self._expansion.local, pieces, scenarios.probabilities[tied], beyond)

    def _outermost(self, hulls: int) -> Indices:
        """The tied pieces that can be among the `hulls` largest of their kind. A limit that nothing
        loads ties in every scenario, but few of those lie on its outer hulls."""
        scenarios = self._scenarios
        pieces, _, near = self._near_pieces(self._tied)
        pieces = pieces[near][np.argsort(scenarios.kinds(pieces[near]), kind="stable")]
        kinds = np.split(pieces, 1 + np.flatnonzero(np.diff(scenarios.kinds(pieces))))
        return np.concatenate([extreme_pieces(scenarios, kind, hulls) for kind in kinds])

    def _largest(self, margin: float) -> Affine:
        """The change of the largest piece of all tied scenarios."""
        scenarios = self._scenarios
        pieces = self._outermost(1)
        gaps = self._losses.pieces[pieces] - self._level
        functions = scenarios.functions(pieces)
        gaps += margin * functions.magnitudes(np.abs(self._expansion.values))
        changes = self._expansion.of(functions) + gaps
        return kinks.maximum(
            self._expansion.local, changes, np.zeros(len(pieces), dtype=np.intp), 1
        )

    def tail_sum(self) -> Affine:
        """The change of `tail` times the CVaR, which is `min_t t tail + sum p max(loss - t, 0)`."""
        local = self._expansion.local
        gaps = self._losses.values[self._tied] - self._level
        order = np.argsort(-gaps, kind="stable")
        masses = self._masses[order]
        shares = np.clip(self._left - np.cumsum(masses) + masses, 0.0, masses)
        shares[shares < self._scenarios.slack] = 0.0
        shares = np.where(masses - shares < self._scenarios.slack, masses, shares)
        changes = self.of(self._tied[order])
        total = self.sum(np.flatnonzero(self._above)) + (changes * shares).total()
        count = len(order)
        if count == 1 or not shares.any():  # there is no tie, or it lies outside the tail
            return total
        first = local.width
        level = Affine.of(local.add_columns(1).repeat(count))
        excess = Affine.of(local.add_columns(count), 1.0, np.maximum(gaps[order], 0.0))
        slacks = Affine.stack([excess + level - changes - gaps[order], excess])
        weights = np.append(shares, masses - shares)
        owners = np.zeros(2 * count, dtype=np.intp)
        return total + kinks.least_cost(local, slacks, owners, weights, owners > 0, first)
