"""Scenario losses as arrays, and their order at a point."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.graph.form import Form
from pyomo_adc.graph.sample import ROUNDING

CHUNK = 20_000  # pieces at a time, so that no second matrix is ever held


@dataclass(frozen=True)
class Scenarios:
    """A scenario's loss is the largest of its pieces, `matrix @ point[slots] + constants`."""

    matrix: Any  # dense or CSR
    slots: Indices
    constants: Vector
    owners: Indices  # each piece's scenario, ascending
    probabilities: Vector

    @property
    def count(self) -> int:
        return len(self.probabilities)

    @cached_property
    def starts(self) -> Indices:
        return np.searchsorted(self.owners, np.arange(self.count + 1))

    @cached_property
    def least(self) -> float:
        return float(self.probabilities[self.probabilities > 0].min())

    @cached_property
    def impossible(self) -> int:
        return int((self.probabilities == 0).sum())

    @cached_property
    def slack(self) -> float:
        """Sums of probabilities that differ by less are equal."""
        return min(1e-10, max(self.least / 10, 1e-15))

    @cached_property
    def typical(self) -> Vector:
        """By slot, the mean size of its coefficient where it has one."""
        used, total = np.zeros((2, len(self.slots)))
        for first in range(0, len(self.owners), CHUNK):
            sizes = abs(self.matrix[first : first + CHUNK])
            used += np.asarray((sizes != 0).sum(axis=0)).ravel()
            total += np.asarray(sizes.sum(axis=0)).ravel()
        return total / np.maximum(used, 1)

    @cached_property
    def _extremes(self) -> Vector:
        """By slot, its least and its largest coefficient."""
        found = [self.matrix.min(axis=0), self.matrix.max(axis=0)]
        return np.array(
            [each.toarray().ravel() if sparse.issparse(each) else each for each in found]
        )

    @property
    def signed(self) -> tuple[Indices, Indices]:
        """The slots that raise some loss, and those that lower some."""
        return self.slots[self._extremes[1] > 0], self.slots[self._extremes[0] < 0]

    def typical_change(self, radius: Vector) -> float:
        """Of a loss, when each slot changes by its `radius`."""
        return float((self.typical * radius[self.slots]).max(initial=0.0))

    def widest_change(self, radius: Vector) -> float:
        """A bound on that of any loss."""
        if sparse.issparse(self.matrix):
            return float((abs(self.matrix) @ radius[self.slots]).max())
        return float(np.abs(self._extremes).max(axis=0) @ radius[self.slots])

    def parts(self, point: Vector) -> float:
        """The typical size of what adds up to a loss."""
        return float(self.typical @ np.abs(point[self.slots]) + self._typical_constant)

    @cached_property
    def _typical_constant(self) -> float:
        return float(np.abs(self.constants).mean())

    @cached_property
    def _counts(self) -> Vector:
        """The probabilities as whole numbers, if they are multiples of the least."""
        counts = self.probabilities / self.least
        is_whole = np.abs(counts - np.round(counts)).max() * self.least <= self.slack / self.count
        return np.round(counts) if is_whole else self.probabilities

    def probability(self, chosen: Mask) -> float:
        """Of equally likely scenarios, it is their count over that of all, to the last digit."""
        return float(self._counts[chosen].sum() / self._counts.sum())

    def plus(self, form: Form) -> Scenarios:
        """With one function of slots added to every loss."""
        constants = self.constants + form.constant
        if form.is_constant:
            return replace(self, constants=constants)
        slots, places = np.unique(np.append(self.slots, list(form.linear)), return_inverse=True)
        shared = np.tile(list(form.linear.values()), (len(constants), 1))
        merge = Affine.of(places).to_sparse(len(slots))
        if sparse.issparse(self.matrix):
            matrix = sparse.csr_array(sparse.hstack([self.matrix, shared]) @ merge)
        else:
            matrix = np.ascontiguousarray(np.hstack([self.matrix, shared]) @ merge)
        return replace(self, matrix=matrix, slots=slots, constants=constants)

    def at(self, point: Vector) -> Losses:
        pieces = self.matrix @ point[self.slots] + self.constants
        single = len(pieces) == self.count
        return Losses(
            self, pieces, pieces if single else np.maximum.reduceat(pieces, self.starts[:-1])
        )

    def pieces_of(self, scenarios: Indices) -> tuple[Indices, Indices]:
        """All their pieces, and the place in `scenarios` of each one's owner."""
        if len(self.owners) == self.count:
            return scenarios, np.arange(len(scenarios))
        sizes = self.starts[scenarios + 1] - self.starts[scenarios]
        places = np.repeat(np.arange(len(scenarios)), sizes)
        return np.arange(len(places)) + (self.starts[scenarios] - np.cumsum(sizes) + sizes)[
            places
        ], places

    def functions(self, pieces: Indices) -> Affine:
        return Affine.matrix(self.matrix[pieces], self.slots, self.constants[pieces])

    def weighted(self, pieces: Indices, weights: Vector) -> Affine:
        """The one function that is a weighted sum of some pieces."""
        slopes = self.matrix[pieces].T @ weights
        return Affine.matrix(slopes[None], self.slots, self.constants[pieces] @ weights)

    def canonical(self) -> Scenarios:
        """Without duplicates and impossible scenarios, and in an order that depends on their
        data alone. So the order in which the user gave them cannot change an answer."""
        sizes = positive(np.append(self.typical, self._typical_constant))
        prints = []
        for row in np.random.default_rng(0).uniform(1, 2, (2, len(sizes))) / sizes:
            # BLAS may round equal rows differently; these two products do not.
            dense = not sparse.issparse(self.matrix)
            hashed = (
                np.einsum("pn,n->p", self.matrix, row[:-1]) if dense else self.matrix @ row[:-1]
            )
            hashed = hashed + self.constants * row[-1]
            prints += [np.maximum.reduceat(hashed, self.starts[:-1])]
            prints += [np.add.reduceat(np.sin(hashed), self.starts[:-1])]
        order = np.argsort(prints[0])
        if not np.diff(prints[0][order]).all():
            order = np.lexsort(prints[::-1])
        order = order[self.probabilities[order] > 0]
        firsts = np.flatnonzero(np.r_[True, np.diff(np.array(prints)[:, order]).any(axis=0)])
        pieces, owners = self.pieces_of(order[firsts])
        return replace(
            self,
            matrix=self.matrix[pieces]
            if sparse.issparse(self.matrix)
            else self.matrix.take(pieces, axis=0),
            constants=self.constants[pieces],
            owners=owners,
            probabilities=np.add.reduceat(self.probabilities[order], firsts),
        )


@dataclass
class Losses:
    scenarios: Scenarios
    pieces: Vector
    values: Vector
    _orders: dict[float, tuple[Indices, Vector]] = field(default_factory=dict)

    def active(self, scenarios: Indices) -> Indices:
        """The largest piece of each of these scenarios."""
        pieces, places = self.scenarios.pieces_of(scenarios)
        if len(pieces) == len(scenarios):
            return pieces
        largest = np.empty(len(scenarios), dtype=np.intp)
        on_top = ~(self.pieces[pieces] < self.values[scenarios][places])
        largest[places[on_top]] = pieces[on_top]
        return largest

    def inputs_between(self, low: float, high: float, blur: Vector) -> Indices:
        """The slots of the scenarios whose loss may lie in that range, given each slot's `blur`."""
        scenarios = self.scenarios
        # Twice what counts as a tie: the blur of the scenario, and that of the level.
        widest = 4 * (scenarios.widest_change(blur) + ROUNDING * abs(low))
        near = np.flatnonzero((self.values >= low - widest) & (self.values <= high + widest))
        return scenarios.functions(scenarios.pieces_of(near)[0]).columns

    def worst(self, sign: float, mass: float, more: int = 1) -> tuple[Indices, Vector]:
        """Scenarios by falling `sign * loss`, through `mass` and `more` beyond it, at least;
        and their cumulative probabilities."""
        count = self.scenarios.count
        least = self.scenarios.least
        needed = int(min(count, mass / least + self.scenarios.impossible + more + 2))
        if len(self._orders.get(sign, ((), ()))[0]) < needed:
            # The last 16 bits are rounding errors, which must not decide among tied scenarios.
            keys = (((-sign * self.values).view(np.int64) + 0x8000) & ~0xFFFF).view(float)
            if count < 500 or 3 * needed > count:
                order = np.argsort(keys, kind="stable")
            else:
                order = np.sort(np.argpartition(keys, 2 * needed)[: 2 * needed])
                order = order[np.argsort(keys[order], kind="stable")]
            self._orders[sign] = order, np.cumsum(self.scenarios.probabilities[order])
        return self._orders[sign]

    def beyond(self, sign: float, mass: float) -> Indices:
        """The longest worst-first run of scenarios with probability at most `mass`; never all."""
        order, cumulative = self.worst(sign, mass)
        length = np.searchsorted(cumulative, mass + self.scenarios.slack, side="right")
        return order[: min(int(length), self.scenarios.count - 1)]

    def band(self, sign: float, start: float, width: float) -> tuple[Indices, Vector]:
        """The scenarios between the worst `start` and `start + width` of probability, and their
        shares of that band. With no width, it is the one scenario just past `start`."""
        order, cumulative = self.worst(sign, start + width)
        if width <= self.scenarios.slack:
            return order[[len(self.beyond(sign, start))]], np.ones(1)
        shares = np.diff(np.clip(cumulative, start, start + width), prepend=start)
        inside = shares > self.scenarios.slack / 10
        return order[inside], shares[inside] / shares[inside].sum()
