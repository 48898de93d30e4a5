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

#: A cumulative probability may fall short of its target by this much, through rounding.
SUM_ERROR = 1e-13
#: Of the losses' size: a scenario without a row needs one if the model errs on it by more.
MISSED = 1e-11
#: Of the same: where a solver gives no multipliers, a scenario this near the threshold is binding.
AT_THRESHOLD = 1e-7
#: Of the largest multiplier: a smaller one is what an interior-point solver leaves on a slack row.
LEAST_PRICE = 1e-6
#: A batch of rows has one for each variable, as a vertex needs, up to the most; and a few spare.
MOST_VERTEX_ROWS = 200
SPARE_ROWS = 5
#: It has `sqrt(scenarios) / ROOT_DIVISOR` more, since more scenarios lie closer together.
ROOT_DIVISOR = 3
#: An unbounded subproblem gets this many new rows for each that it had, to end that in few solves.
GROWTH = 3


def vertex_rows(variables: int) -> int:
    """How many scenarios to give rows at a time, so that they can fix a vertex."""
    return SPARE_ROWS + min(variables, MOST_VERTEX_ROWS)


@dataclass(eq=False)
class Window:
    """The mean of the worst `width` of `sign * loss`, once `masses` of probability are taken from
    the scenarios `dropped`. The module's docstring has the formula."""

    sign: float
    dropped: Indices
    masses: Vector  # dropped from each of them
    width: float
    paper: bool = False  # whether the paper's sum over the dropped scenarios is added
    threshold: float | None = None  # if given, `t` is not chosen but fixed there

    @staticmethod
    def without(losses: Losses, sign: float, dropped: Indices, width: float) -> Window:
        """The window that drops these scenarios whole. It is no wider than the probability left."""
        masses = losses.scenarios.probabilities[dropped]
        return Window(sign, dropped, masses, min(width, 1 - masses.sum()))

    @staticmethod
    def ramp(losses: Losses, sign: float, threshold: float, width: float) -> Window:
        """The window for ramps of `sign * loss` that rise from `threshold` over `width`. The
        scenarios past that end are dropped."""
        dropped = np.flatnonzero(sign * losses.values > threshold + width)
        masses = losses.scenarios.probabilities[dropped]
        return Window(sign, dropped, masses, width, threshold=threshold)

    def kept(self, losses: Losses) -> Vector:
        """`p_s - dropped_s`: the probability that is left of each scenario."""
        kept = losses.scenarios.probabilities.copy()
        kept[self.dropped] -= self.masses
        kept[kept < losses.scenarios.negligible] = 0.0
        return kept

    def value(self, centre: Losses, new: Losses) -> float:
        """The value at the losses `new` of the model that is centred at the losses `centre`."""
        kept = self.kept(centre)
        rising = centre.modelled(new, self.sign)
        if not self.width:
            return float(rising[kept > 0].max())
        # Both sums are convex and piecewise linear in t, so the minimum is at a weighted quantile.
        falling = -centre.modelled(new, -self.sign)
        masses = self.masses * self.paper
        knots = np.r_[rising, falling[self.dropped]]
        weights = np.r_[kept, masses]
        order = np.argsort(-knots)
        at = np.searchsorted(np.cumsum(weights[order]), self.width + masses.sum() - SUM_ERROR)
        t = knots[order[min(int(at), len(order) - 1)]]
        above = kept @ np.maximum(rising - t, 0)
        below = masses @ np.maximum(t - falling[self.dropped], 0)
        excess = above + below
        return float(t + excess / self.width)


class Rows:
    """The rows that state a window's model at one centre. Only scenarios near the threshold have
    one at first, and `refine` adds others until the solution needs no more."""

    def __init__(self, window: Window, losses: Losses, everything: bool, known: Indices) -> None:
        """Give rows to a batch of scenarios on each side of the threshold, or to `everything`; and
        to those that are `known` to have mattered in earlier steps."""
        self.window = window
        self.losses = losses
        scenarios = losses.scenarios
        self._kept = window.kept(losses)
        self._batch = vertex_rows(len(scenarios.slots)) + int(scenarios.count**0.5) // ROOT_DIVISOR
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
        self._near = np.zeros(scenarios.count, dtype=bool)  # these have rows
        self._above = np.zeros(scenarios.count, dtype=bool)  # these enter as one linear term
        #: For a maximum that is bounded from above, the pieces that have rows.
        self._written: Indices | None = None
        if scenarios.is_joint and window.sign > 0 and not everything:
            self._written = NO_INDICES
        first = max(at - batch, 0)
        self._above[order[:first]] = True
        self._promote(np.concatenate([order[first : at + batch], known[self._kept[known] > 0]]))
        if self._written is not None:
            is_open = (self._kept > 0) & ~self._above
            table = np.where(is_open[:, None], scenarios.table(losses.pieces), -np.inf)
            self._write_pieces(scenarios.worst_pieces(table, -np.inf, self._batch))
        #: The scenarios that held the last solution back, and their multipliers.
        self.binding = NO_INDICES
        self.prices = NO_VALUES

    def write(self, model: Surrogate, key: str, bound: Affine, radius: float) -> None:
        """Add `window's model <= bound`. `radius` is the scale of the new columns."""
        window = self.window
        program = model.program
        sign = self.window.sign
        self.model = model
        near = np.flatnonzero(self._near)
        if self._written is None:
            pieces, places = self._pieces(near, sign)
        else:
            pieces = self._written
            places = np.searchsorted(near, self.losses.scenarios.owners[pieces])
        level = bound
        if window.threshold is not None:
            level = Affine.constants(window.threshold)
        elif window.width:
            column = program.add_columns(key + "t", 1, centre=self._threshold, scale=radius)
            level = Affine.of(column)
        self._level = level
        self._excess = NO_INDICES
        self._owners = near[places]
        signed = self.losses.above(model, key, pieces, sign)
        body = signed - level.repeated(len(pieces))
        if not window.width:
            self._block = program.nonpositive(key, body, pieces)
            return
        gap = np.maximum(sign * self.losses.values[near] - self._threshold, 0.0)
        excess = program.add_columns(key + "u", near, 0.0, centre=gap, scale=radius)
        self._excess = excess
        self._block = program.nonpositive(key, body - Affine.of(excess[places]), pieces)
        above = np.flatnonzero(self._above)
        level_weight = window.width - self._kept[above].sum()
        total = Affine.of(excess, self._kept[near]).total() + level * level_weight
        if len(above):
            far = self.losses.tangent(above, self._kept[above])
            total = total + model.above(far * sign)
        if window.paper:
            total = total + self._shortfall(model, key, level, radius)
        program.nonpositive(key + "mean", total * (1 / window.width) - bound)

    def refine(self, solution: Solution, new: Losses | None) -> bool:
        """Give rows to the scenarios on which the model erred at the losses `new`, and note the
        binding ones. True if any got a row.

        If the subproblem was unbounded, `new` is None, and the scenarios nearest the threshold get
        rows.
        """
        sign = self.window.sign
        left_out = ~self._near & (self._kept > 0)
        if new is None:
            order = np.argsort(np.abs(sign * self.losses.values - self._threshold))
            self._promote(order[left_out[order]][: GROWTH * self._near.sum()])
            if self._written is not None:
                count = len(self._written)
                self._written = self._pieces(np.flatnonzero(self._near), sign)[0]
                return bool(left_out.any()) or len(self._written) > count
            return bool(left_out.any())
        level = self._level(solution.point)[0]
        error = np.where(left_out, sign * new.values - level, 0.0)
        above = np.flatnonzero(self._above)
        linearised = sign * self.losses.followed(new, above)
        error[above] = np.maximum(error[above], 0.0) + level - linearised
        size = abs(level) + np.abs(new.values[self._owners]).max()
        wrong = np.flatnonzero(error > MISSED * size)
        most = max(self._batch, int(self._near.sum()) // 2)
        if len(wrong) > most:
            wrong = wrong[np.argpartition(-error[wrong], most)[:most]]
        has_grown = False
        if self._written is not None:
            ceilings = np.where(self._above, np.inf, level + MISSED * size)
            if len(self._excess):
                ceilings[self._near] += solution.point[self._excess]
            has_grown = self._add_pieces(new, ceilings)
            wrong = wrong[self._above[wrong]]
        self._promote(wrong)
        if solution.multipliers:
            prices = solution.multiplier(self._block)
        else:
            distances = np.abs(sign * new.values[self._owners] - level)
            prices = (distances <= AT_THRESHOLD * size) * 1.0
        is_binding = prices > LEAST_PRICE * prices[prices > 0].max(initial=0.0)
        self.binding = self._owners[is_binding]
        self.prices = prices[is_binding]
        return has_grown or bool(len(wrong))

    def _add_pieces(self, losses: Losses, ceilings: Vector) -> bool:
        """Give rows to the worst pieces that pass their scenario's ceiling at these `losses`. True
        if there were any. What a row of the same kind passes it by is the solver's error."""
        assert self._written is not None
        scenarios = losses.scenarios
        table = scenarios.table(losses.pieces) - np.where(self._kept > 0, ceilings, np.inf)[:, None]
        floors = np.zeros(table.shape[1])
        kinds = scenarios.kinds(self._written)
        np.maximum.at(floors, kinds, table[scenarios.owners[self._written], kinds])
        fresh = scenarios.worst_pieces(table, floors, self._batch)
        self._write_pieces(fresh)
        return bool(len(fresh))

    def _write_pieces(self, pieces: Indices) -> None:
        assert self._written is not None
        self._written = np.union1d(self._written, pieces)
        self._near[self.losses.scenarios.owners[pieces]] = True

    def _promote(self, scenarios: Indices) -> None:
        """Give these scenarios rows of their own from the next `write` on."""
        self._near[scenarios] = True
        self._above[scenarios] = False
        if self._written is not None:
            self._write_pieces(self.losses.active(scenarios))

    def _pieces(self, scenarios: Indices, sign: float) -> tuple[Indices, Indices]:
        """The pieces that bound `sign * loss` from above, and the place of each one's scenario. A
        maximum needs all its pieces, and its negative only the active one."""
        if sign > 0:
            return self.losses.scenarios.pieces_of(scenarios)
        return self.losses.active(scenarios), np.arange(len(scenarios))

    def _shortfall(self, model: Surrogate, key: str, level: Affine, radius: float) -> Affine:
        """`sum_s dropped_s max(t - v_s, 0)`, with a column for each summand."""
        window = self.window
        pieces, places = self._pieces(window.dropped, -window.sign)
        short = model.program.add_columns(key + "s", window.dropped, 0.0, scale=radius)
        body = self.losses.above(model, key + "s", pieces, -window.sign)
        body = body + level.repeated(len(pieces)) - Affine.of(short[places])
        model.program.nonpositive(key + "dropped", body, pieces)
        return Affine.of(short, window.masses).total()
