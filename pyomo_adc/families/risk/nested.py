"""Scenario losses that hold maxima, with weights of either sign and nested to any depth.

The inner maxima own no slots, so all scenarios are evaluated as arrays. The composition rule (27)
is applied only to the few scenarios that a subproblem or the audit asks for.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import chain, product
from typing import NamedTuple

import numpy as np

from pyomo_adc.convex.affine import NO_INDICES, NO_VALUES, Affine, Indices, Mask, Vector
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.convex.program import Program
from pyomo_adc.convex.propagation import largest
from pyomo_adc.families.risk.scenarios import Losses, Scenarios
from pyomo_adc.graph import kinks
from pyomo_adc.graph.expansion import Expansion
from pyomo_adc.graph.form import Form
from pyomo_adc.graph.sample import ROUNDING
from pyomo_adc.graph.surrogate import Surrogate

ALL = slice(None)
SIDES = (1.0, -1.0)  # the sign of a quantity that is bounded from above
PROJECTIONS = 2  # of a fingerprint: scenarios that agree in one by chance differ in the other
#: The work of one evaluation, with its share of the model that a step writes: for each number of
#: the data, and for each part whatever its size.
ENTRY_WORK = 0.002
PART_WORK = 150.0


class Part(NamedTuple):
    """In each scenario, the one piece of `table` plus a weighted sum of earlier maxima."""

    table: Scenarios
    links: Mapping[int, Vector]  # by the number of a maximum, its weight in each scenario

    def at(self, point: Vector, maxima: Sequence[Vector], chosen: Indices | slice) -> Vector:
        """Its values in the `chosen` scenarios, given those of the maxima there."""
        table = self.table
        values = table.constants[chosen]
        if len(table.slots):
            matrix = table.matrix if chosen is ALL else table.matrix[chosen]
            values = values + matrix.dot(point[table.slots])
        for at, weights in self.links.items():
            values = values + weights[chosen] * maxima[at]
        return values


@dataclass(frozen=True)
class Nested(Scenarios):
    """Each of `maxima` is the largest of its parts, and the loss is the last, which has one part.

    A scenario counts as one piece. That is not affine, so `matrix` has no columns, and slopes come
    from the `Losses` at a point.
    """

    maxima: Sequence[Sequence[Part]]

    is_flat = False

    @staticmethod
    def of(maxima: Sequence[Sequence[Part]]) -> Nested:
        """The losses that the last of these maxima gives."""
        top = maxima[-1][0].table
        slots = np.unique(np.concatenate([part.table.slots for each in maxima for part in each]))
        matrix = np.empty((top.count, 0))
        return Nested(matrix, slots, top.constants, top.owners, top.probabilities, maxima)

    def _parts(self) -> Iterator[Part]:
        return (part for parts in self.maxima for part in parts)

    def _downwards(self) -> Iterator[tuple[int, Sequence[Part]]]:
        """The maxima with their numbers, each before those that it reads."""
        return reversed(list(enumerate(self.maxima)))

    @cached_property
    def is_convex(self) -> bool:
        return all((own >= 0).all() for part in self._parts() for own in part.links.values())

    @property
    def work(self) -> float:
        entries = (
            table.matrix.size + self.count * (1 + len(links)) for table, links in self._parts()
        )
        return sum(PART_WORK + ENTRY_WORK * each for each in entries)

    @cached_property
    def _heaviest(self) -> list[list[dict[int, float]]]:
        """For each part of each maximum, the largest size of each link's weights."""
        return [
            [{at: float(np.abs(own).max()) for at, own in part.links.items()} for part in parts]
            for parts in self.maxima
        ]

    def _largest(self, size: Callable[[Scenarios], float]) -> float:
        """A size of the loss, from the `size` of each table."""
        sizes: list[float] = []
        for parts, heaviest in zip(self.maxima, self._heaviest, strict=True):
            own = [
                size(part.table) + sum(weight * sizes[at] for at, weight in links.items())
                for part, links in zip(parts, heaviest, strict=True)
            ]
            sizes.append(max(own))
        return float(sizes[-1])

    @cached_property
    def typical(self) -> Vector:
        """For each slot, the largest typical coefficient along any path to the loss."""
        reach = np.zeros(len(self.maxima))
        reach[-1] = 1.0
        typical = np.zeros(len(self.slots))
        for number, parts in self._downwards():
            for table, links in parts:
                places = np.searchsorted(self.slots, table.slots)
                typical[places] = np.maximum(typical[places], reach[number] * table.typical)
                for at, weights in links.items():
                    reach[at] = max(reach[at], reach[number] * np.abs(weights).mean())
        return typical

    @cached_property
    def _typical_constant(self) -> float:
        return self._largest(lambda table: table._typical_constant)

    @cached_property
    def largest_constant(self) -> float:
        return self._largest(lambda table: table.largest_constant)

    def widest_change(self, radius: Vector) -> float:
        return self._largest(lambda table: table.widest_change(radius))

    @cached_property
    def sides(self) -> list[set[float]]:
        """For each maximum: 1 if it can raise the loss as it rises, and -1 if it can lower it."""
        sides: list[set[float]] = [set() for _ in self.maxima]
        sides[-1].add(1.0)
        for number, parts in self._downwards():
            for at, weights in chain.from_iterable(part.links.items() for part in parts):
                sides[at] |= {
                    turn * side for turn, _ in _by_sign(weights) for side in sides[number]
                }
        return sides

    @property
    def signed(self) -> tuple[Indices, Indices]:
        found = {side: [NO_INDICES] for side in SIDES}
        for parts, sides in zip(self.maxima, self.sides, strict=True):
            for part, side in product(parts, sides):
                for turn, slots in zip(SIDES, part.table.signed, strict=True):
                    found[turn * side].append(slots)
        return np.unique(np.concatenate(found[1.0])), np.unique(np.concatenate(found[-1.0]))

    def ranges(self, box: Vector) -> Vector:
        ends: list[Vector] = []
        for parts in self.maxima:
            found = []
            for table, links in parts:
                own = table.ranges(box[np.searchsorted(self.slots, table.slots)])
                for at, weights in links.items():
                    used = weights != 0  # zero times an infinite end is zero
                    own[used] += np.sort(weights[used, None] * ends[at][used], axis=1)
                found.append(own)
            ends.append(np.max(found, axis=0))
        return ends[-1]

    def plus(self, form: Form) -> Nested:
        top = self.maxima[-1][0]
        return Nested.of([*self.maxima[:-1], [top._replace(table=top.table.plus(form))]])

    def at(self, point: Vector) -> NestedLosses:
        maxima: list[Vector] = []
        for parts in self.maxima:
            maxima.append(reduce(np.maximum, (part.at(point, maxima, ALL) for part in parts)))
        inputs = point[: self.slots.max(initial=-1) + 1].copy()
        values = maxima[-1].copy()
        losses = NestedLosses(self, inputs[self.slots], values, point=inputs)
        # Parts can cancel on a whole region, as in a layer less its retention. A probability must
        # not count their rounding errors there, and a solver must not gain by them.
        widest = ROUNDING * (self.largest_constant + self.widest_change(np.abs(inputs)))
        tiny = np.flatnonzero((np.abs(values) < widest) & (values != 0))
        if len(tiny):
            values[tiny] *= np.abs(values[tiny]) >= ROUNDING * losses.sizes(tiny)
        return losses

    def functions(self, pieces: Indices) -> Affine:
        raise TypeError("A nested loss is not affine. Ask its `Losses` for a model.")

    def weighted(self, pieces: Indices, weights: Vector) -> Affine:
        raise TypeError("A nested loss is not affine. Ask its `Losses` for a tangent.")

    def taken(self, chosen: Indices, probabilities: Vector) -> Nested:
        owners = np.arange(len(chosen))

        def take(part: Part) -> Part:
            table = part.table.taken(chosen, probabilities)
            table = replace(table, owners=owners, constants=_packed(table.constants))
            return Part(table, {at: _packed(each[chosen]) for at, each in part.links.items()})

        return Nested.of([list(map(take, parts)) for parts in self.maxima])

    def _fingerprints(self) -> list[Vector]:
        """Seeded random projections of all the data of each scenario."""
        random = np.random.default_rng(0)
        prints: list[Vector] = [np.zeros(self.count) for _ in range(PROJECTIONS)]
        for table, links in self._parts():
            for total in prints:
                total += table.projected(random)
                for weights in links.values():
                    total += weights * (random.uniform(1, 2) / positive(np.abs(weights).mean()))
        return prints


@dataclass
class NestedLosses(Losses):
    """Nested losses at `point`. The inner values are worked out again for the scenarios that are
    asked for, so that a kept point costs one number for each scenario."""

    scenarios: Nested
    point: Vector = field(default_factory=lambda: NO_VALUES)

    def _inner(self, chosen: Indices) -> list[Vector]:
        """For each maximum, a row for each part with its values in the `chosen` scenarios."""
        maxima: list[Vector] = []
        found = []
        for parts in self.scenarios.maxima:
            found.append(np.array([part.at(self.point, maxima, chosen) for part in parts]))
            maxima.append(found[-1].max(axis=0))
        return found

    def _active_parts(self, chosen: Indices) -> list[Indices]:
        """For each maximum, its largest part in each of the `chosen` scenarios."""
        return [values.argmax(axis=0) for values in self._inner(chosen)]

    def sizes(self, chosen: Indices) -> Vector:
        """The sum of the absolute values of what adds up to each of these losses."""
        sizes: list[Vector] = []
        for parts, active in zip(self.scenarios.maxima, self._active_parts(chosen), strict=True):
            own = [
                table.functions(chosen).magnitudes(np.abs(self.point))
                + sum(np.abs(weights[chosen]) * sizes[at] for at, weights in links.items())
                for table, links in parts
            ]
            sizes.append(np.array(own)[active, np.arange(len(chosen))])
        return sizes[-1]

    def tangent(self, scenarios: Indices, weights: Vector) -> Affine:
        active = self._active_parts(scenarios)
        rates = np.zeros((len(active), len(scenarios)))
        rates[-1] = weights
        total = Affine.constants(0.0)
        for number, parts in self.scenarios._downwards():
            for place, (table, links) in enumerate(parts):
                own = rates[number] * (active[number] == place)
                total = total + table.weighted(scenarios, own)
                for at, each in links.items():
                    rates[at] += own * each[scenarios]
        return total.merged(len(self.point))

    def followed(self, new: Losses, scenarios: Indices) -> Vector:
        assert isinstance(new, NestedLosses)
        maxima: list[Vector] = []
        for parts, active in zip(self.scenarios.maxima, self._active_parts(scenarios), strict=True):
            values = np.array([part.at(new.point, maxima, scenarios) for part in parts])
            maxima.append(values[active, np.arange(len(scenarios))])
        return maxima[-1]

    def modelled(self, new: Losses, sign: float) -> Vector:
        assert isinstance(new, NestedLosses)
        maxima: list[Vector] = []  # here
        bounds: dict[tuple[int, float], Vector] = {}

        def bound(part: Part, side: float) -> Vector:
            values = side * Part(part.table, {}).at(new.point, (), ALL)
            for at, weights in part.links.items():
                for turn, factors in _by_sign(weights):
                    values += factors * bounds[at, turn * side]
            return values

        for number, (parts, sides) in enumerate(
            zip(self.scenarios.maxima, self.scenarios.sides, strict=True)
        ):
            here = [part.at(self.point, maxima, ALL) for part in parts]
            maxima.append(reduce(np.maximum, here))
            if sign in sides:
                bounds[number, 1.0] = reduce(np.maximum, (bound(part, 1.0) for part in parts))
            if -sign in sides:
                found = bound(parts[-1], -1.0)
                for part, values in reversed(list(zip(parts[:-1], here, strict=False))):
                    found = np.where(values == maxima[-1], bound(part, -1.0), found)
                bounds[number, -1.0] = found
        return bounds[len(maxima) - 1, sign]

    def above(self, model: Surrogate, key: str, pieces: Indices, sign: float) -> Affine:
        """A maximum that raises `sign * loss` gets a column above all its parts. One that lowers it
        is replaced by its part that is largest here."""
        inner = self._inner(pieces)
        wanted = self._wanted(pieces, inner, sign)
        program = model.program
        scale = self.scenarios.typical_change(model.radius)
        count = len(pieces)
        bounds: dict[tuple[int, float], Affine] = {}

        def bound(part: Part, side: float, where: Mask) -> Affine:
            total = model.above(part.table.functions(pieces) * (side * where))
            for at, weights in part.links.items():
                for turn, factors in _by_sign(weights[pieces] * where):
                    total = total + bounds[at, turn * side] * factors
            return total.merged(program.width)

        *maxima, (top,) = self.scenarios.maxima
        for number, (parts, values) in enumerate(zip(maxima, inner, strict=False)):
            if wanted[number, 1.0].any():
                bodies = [bound(part, 1.0, wanted[number, 1.0]) for part in parts]
                name = f"{key}m{number}"
                bounds[number, 1.0] = _epigraph(program, name, bodies, pieces, values, scale)
            if wanted[number, -1.0].any():
                active = np.where(wanted[number, -1.0], values.argmax(axis=0), -1)
                first, *others = (bound(p, -1.0, active == at) for at, p in enumerate(parts))
                bounds[number, -1.0] = sum(others, first)
        return bound(top, sign, np.ones(count, dtype=bool))

    def _wanted(
        self, chosen: Indices, inner: list[Vector], sign: float
    ) -> Mapping[tuple[int, float], Mask]:
        """By maximum and side, the `chosen` scenarios whose model of `sign * loss` reads it."""
        wanted = {
            (number, side): np.zeros(len(chosen), dtype=bool)
            for number in range(len(inner))
            for side in SIDES
        }
        wanted[len(inner) - 1, sign][:] = True
        for number, parts in self.scenarios._downwards():
            active = inner[number].argmax(axis=0)
            for place, part in enumerate(parts):
                uses = wanted[number, 1.0], wanted[number, -1.0] & (active == place)
                for side, where in zip(SIDES, uses, strict=True):
                    for at, weights in part.links.items():
                        wanted[at, side] |= where & (weights[chosen] > 0)
                        wanted[at, -side] |= where & (weights[chosen] < 0)
        return wanted

    def inputs_between(self, low: float, high: float, blur: Vector) -> Indices:
        return self.scenarios.slots

    def _ties(self, expansion: Expansion, chosen: Indices) -> Iterator[tuple[Vector, Mask, Vector]]:
        """For each maximum: how far each part lies below it, whether that is within their blurs,
        and the blur of the maximum."""
        blurs: list[Vector] = []
        for parts, values in zip(self.scenarios.maxima, self._inner(chosen), strict=True):
            gaps = values - values.max(axis=0)
            own = np.array([expansion.blur_of(table.functions(chosen)) for table, _ in parts])
            own += ROUNDING * np.abs(values)
            for row, part in zip(own, parts, strict=True):
                for at, weights in part.links.items():
                    row += np.abs(weights[chosen]) * blurs[at]
            blurs.append((own * (gaps == 0)).max(axis=0))
            yield gaps, gaps >= -(own + blurs[-1]), blurs[-1]

    def blur(self, expansion: Expansion, chosen: Indices) -> Vector:
        return list(self._ties(expansion, chosen))[-1][-1]

    def changes(self, expansion: Expansion, chosen: Indices) -> Affine:
        """Each scenario's change, with a kink for each maximum whose parts tie."""
        local = expansion.local
        count = len(chosen)
        found: list[Affine] = []
        ties = self._ties(expansion, chosen)
        for parts, (gaps, is_near, _) in zip(self.scenarios.maxima, ties, strict=True):
            changes = []
            for (table, links), gap in zip(parts, gaps, strict=True):
                change = expansion.of(table.functions(chosen)) + gap
                for at, weights in links.items():
                    change = change + found[at] * weights[chosen]
                changes.append(change)
            owners, places = np.nonzero(is_near.T)
            near = Affine.stack(changes).take(places * count + owners)
            found.append(_compact(kinks.maximum(local, near, owners, count), local.width))
        return found[-1]


def _packed(numbers: Vector) -> Vector:
    """The same numbers, in the memory of one if all are equal, as most weights are."""
    return np.broadcast_to(numbers[0], len(numbers)) if (numbers == numbers[0]).all() else numbers


def _by_sign(weights: Vector) -> Iterator[tuple[float, Vector]]:
    """Each sign that the weights have, with the sizes of those of that sign and zeros elsewhere."""
    if weights.max(initial=0.0) > 0:
        yield 1.0, np.maximum(weights, 0.0)
    if weights.min(initial=0.0) < 0:
        yield -1.0, np.maximum(-weights, 0.0)


def _epigraph(
    program: Program, key: str, parts: list[Affine], ids: Indices, values: Vector, scale: float
) -> Affine:
    """For each scenario, a function of columns that is at least all the `parts`, which have these
    `values` at the centre. A part that another exceeds throughout the columns' bounds gets no row,
    and a part that is left alone needs no column."""
    ends = np.column_stack([program.columns.lower, program.columns.upper])
    lows = np.array([-largest(-part, ends) for part in parts])
    is_open = np.array([largest(part, ends) for part in parts]) > lows.max(axis=0)
    is_open[lows.argmax(axis=0), np.arange(len(ids))] = True
    is_alone = is_open.sum(axis=0) == 1
    kinked = np.flatnonzero(~is_alone)
    columns = program.add_columns(key, ids[kinked], centre=values.max(axis=0)[kinked], scale=scale)
    total = bound = Affine.of(columns).gathered(kinked, len(ids))
    for place, (part, own) in enumerate(zip(parts, is_open, strict=True)):
        rows = np.flatnonzero(own & ~is_alone)
        program.nonpositive(f"{key}.{place}", (part - bound).take(rows), ids[rows])
        total = total + part * (own & is_alone)
    return total


def _compact(changes: Affine, width: int) -> Affine:
    """The same functions, with the entries of one sign added up, or they would multiply level by
    level. Those of opposite signs stay apart, since they set the size of the rounding error."""
    rising = changes.entries(changes.values > 0).merged(width)
    falling = changes.entries(changes.values < 0).merged(width)
    return replace(rising + falling, constant=changes.constant)
