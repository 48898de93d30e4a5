"""Scenario losses that hold maxima, with weights of either sign and nested to any depth.

The inner maxima own no slots, so all scenarios are evaluated as arrays. The composition rule (27)
is applied only to the few scenarios that a subproblem or the audit asks for.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_adc.convex.affine import NO_VALUES, Affine, Indices, Mask, Vector
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.families.risk.scenarios import Losses, Scenarios
from pyomo_adc.graph import kinks
from pyomo_adc.graph.expansion import Expansion
from pyomo_adc.graph.form import Form
from pyomo_adc.graph.sample import ROUNDING
from pyomo_adc.graph.surrogate import Surrogate

ALL = slice(None)
SIDES = (1.0, -1.0)  # the sign of a quantity that is bounded from above
PROJECTIONS = 2  # of a fingerprint: scenarios that agree in one by chance differ in the other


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

    def _largest(self, size: Callable[[Scenarios], float], weight: Callable[..., float]) -> float:
        """A size of the loss, from the `size` of each table and the `weight` of each link."""
        sizes: list[float] = []
        for parts in self.maxima:
            own = [
                size(table) + sum(weight(np.abs(each)) * sizes[at] for at, each in links.items())
                for table, links in parts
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
        return self._largest(lambda table: table._typical_constant, np.mean)

    def widest_change(self, radius: Vector) -> float:
        return self._largest(lambda table: table.widest_change(radius), np.max)

    @property
    def signed(self) -> tuple[Indices, Indices]:
        signs: defaultdict[int, set[float]] = defaultdict(set, {len(self.maxima) - 1: {1.0}})
        found = {side: [self.slots[:0]] for side in SIDES}
        for number, parts in self._downwards():
            for table, links in parts:
                for sign in signs[number]:
                    for side, slots in zip(SIDES, table.signed, strict=True):
                        found[sign * side].append(slots)
                        for at, weights in links.items():
                            if (side * weights > 0).any():
                                signs[at].add(sign * side)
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
        for first, *others in self.maxima:
            largest = first.at(point, maxima, ALL)
            for part in others:
                largest = np.maximum(largest, part.at(point, maxima, ALL))
            maxima.append(largest)
        inputs = point[: self.slots[-1] + 1].copy()
        return NestedLosses(self, maxima[-1], maxima[-1], point=inputs)

    def functions(self, pieces: Indices) -> Affine:
        raise TypeError("A nested loss is not affine. Ask its `Losses` for a model.")

    def weighted(self, pieces: Indices, weights: Vector) -> Affine:
        raise TypeError("A nested loss is not affine. Ask its `Losses` for a tangent.")

    def taken(self, chosen: Indices, probabilities: Vector) -> Nested:
        owners = np.arange(len(chosen))

        def take(part: Part) -> Part:
            table = replace(part.table.taken(chosen, probabilities), owners=owners)
            return Part(table, {at: weights[chosen] for at, weights in part.links.items()})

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
        everyone = np.arange(self.scenarios.count)
        bounds: dict[tuple[int, float], Vector] = {}

        def bound(part: Part, side: float) -> Vector:
            values = side * part.table.at(new.point).values
            for at, weights in part.links.items():
                inner = np.where(weights > 0, bounds[at, side], bounds[at, -side])
                values += np.abs(weights) * inner
            return values

        for number, active in enumerate(self._active_parts(everyone)):
            parts = self.scenarios.maxima[number]
            bounds[number, 1.0] = np.max([bound(part, 1.0) for part in parts], axis=0)
            bounds[number, -1.0] = np.array([bound(part, -1.0) for part in parts])[active, everyone]
        return bounds[len(self.scenarios.maxima) - 1, sign]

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
                for turn in SIDES:
                    factors = np.maximum(turn * weights[pieces], 0.0) * where
                    if factors.any():
                        total = total + bounds[at, turn * side] * factors
            return total.merged(program.width)

        *maxima, (top,) = self.scenarios.maxima
        for number, (parts, values) in enumerate(zip(maxima, inner, strict=False)):
            rising = np.flatnonzero(wanted[number, 1.0])
            if len(rising):
                name = f"{key}m{number}"
                centre = values.max(axis=0)[rising]
                ids = pieces[rising]
                columns = Affine.of(program.add_columns(name, ids, centre=centre, scale=scale))
                for place, part in enumerate(parts):
                    body = bound(part, 1.0, wanted[number, 1.0]).take(rising) - columns
                    program.nonpositive(f"{name}.{place}", body, ids)
                bounds[number, 1.0] = columns.gathered(rising, count)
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


def _compact(changes: Affine, width: int) -> Affine:
    """The same functions, with the entries of one sign added up, or they would multiply level by
    level. Those of opposite signs stay apart, since they set the size of the rounding error."""
    rising = changes.entries(changes.values > 0).merged(width)
    falling = changes.entries(changes.values < 0).merged(width)
    return replace(rising + falling, constant=changes.constant)
