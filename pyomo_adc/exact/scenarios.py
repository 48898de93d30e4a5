"""VaR, CVaR and probabilities, with a binary for each scenario that may be given up."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Vector
from pyomo_adc.convex.nonnegative import as_dense
from pyomo_adc.exact.budget import Budget
from pyomo_adc.exact.formulation import Formulation, largest
from pyomo_adc.families.risk.measure import Risk
from pyomo_adc.families.risk.scenarios import Scenarios
from pyomo_adc.reformulate.pressure import DOWN, UP

PAIRED_ENTRIES = 60_000_000  # pieces squared times variables; so many take a second or two
CHUNK = 500_000  # of those at a time, to stay in the cache
WHOLE = 1e-6  # a count of scenarios that misses an integer by less is that integer
STRICT = 10 * WHOLE  # by so much a fractional count must pass a limit, for a solver to see it


class Losses:
    """One term's scenarios, in the columns of a formulation. A loss is the largest of its
    pieces."""

    def __init__(
        self,
        formulation: Formulation,
        scenarios: Scenarios,
        columns: Indices,
        budget: Budget,
    ) -> None:
        self._formulation = formulation
        scenarios = replace(scenarios, slots=columns)
        self._scenarios = scenarios
        self._budget = budget
        self._pieces = scenarios.functions(np.arange(len(scenarios.owners)))
        self._counts = scenarios.probabilities / scenarios.least
        self._is_whole = bool(np.abs(self._counts - np.round(self._counts)).max() <= WHOLE)
        self._counts = np.round(self._counts) if self._is_whole else self._counts

    def range(self) -> tuple[float, float]:
        """A lower and an upper bound on all the losses."""
        ends = self._formulation.ends
        return -float(largest(-self._pieces, ends).max()), float(largest(self._pieces, ends).max())

    def risk(self, risk: Risk, value: Affine, pushed: int) -> None:
        """Tie `value` to the VaR or the CVaR, from the sides that `pushed` asks for.

        The CVaR is the least `t + E[max(loss - t, 0)] / tail`. Where it is pushed up, `t` is held
        at the VaR and binaries make each excess exact.
        """
        tail = 1 - risk.level
        if not risk.conditional or tail <= self._scenarios.slack:
            self._quantile(value, tail, pushed)
            return
        formulation = self._formulation
        scenarios = self._scenarios
        low, high = self.range()
        level = formulation.columns(1, low, high)
        excess = formulation.columns(scenarios.count, 0.0, high - low)
        beyond = self._pieces - level.repeated(len(self._pieces))
        formulation.nonpositive(beyond - excess.take(scenarios.owners))
        mean = level + (excess * (scenarios.probabilities / tail)).total()
        if not pushed & UP:
            formulation.nonpositive(mean - value)
            return
        self._quantile(level, tail, DOWN | UP)
        chosen = formulation.binaries(len(beyond))
        counts = chosen.gathered(scenarios.owners, scenarios.count)
        formulation.nonpositive(counts - 1.0)
        formulation.imply(excess.take(scenarios.owners) - beyond, -chosen + 1.0)
        formulation.imply(excess, counts)
        formulation.zero(mean - value)

    def probability(self, value: Affine) -> None:
        """`value` is at least minus the probability that the loss is at most zero."""
        scenarios = self._scenarios
        missed = self._formulation.binaries(scenarios.count)
        self._formulation.watched.append(scenarios.slots)
        self._formulation.imply(self._pieces, missed.take(scenarios.owners), self._largest)
        self._formulation.nonpositive((missed * scenarios.probabilities).total() - 1.0 - value)

    def _quantile(self, value: Affine, tail: float, pushed: int) -> None:
        """Tie `value` to the VaR. Pushed down, the losses above it have a probability of at most
        `tail`. Pushed up, those at or above it have a greater one."""
        formulation = self._formulation
        scenarios = self._scenarios
        excess = self._pieces - value.repeated(len(self._pieces))
        allowed = (tail + scenarios.slack) / scenarios.least
        allowed = float(np.floor(allowed)) if self._is_whole else allowed
        if pushed & DOWN and allowed < 1:
            formulation.nonpositive(excess)
        elif pushed & DOWN and scenarios.differ_by_constants:
            self._mixing(value, allowed)
        elif pushed & DOWN:
            missed = formulation.binaries(scenarios.count)
            formulation.nonpositive((missed * self._counts).total() - allowed)
            formulation.watched.append(scenarios.slots)
            released = missed.take(scenarios.owners)
            formulation.imply(excess, released, lambda ends: self._beyond(allowed, ends))
        if pushed & UP:
            reached = formulation.binaries(len(excess))
            counts = reached.gathered(scenarios.owners, scenarios.count)
            if len(excess) > scenarios.count:
                formulation.nonpositive(counts - 1.0)
            needed = allowed + (1.0 if self._is_whole else STRICT)
            formulation.nonpositive(-(counts * self._counts).total() + needed)
            formulation.imply(-excess, -reached + 1.0)

    def _mixing(self, value: Affine, allowed: float) -> None:
        """Luedtke, Ahmed and Nemhauser's rows, which need no big-M. Each kind of piece must hold
        with its largest constant, less one gap to the next for each scenario that is given up in
        that order. Only those that fit into the tail together matter."""
        formulation = self._formulation
        scenarios = self._scenarios
        constants = scenarios.constants.reshape(scenarios.count, -1).T
        order = np.argsort(-constants, axis=1, kind="stable")
        kinds, ranks = np.nonzero(np.cumsum(self._counts[order[:, :-1]], axis=1) <= allowed)
        worst = order[kinds, ranks]
        gaps = constants[kinds, worst] - constants[kinds, order[kinds, ranks + 1]]
        candidates, places = np.unique(worst, return_inverse=True)
        missed = formulation.binaries(len(candidates), is_tight=True)
        passed = formulation.columns(len(worst), 0.0, 1.0)
        later = np.flatnonzero(ranks)
        formulation.nonpositive((missed * self._counts[candidates]).total() - allowed)
        formulation.nonpositive(passed - missed.take(places))
        formulation.nonpositive(passed.take(later) - passed.take(later - 1))
        count = len(constants)
        largest = self._pieces.take(order[:, 0] * count + np.arange(count))
        formulation.nonpositive(
            largest - (passed * gaps).gathered(kinds, count) - value.repeated(count)
        )

    def _largest(self, ends: Vector) -> Vector:
        """An upper bound on each piece, which is its big-M in a probability."""
        if self._pieces.constant.size * len(self._scenarios.slots) > PAIRED_ENTRIES:
            return largest(self._pieces, ends)
        return self._budget.largest(as_dense(self._scenarios.matrix), ends) + self._pieces.constant

    def _beyond(self, allowed: float, ends: Vector) -> Vector:
        """An upper bound on each piece's excess over the VaR, which is its big-M.

        Of any scenarios that cannot all be given up, one is at most the VaR. So a piece exceeds the
        VaR by no more than a quantile of its largest excesses over the others (Luedtke).
        """
        scenarios = self._scenarios
        count = len(scenarios.owners)
        entries = count * len(scenarios.slots)
        if count * entries > PAIRED_ENTRIES:
            return np.full(count, np.inf)
        matrix = as_dense(scenarios.matrix)
        found = []
        chunks = min(math.ceil(count * entries / CHUNK), count)
        for part in np.array_split(np.arange(count), chunks):
            excesses = self._budget.largest(matrix[part, None] - matrix, ends)
            excesses += scenarios.constants[part, None] - scenarios.constants
            excesses = np.minimum.reduceat(excesses, scenarios.starts[:-1], axis=1)
            order = np.argsort(excesses, axis=1)
            places = (np.cumsum(self._counts[order], axis=1) <= allowed).sum(axis=1)
            rows = np.arange(len(part))
            found.append(excesses[rows, order[rows, np.minimum(places, scenarios.count - 1)]])
        return np.concatenate(found)
