"""The one convex model behind every side of VaR and CVaR.

With `v = sign * loss`, and some probability `dropped` from each scenario's `p`, it is the mean of
the worst `width` of what is left:

    min_t  t + sum_s (p_s - dropped_s) max(v_s - t, 0) / width

or the largest remaining `v_s` if the width is zero. The paper's difference of two CVaRs, with one
of them linearised, is that plus `sum_s dropped_s max(t - v_s, 0) / width`.

Only scenarios near the threshold `t` get rows. Those far above it enter as one linear term, those
far below not at all, and `refine` finds the ones for which that was wrong.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_adc.convex.affine import NO_INDICES, NO_VALUES, Affine, Indices, Vector
from pyomo_adc.convex.solution import Solution
from pyomo_adc.families.risk.scenarios import Losses
from pyomo_adc.graph.surrogate import Surrogate


@dataclass(eq=False)
class Window:
    sign: float
    dropped: Indices
    masses: Vector  # dropped from each of them
    width: float
    paper: bool = False
    threshold: float | None = None  # if given, `t` is not chosen but fixed there

    @staticmethod
    def without(losses: Losses, sign: float, dropped: Indices, width: float) -> Window:
        masses = losses.scenarios.probabilities[dropped]
        return Window(sign, dropped, masses, min(width, 1 - masses.sum()))

    @staticmethod
    def ramp(losses: Losses, sign: float, threshold: float, width: float) -> Window:
        """From `threshold` on, for `sign * loss`. The scenarios past its end are dropped."""
        dropped = np.flatnonzero(sign * losses.values > threshold + width)
        masses = losses.scenarios.probabilities[dropped]
        return Window(sign, dropped, masses, width, threshold=threshold)

    def kept(self, losses: Losses) -> Vector:
        kept = losses.scenarios.probabilities.copy()
        kept[self.dropped] -= self.masses
        kept[kept < losses.scenarios.slack / 10] = 0.0
        return kept

    def value(self, centre: Losses, new: Losses) -> float:
        """The model that is centred at `centre`, at `new`."""
        kept = self.kept(centre)
        order = np.arange(centre.scenarios.count)
        frozen = new.pieces[centre.active(order)] * self.sign
        rising, falling = (new.values, frozen) if self.sign > 0 else (frozen, -new.values)
        if not self.width:
            return float(rising[kept > 0].max())
        # Both sums are convex and piecewise linear in t, so the minimum is at a weighted quantile.
        masses = self.masses * self.paper
        knots = np.r_[rising, falling[self.dropped]]
        weights = np.r_[kept, masses]
        order = np.argsort(-knots)
        at = np.searchsorted(np.cumsum(weights[order]), self.width + masses.sum() - 1e-13)
        t = knots[order[min(int(at), len(order) - 1)]]
        excess = kept @ np.maximum(rising - t, 0) + masses @ np.maximum(
            t - falling[self.dropped], 0
        )
        return float(t + excess / self.width)


class Rows:
    """A window's rows at one centre. They grow until the solution needs no more."""

    def __init__(self, window: Window, losses: Losses, everything: bool, known: Indices) -> None:
        """`known` are scenarios that mattered in earlier steps."""
        self.window = window
        self.losses = losses
        scenarios = losses.scenarios
        self._kept = window.kept(losses)
        self._batch = 5 + min(len(scenarios.slots), 200) + int(scenarios.count**0.5) // 3
        batch = scenarios.count if everything else self._batch
        beyond = window.width
        if window.threshold is not None:
            beyond = self._kept[window.sign * losses.values > window.threshold].sum()
        mass = window.masses.sum() + beyond
        order, _ = losses.worst(window.sign, mass, batch + len(window.dropped))
        order = order[self._kept[order] > 0]
        at = min(int(np.searchsorted(np.cumsum(self._kept[order]), beyond)), len(order) - 1)
        self._threshold = window.sign * losses.values[order[at]]
        if window.threshold is not None:
            self._threshold = window.threshold
        self._near, self._above = np.zeros((2, scenarios.count), dtype=bool)
        self._above[order[: max(at - batch, 0)]] = True
        self._promote(
            np.concatenate([order[max(at - batch, 0) : at + batch], known[self._kept[known] > 0]])
        )
        self.binding = NO_INDICES
        self.prices = NO_VALUES

    def write(self, model: Surrogate, key: str, bound: Affine, radius: float) -> None:
        """`model <= bound`, for the one function `bound`."""
        window = self.window
        program = model.program
        sign = self.window.sign
        self.model = model
        near = np.flatnonzero(self._near)
        pieces, places = self._pieces(near, sign)
        level = bound
        if window.threshold is not None:
            level = Affine.constants(window.threshold)
        elif window.width:
            level = Affine.of(
                program.add_columns(key + "t", 1, centre=self._threshold, scale=radius)
            )
        self._level = level
        self._owners = near[places]
        body = model.above(self.losses.scenarios.functions(pieces) * sign) - _repeated(
            level, len(pieces)
        )
        if not window.width:
            self._block = program.nonpositive(key, body, pieces)
            return
        gap = np.maximum(sign * self.losses.values[near] - self._threshold, 0.0)
        excess = program.add_columns(key + "u", near, 0.0, centre=gap, scale=radius)
        self._block = program.nonpositive(key, body - Affine.of(excess[places]), pieces)
        above = np.flatnonzero(self._above)
        total = Affine.of(excess, self._kept[near]).total() + level * (
            window.width - self._kept[above].sum()
        )
        if len(above):
            far = self.losses.scenarios.weighted(self.losses.active(above), self._kept[above])
            total = total + model.above(far * sign)
        if window.paper:
            total = total + self._shortfall(model, key, level, radius)
        program.nonpositive(key + "mean", total * (1 / window.width) - bound)

    def refine(self, solution: Solution, new: Losses | None) -> bool:
        """Give rows to the scenarios that need them. True if there were any."""
        sign = self.window.sign
        left_out = ~self._near & (self._kept > 0)
        if new is None:
            order = np.argsort(np.abs(sign * self.losses.values - self._threshold))
            self._promote(order[left_out[order]][: 3 * self._near.sum()])
            return bool(left_out.any())
        level = self._level(solution.point)[0]
        error = np.where(left_out, sign * new.values - level, 0.0)
        above = np.flatnonzero(self._above)
        error[above] = (
            np.maximum(error[above], 0.0) + level - sign * new.pieces[self.losses.active(above)]
        )
        size = abs(level) + np.abs(new.values[self._owners]).max()
        wrong = np.flatnonzero(error > 1e-11 * size)
        most = max(self._batch, int(self._near.sum()) // 2)
        if len(wrong) > most:
            wrong = wrong[np.argpartition(-error[wrong], most)[:most]]
        self._promote(wrong)
        prices = solution.multiplier(self._block)
        self.binding = self._owners[prices > 0]
        self.prices = prices[prices > 0]
        if not solution.multipliers:
            self.binding = self._owners[
                np.abs(sign * new.values[self._owners] - level) <= 1e-7 * size
            ]
            self.prices = np.ones(len(self.binding))
        kept = self.prices > 1e-6 * self.prices.max(initial=0.0)
        self.binding = self.binding[kept]
        self.prices = self.prices[kept]
        return bool(len(wrong))

    def _promote(self, scenarios: Indices) -> None:
        self._near[scenarios] = True
        self._above[scenarios] = False

    def _pieces(self, scenarios: Indices, sign: float) -> tuple[Indices, Indices]:
        """A maximum is above all its pieces; its negative is bounded by the active one alone."""
        if sign > 0:
            return self.losses.scenarios.pieces_of(scenarios)
        return self.losses.active(scenarios), np.arange(len(scenarios))

    def _shortfall(self, model: Surrogate, key: str, level: Affine, radius: float) -> Affine:
        window = self.window
        pieces, places = self._pieces(window.dropped, -window.sign)
        short = model.program.add_columns(key + "s", window.dropped, 0.0, scale=radius)
        body = model.above(self.losses.scenarios.functions(pieces) * -window.sign)
        body = body + _repeated(level, len(pieces)) - Affine.of(short[places])
        model.program.nonpositive(key + "dropped", body, pieces)
        return Affine.of(short, window.masses).total()


def _repeated(function: Affine, count: int) -> Affine:
    return function.take(np.zeros(count, dtype=np.intp))
