"""VaR, CVaR and probabilities, with a binary for each scenario that may be given up."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_adc.convex.affine import Affine, Indices, Vector
from pyomo_adc.exact.formulation import Formulation, largest
from pyomo_adc.families.risk.measure import Risk
from pyomo_adc.families.risk.scenarios import Scenarios
from pyomo_adc.reformulate.pressure import DOWN, UP

PAIRED_ENTRIES = 60_000_000  # pieces squared times variables; so many take a second or two
CHUNK = 500_000  # of those at a time, to stay in the cache
WHOLE = 1e-6  # a count of scenarios that misses an integer by less is that integer


class Budget:
    """A box and one row, `weights @ x <= total` or `==`, where a greedy choice is optimal."""

    def __init__(
        self, equalities: Affine, inequalities: Affine, columns: Indices, ends: Vector
    ) -> None:
        self._columns = columns
        self._weights = np.zeros(len(columns))
        self._total = np.inf
        self._is_equality = False
        for is_equality, rows in ((True, equalities), (True, -equalities), (False, inequalities)):
            inside = rows.to_sparse(len(ends))[:, columns]
            covers = np.asarray((inside > 0).sum(axis=1) * ((inside < 0).sum(axis=1) == 0)).ravel()
            if covers.max(initial=0) > max(np.count_nonzero(self._weights), 1):
                row = rows.take(np.array([covers.argmax()]))
                others = row.entries(~np.isin(row.columns, columns))
                self._weights = inside[[covers.argmax()]].toarray().ravel()
                self._total = float(largest(-others, ends)[0])
                self._is_equality = is_equality and not others.values.any()

    def largest(self, slopes: Vector, ends: Vector) -> Vector:
        """Of each `slopes[..., :] @ x`."""
        low, high = ends[self._columns].T
        held = (
            (self._weights > 0)
            & np.isfinite(self._total)
            & np.isfinite(low[self._weights > 0]).all()
        )
        free = slopes[..., ~held]
        total = np.where(free == 0, 0.0, free * np.where(free > 0, high[~held], low[~held])).sum(
            axis=-1
        )
        if not held.any():
            return total
        weights = self._weights[held]
        left = self._total - weights @ low[held]
        rooms = np.minimum(weights * (high - low)[held], left)
        ratios = slopes[..., held] / weights
        ratios = ratios if self._is_equality else np.maximum(ratios, 0.0)
        total = total + slopes[..., held] @ low[held]
        if (rooms >= (1 - WHOLE) * left).all():
            return total + left * ratios.max(axis=-1)
        order = np.argsort(-ratios, axis=-1)
        filled = np.diff(np.minimum(np.cumsum(rooms[order], axis=-1), left), axis=-1, prepend=0.0)
        return total + (filled * np.take_along_axis(ratios, order, axis=-1)).sum(axis=-1)


class Losses:
    """One term's scenarios, in the columns of a formulation."""

    def __init__(
        self,
        formulation: Formulation,
        scenarios: Scenarios,
        columns: Indices,
        budget: Budget,
    ) -> None:
        self._formulation = formulation
        self._scenarios = scenarios = replace(scenarios, slots=columns)
        self._budget = budget
        self._pieces = scenarios.functions(np.arange(len(scenarios.owners)))
        self._counts = scenarios.probabilities / scenarios.least
        self._is_whole = bool(np.abs(self._counts - np.round(self._counts)).max() <= WHOLE)
        self._counts = np.round(self._counts) if self._is_whole else self._counts

    def range(self) -> tuple[float, float]:
        """Of all losses."""
        ends = self._formulation.ends
        return -float(largest(-self._pieces, ends).max()), float(largest(self._pieces, ends).max())

    def risk(self, risk: Risk, value: Affine, pushed: int) -> None:
        tail = 1 - risk.level
        if not risk.conditional or tail <= self._scenarios.slack:
            self._quantile(value, tail, pushed)
            return
        formulation = self._formulation
        scenarios = self._scenarios
        low, high = self.range()
        level = formulation.columns(1, low, high)
        excess = formulation.columns(scenarios.count, 0.0, high - low)
        beyond = self._pieces - _repeated(level, len(self._pieces))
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
        formulation = self._formulation
        scenarios = self._scenarios
        excess = self._pieces - _repeated(value, len(self._pieces))
        allowed = (tail + scenarios.slack) / scenarios.least
        allowed = float(np.floor(allowed)) if self._is_whole else allowed
        if pushed & DOWN and allowed < 1:
            formulation.nonpositive(excess)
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
            needed = allowed + (1.0 if self._is_whole else 10 * WHOLE)
            formulation.nonpositive(-(counts * self._counts).total() + needed)
            formulation.imply(-excess, -reached + 1.0)

    def _largest(self, ends: Vector) -> Vector:
        if self._pieces.constant.size * len(self._scenarios.slots) > PAIRED_ENTRIES:
            return largest(self._pieces, ends)
        return self._budget.largest(_dense(self._scenarios.matrix), ends) + self._pieces.constant

    def _beyond(self, allowed: float, ends: Vector) -> Vector:
        """Of any scenarios that cannot all be given up, one is at most the VaR. So a piece exceeds
        the VaR by no more than a quantile of its largest excesses over the others (Luedtke)."""
        scenarios = self._scenarios
        count = len(scenarios.owners)
        entries = count * len(scenarios.slots)
        if count * entries > PAIRED_ENTRIES:
            return np.full(count, np.inf)
        matrix = _dense(scenarios.matrix)
        found = []
        for part in np.array_split(np.arange(count), min(-(-count * entries // CHUNK), count)):
            excesses = self._budget.largest(matrix[part, None] - matrix, ends)
            excesses += scenarios.constants[part, None] - scenarios.constants
            excesses = np.minimum.reduceat(excesses, scenarios.starts[:-1], axis=1)
            order = np.argsort(excesses, axis=1)
            places = (np.cumsum(self._counts[order], axis=1) <= allowed).sum(axis=1)
            rows = np.arange(len(part))
            found.append(excesses[rows, order[rows, np.minimum(places, scenarios.count - 1)]])
        return np.concatenate(found)


def _repeated(function: Affine, count: int) -> Affine:
    return function.take(np.zeros(count, dtype=np.intp))


def _dense(matrix: Vector) -> Vector:
    return sparse.csr_array(matrix).toarray() if sparse.issparse(matrix) else matrix
