"""Scenario losses as arrays, and their order at a point."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import sparse

from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.convex.nonnegative import Matrix
from pyomo_adc.graph.expansion import Expansion
from pyomo_adc.graph.form import Form
from pyomo_adc.graph.sample import ROUNDING
from pyomo_adc.graph.surrogate import Surrogate

CHUNK = 20_000  # pieces at a time, so that no second matrix is ever held
#: Sums of probabilities are equal within the largest slack, or within less beside a rare scenario.
LARGEST_SLACK = 1e-10
SMALLEST_SLACK = 1e-15  # the rounding of a sum near 1
WELL_BELOW = 10  # the ratio of the least probability to the slack, and of that to `negligible`
#: Two losses tie within the sum of their blurs. Twice that is safe for choosing their slots.
TIE_BLURS = 4
#: The last 16 bits of a loss are rounding errors, which must not decide among tied scenarios.
NOISE_BITS = 0xFFFF
HALF_NOISE = 0x8000  # added first, to round to the nearest
#: A partial sort pays from this many scenarios on, if at most one in so many is needed.
FEWEST_TO_PARTITION = 500
ONE_IN = 3
KEPT_POINTS = 2  # whose pieces are kept: the centre of a step, and its end
MOST_JOINT_SLOTS = 30  # about as many as the searches by slopes have steps


@dataclass(frozen=True)
class Scenarios:
    """Losses with probabilities. A scenario's loss is the largest of its affine pieces, which are
    the entries of `matrix @ point[slots] + constants`."""

    matrix: Matrix  # dense or CSR
    slots: Indices
    constants: Vector
    owners: Indices  # each piece's scenario, ascending
    probabilities: Vector

    #: Whether `matrix` holds the pieces. It does not for the subclass `Nested`.
    is_flat: ClassVar[bool] = True

    @property
    def is_convex(self) -> bool:
        """Whether each loss is proved convex in the slots."""
        return True

    @property
    def work(self) -> float:
        """What an evaluation costs beyond one product and a sort, in the unit of `Budget`."""
        return 0.0

    @property
    def count(self) -> int:
        return len(self.probabilities)

    @cached_property
    def starts(self) -> Indices:
        """The first piece of each scenario, and then the number of pieces."""
        return np.searchsorted(self.owners, np.arange(self.count + 1))

    @property
    def is_joint(self) -> bool:
        """Whether some scenario has several pieces."""
        return len(self.owners) > self.count

    @property
    def is_wide_joint(self) -> bool:
        """Whether it is joint in so many slots that its optimum is a vertex of many pieces. No mean
        of slopes, and no mixture of corners, leads there."""
        return self.is_joint and len(self.slots) > MOST_JOINT_SLOTS

    def kinds(self, pieces: Indices) -> Indices:
        """Each piece's place among its scenario's. Pieces of one kind usually state one limit."""
        return pieces - self.starts[self.owners[pieces]]

    @cached_property
    def _most_pieces(self) -> int:
        return int(np.diff(self.starts).max())

    def table(self, by_piece: Vector) -> Vector:
        """These numbers by scenario and kind, with minus infinity where there is no such piece."""
        if len(by_piece) == self.count * self._most_pieces:
            return by_piece.reshape(self.count, -1)
        table = np.full((self.count, self._most_pieces), -np.inf)
        table[self.owners, self.kinds(np.arange(len(by_piece)))] = by_piece
        return table

    def worst_pieces(self, table: Vector, floors: Vector | float, most: int) -> Indices:
        """The pieces with the largest entries of a `table`, above their kind's floor. The kinds
        that have any share the number `most`, and each gets at least one."""
        if not self.is_joint:  # few are above the floor, and only those need ranking
            above = np.flatnonzero(table > floors)
            rest = len(above) - max(most, 1)
            return above if rest <= 0 else above[np.argpartition(table[above, 0], rest)[rest:]]
        floors = np.broadcast_to(floors, table.shape[1])
        kinds = np.flatnonzero(table.max(axis=0) > floors)
        each = min(max(most // max(len(kinds), 1), 1), self.count)
        columns = table.T[kinds]
        if each == 1:
            worst = columns.argmax(axis=1)[:, None]
        else:
            worst = np.argpartition(columns, -each, axis=1)[:, -each:]
        is_above = np.take_along_axis(columns, worst, axis=1) > floors[kinds, None]
        return (self.starts[worst] + kinds[:, None])[is_above]

    @cached_property
    def differ_by_constants(self) -> bool:
        """Whether all scenarios have the same several pieces, but for their constants."""
        count = len(self.owners)
        if not self.is_joint or count != self.count * self._most_pieces:
            return False
        for first in range(0, count, CHUNK):
            chunk = np.arange(first, min(first + CHUNK, count))
            if (self.matrix[chunk] != self.matrix[self.kinds(chunk)]).sum():
                return False
        return True

    @cached_property
    def least(self) -> float:
        """The least probability that is not zero."""
        return float(self.probabilities[self.probabilities > 0].min())

    @cached_property
    def impossible(self) -> int:
        """How many scenarios have no probability."""
        return int((self.probabilities == 0).sum())

    @cached_property
    def slack(self) -> float:
        """Sums of probabilities that differ by less than this count as equal."""
        return min(LARGEST_SLACK, max(self.least / WELL_BELOW, SMALLEST_SLACK))

    @property
    def negligible(self) -> float:
        """A share of a scenario's probability that is below this is rounding, and is dropped."""
        return self.slack / WELL_BELOW

    @cached_property
    def typical(self) -> Vector:
        """For each slot, the mean absolute value of its nonzero coefficients."""
        used = np.zeros(len(self.slots))
        total = np.zeros(len(self.slots))
        for first in range(0, len(self.owners), CHUNK):
            sizes = abs(self.matrix[first : first + CHUNK])
            used += np.asarray((sizes != 0).sum(axis=0)).ravel()
            total += np.asarray(sizes.sum(axis=0)).ravel()
        return total / np.maximum(used, 1)

    @cached_property
    def _extremes(self) -> Vector:
        """Two rows: each slot's least coefficient, and its largest."""
        found = [self.matrix.min(axis=0), self.matrix.max(axis=0)]
        return np.array(
            [each.toarray().ravel() if sparse.issparse(each) else each for each in found]
        )

    @property
    def signed(self) -> tuple[Indices, Indices]:
        """The slots that raise some loss, and those that lower some."""
        return self.slots[self._extremes[1] > 0], self.slots[self._extremes[0] < 0]

    def typical_change(self, radius: Vector) -> float:
        """The largest change that one slot typically makes in a loss, by moving its `radius`."""
        return float((self.typical * radius[self.slots]).max(initial=0.0))

    def widest_change(self, radius: Vector) -> float:
        """A bound on the change of any loss, when each slot moves by at most its `radius`."""
        changes = np.abs(self._extremes).max(axis=0) * radius[self.slots]
        return float(np.sort(changes)[len(changes) - self._longest :].sum())

    @cached_property
    def _longest(self) -> int:
        """The most slots that one piece reads."""
        if sparse.issparse(self.matrix):
            return int(np.diff(self.matrix.indptr).max())
        return len(self.slots)

    def ranges(self, box: Vector) -> Vector:
        """A row for each piece with its least and largest value, given such a row for each slot."""
        matrix = sparse.csr_array(self.matrix)
        rising = matrix.multiply(matrix > 0)
        falling = matrix.multiply(matrix < 0)
        return rising @ box + falling @ box[:, ::-1] + self.constants[:, None]

    def parts(self, point: Vector) -> float:
        """The typical size of what adds up to a loss."""
        return float(self.typical @ np.abs(point[self.slots]) + self._typical_constant)

    @cached_property
    def largest_constant(self) -> float:
        return float(np.abs(self.constants).max())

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
        """The probability of the `chosen` scenarios. If all are equally likely, it is the ratio of
        two counts, to the last digit."""
        return float(self._counts[chosen].sum() / self._counts.sum())

    def plus(self, form: Form) -> Scenarios:
        """The same scenarios, with one function of slots added to every loss."""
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
        """The losses when the slots have the values `point`."""
        inputs = point[self.slots]
        if not self.is_joint:
            return Losses(self, inputs, self.matrix @ inputs + self.constants)
        return Losses(self, inputs, np.maximum.reduceat(self.pieces_at(inputs), self.starts[:-1]))

    def pieces_at(self, inputs: Vector) -> Vector:
        """Each piece at these values of the `slots`. Only the latest answers are kept, since a
        search holds many points and the pieces may be millions."""
        for known, pieces in tuple(self._recent):
            if known is inputs:
                return pieces
        pieces = self.matrix @ inputs + self.constants
        self._recent.append((inputs, pieces))
        return pieces

    @cached_property
    def _recent(self) -> deque[tuple[Vector, Vector]]:
        return deque(maxlen=KEPT_POINTS)

    def pieces_of(self, scenarios: Indices) -> tuple[Indices, Indices]:
        """All pieces of these scenarios, and for each the place of its owner in `scenarios`."""
        if len(self.owners) == self.count:
            return scenarios, np.arange(len(scenarios))
        sizes = self.starts[scenarios + 1] - self.starts[scenarios]
        places = np.repeat(np.arange(len(scenarios)), sizes)
        offsets = self.starts[scenarios] - np.cumsum(sizes) + sizes
        return np.arange(len(places)) + offsets[places], places

    def functions(self, pieces: Indices) -> Affine:
        """These pieces, as affine functions of slots."""
        return Affine.matrix(self.matrix[pieces], self.slots, self.constants[pieces])

    def weighted(self, pieces: Indices, weights: Vector) -> Affine:
        """The one function that is a weighted sum of some pieces."""
        slopes = self.matrix[pieces].T @ weights
        return Affine.matrix(slopes[None], self.slots, self.constants[pieces] @ weights)

    def canonical(self) -> Scenarios:
        """The same distribution with duplicates merged and impossible scenarios dropped, in an
        order that depends on the data alone. So the user's order cannot change an answer."""
        prints = self._fingerprints()
        order = np.argsort(prints[0])
        if not np.diff(prints[0][order]).all():
            order = np.lexsort(prints[::-1])
        order = order[self.probabilities[order] > 0]
        firsts = np.flatnonzero(np.r_[True, np.diff(np.array(prints)[:, order]).any(axis=0)])
        return self.taken(order[firsts], np.add.reduceat(self.probabilities[order], firsts))

    def taken(self, chosen: Indices, probabilities: Vector) -> Scenarios:
        """The `chosen` scenarios, with these probabilities."""
        pieces, owners = self.pieces_of(chosen)
        is_sparse = sparse.issparse(self.matrix)
        return replace(
            self,
            matrix=self.matrix[pieces] if is_sparse else self.matrix.take(pieces, axis=0),
            constants=self.constants[pieces],
            owners=owners,
            probabilities=probabilities,
        )

    def _fingerprints(self) -> list[Vector]:
        """Four numbers for each scenario, from seeded random projections of its pieces. Scenarios
        that agree in all four are taken to be equal."""
        random = np.random.default_rng(0)
        prints = []
        for hashed in (self.projected(random), self.projected(random)):
            prints.append(np.maximum.reduceat(hashed, self.starts[:-1]))
            prints.append(np.add.reduceat(np.sin(hashed), self.starts[:-1]))
        return prints

    def projected(self, random: np.random.Generator) -> Vector:
        """One random projection of each piece's coefficients and constant."""
        sizes = positive(np.append(self.typical, self._typical_constant))
        row = random.uniform(1, 2, len(sizes)) / sizes
        # BLAS may round equal rows differently; these two products do not.
        if sparse.issparse(self.matrix):
            return self.matrix @ row[:-1] + self.constants * row[-1]
        return np.einsum("pn,n->p", self.matrix, row[:-1]) + self.constants * row[-1]


@dataclass
class Losses:
    """The value of each piece and the loss of each scenario at one point. It sorts only as many
    scenarios as are asked for, and keeps that order."""

    scenarios: Scenarios
    inputs: Vector  # the values of their slots
    values: Vector
    _orders: dict[float, tuple[Indices, Vector]] = field(default_factory=dict)

    @property
    def pieces(self) -> Vector:
        return self.scenarios.pieces_at(self.inputs) if self.scenarios.is_joint else self.values

    def active(self, scenarios: Indices) -> Indices:
        """The largest piece of each of these scenarios."""
        pieces, places = self.scenarios.pieces_of(scenarios)
        if len(pieces) == len(scenarios):
            return pieces
        largest = np.empty(len(scenarios), dtype=np.intp)
        on_top = ~(self.pieces[pieces] < self.values[scenarios][places])
        largest[places[on_top]] = pieces[on_top]
        return largest

    def on_top(self, scenarios: Indices, room: float) -> tuple[Indices, Indices]:
        """As `Scenarios.pieces_of`, for only the pieces within `room` of their scenario's loss."""
        pieces, places = self.scenarios.pieces_of(scenarios)
        near = self.pieces[pieces] >= self.values[scenarios][places] - room
        return pieces[near], places[near]

    def tangent(self, scenarios: Indices, weights: Vector) -> Affine:
        """The tangent here of a weighted sum of these scenarios' losses, as a function of slots."""
        return self.scenarios.weighted(self.active(scenarios), weights)

    def followed(self, new: Losses, scenarios: Indices) -> Vector:
        """The values at `new` of these scenarios' tangents here."""
        return new.pieces[self.active(scenarios)]

    def modelled(self, new: Losses, sign: float) -> Vector:
        """The value at `new` of each scenario's upper model of `sign * loss`, centred here."""
        return new.values if sign > 0 else -self.followed(new, np.arange(self.scenarios.count))

    def above(self, model: Surrogate, key: str, pieces: Indices, sign: float) -> Affine:
        """Functions of the model's columns that are at least `sign` times these pieces, and can
        equal them here. Any rows and columns that this takes go under `key`."""
        return model.above(self.scenarios.functions(pieces) * sign)

    def blur(self, expansion: Expansion, chosen: Indices) -> Vector:
        """How far the loss of each of these scenarios is uncertain."""
        return expansion.blur_of(self.scenarios.functions(self.active(chosen)))

    def inputs_between(self, low: float, high: float, blur: Vector) -> Indices:
        """The slots of the scenarios whose loss may lie in that range, given each slot's `blur`."""
        scenarios = self.scenarios
        widest = TIE_BLURS * (scenarios.widest_change(blur) + ROUNDING * abs(low))
        near = np.flatnonzero((self.values >= low - widest) & (self.values <= high + widest))
        return np.unique(scenarios.functions(self.on_top(near, widest)[0]).columns)

    def worst(self, sign: float, mass: float, more: int = 1) -> tuple[Indices, Vector]:
        """The scenarios in order of falling `sign * loss`, and their cumulative probabilities. The
        list covers at least the probability `mass`, and `more` scenarios beyond it."""
        count = self.scenarios.count
        least = self.scenarios.least
        needed = int(min(count, mass / least + self.scenarios.impossible + more + 2))
        if len(self._orders.get(sign, ((), ()))[0]) < needed:
            bits = (-sign * self.values).view(np.int64)
            keys = ((bits + HALF_NOISE) & ~NOISE_BITS).view(float)
            if count < FEWEST_TO_PARTITION or ONE_IN * needed > count:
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

    def quantile(self, mass: float) -> float:
        """The loss just past the worst `mass` of probability. `worst` does not order losses that
        differ by noise, so those are sorted here in full."""
        pivot = self.values[self.band(1.0, mass, 0.0)[0][0]]
        noise = 2 * NOISE_BITS * np.spacing(abs(pivot))
        tied = np.flatnonzero(np.abs(self.values - pivot) <= noise)
        if len(tied) <= 1:
            return float(pivot)
        tied = tied[np.argsort(-self.values[tied])]
        probabilities = self.scenarios.probabilities
        left = mass + self.scenarios.slack - probabilities[self.values - pivot > noise].sum()
        place = np.searchsorted(np.cumsum(probabilities[tied])[:-1], left, side="right")
        return float(self.values[tied[place]])

    def band(self, sign: float, start: float, width: float) -> tuple[Indices, Vector]:
        """The scenarios between the worst `start` and `start + width` of probability, and their
        shares of that band. With no width, it is the one scenario just past `start`."""
        order, cumulative = self.worst(sign, start + width)
        if width <= self.scenarios.slack:
            return order[[len(self.beyond(sign, start))]], np.ones(1)
        shares = np.diff(np.clip(cumulative, start, start + width), prepend=start)
        inside = shares > self.scenarios.negligible
        return order[inside], shares[inside] / shares[inside].sum()
