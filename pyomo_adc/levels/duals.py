"""A linear program whose minimum is pushed up, written as its dual."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_adc.convex.affine import Affine, Vector, group_max
from pyomo_adc.convex.propagation import is_empty, largest, propagated
from pyomo_adc.exact.networks import largest_duals
from pyomo_adc.families.optimal_value import Member, OptimalValues
from pyomo_adc.graph.curvature import CONVEX
from pyomo_adc.graph.form import stack
from pyomo_adc.inner.assembly import without_cost
from pyomo_adc.inner.stack import Stack
from pyomo_adc.levels.draft import Draft, Rows
from pyomo_adc.levels.level import Level, Use, first, substituted
from pyomo_adc.levels.shapes import box


class Dual:
    """That of a linear level's relaxation: maximise `m'(rows at y = 0) + lower'a - upper'b`,
    subject to `cost + B'm - a + b = 0`. Its columns are `m`, `a` and `b`."""

    def __init__(self, level: Level) -> None:
        self._level = level
        height = len(level.rows)
        self._own = own = level.functions.entries(level.functions.columns >= level.inputs)
        is_bounded = np.isfinite(level.ends)
        bounded, sides = np.nonzero(is_bounded)
        signs = 2.0 * sides - 1
        places = height + np.arange(len(bounded))
        in_rows = own.entries(own.rows > 0)
        self._costs = first(own).transposed(np.ones(1), level.width)[level.inputs :]
        self._balance = Affine(
            np.append(in_rows.columns - level.inputs, bounded),
            np.append(in_rows.rows - 1, places),
            np.append(in_rows.values, signs),
            self._costs,
        ).merged(height + len(bounded))
        self._gains = -signs * level.ends[is_bounded]
        lower = np.append(np.where(level.equal, -np.inf, 0.0), np.zeros(len(bounded)))
        self._ends = np.column_stack([lower, np.full(len(lower), np.inf)])

    def proved_ends(self) -> Vector | None:
        """Bounds that some optimal dual meets at any inputs; None unless each moved row gets
        some."""
        level = self._level
        height = len(level.rows)
        most = largest_duals(as_stack(level, np.arange(level.inputs)))[0][:height, None]
        ends = self._ends.copy()
        ends[:height] = np.clip(ends[:height], -most, most)
        sides = Affine.stack([self._balance, -self._balance])
        ends = propagated(sides, ends)
        if not (is_empty(ends) or np.isfinite(ends[:height][level.moved]).all()):
            ends = propagated(sides, self._lowered(ends))
        is_bounded = np.isfinite(ends[:height][level.moved]).all()
        return ends if is_bounded and not is_empty(ends) else None

    def _lowered(self, ends: Vector) -> Vector:
        """The bounds, for an optimal dual whose inequalities have the least multipliers.

        While each of a row's variables is priced towards the bound that helps the row, its
        multiplier can fall at no loss. So it is zero, or some variable is not priced that way.
        """
        height = len(self._level.rows)
        reduced = self._balance.entries(self._balance.columns < height)
        rows, sizes = reduced.columns, np.abs(reduced.values)
        highest = [largest(each, ends)[reduced.rows] for each in (-reduced, reduced)]
        needed = np.where(reduced.values > 0, *highest) / sizes + ends[rows, 0]
        most = np.where(self._level.equal, np.inf, np.maximum(group_max(rows, needed, height), 0.0))
        ends = ends.copy()
        ends[:height, 1] = np.minimum(ends[:height, 1], np.maximum(most, ends[:height, 0]))
        return ends

    def write(self, draft: Draft, inputs: Affine, ends: Vector) -> Affine:
        """Add the dual with these bounds, and return its objective. The inputs hold only binaries,
        so McCormick's rows give each product with a multiplier exactly."""
        level = self._level
        name = f"a multiplier of {level.name}"
        slots = draft.variables(ends, False, name)
        draft.require(self._balance.renumbered(slots), name, equal=True)
        outer = level.functions.entries(level.functions.columns < level.inputs)
        outer = substituted(outer, inputs).merged(draft.width)
        lowest = np.where(np.isfinite(draft.ends[:, 0]), draft.ends[:, 0], 0.0)
        total = Affine.of(slots, np.append(outer(lowest)[1:], self._gains)).total() + first(outer)
        pairs = outer.entries(outer.rows > 0)
        multipliers = Affine.of(slots[pairs.rows - 1], pairs.values)
        bits = Affine.of(pairs.columns, 1.0, -lowest[pairs.columns])
        low, high = box(multipliers, draft.ends).T
        ranges = np.column_stack([np.minimum(low, 0.0), np.maximum(high, 0.0)])
        products = Affine.of(draft.variables(ranges, False, name))
        when_off = products - bits * high
        when_on = products - multipliers + (-bits + 1.0) * low
        draft.require(Affine.stack([when_off, when_on]), name)
        return total + products.total()


def has_binary_inputs(draft: Draft, use: Use) -> bool:
    """Whether `Dual.write` can take the use."""
    is_fixed = draft.ends[:, 0] == draft.ends[:, 1]
    return bool((draft.is_binary | is_fixed)[use.inputs.columns].all())


def as_stack(level: Level, slots: np.ndarray) -> Stack:
    """A linear level's relaxation, less the part of its cost that has no variable of its own.
    `slots` are those of its inputs."""
    columns = np.append(slots, ~np.arange(len(level.ends)))
    bounds = level.ends[:, 0], level.ends[:, 1]
    rows = level.rows.renumbered(columns)
    data = without_cost(level.name, rows, level.equal, bounds, leeway=level.leeway)
    costs = first(level.functions).transposed(np.ones(1), level.width)
    return replace(data, c=costs[None, level.inputs :])


def as_node(draft: Draft, use: Use) -> Affine:
    """The minimum of an LP as a node, which the strategies and the exact model know."""
    level = use.level
    slots = draft.variables(box(use.inputs, draft.ends), False, f"an input of {level.name}")
    draft.require(use.inputs - Affine.of(slots), level.name, equal=True)
    data = as_stack(level, slots)
    item = [Member(data, np.ones(1), -1)]
    builder = draft.statement.builder
    node = builder.term(
        OptimalValues, item, level.name, data.inputs[0].tolist(), CONVEX, layer=True
    )
    cost = first(level.functions)
    return stack([node]) + cost.entries(cost.columns < level.inputs).renumbered(slots)


def elastic(level: Level) -> Level:
    """The least sum of the violations of a linear level's moved rows, each in the unit of its
    largest entry. It is zero just where the level is feasible, and its multipliers are bounded."""
    fixed = np.flatnonzero(~level.moved)
    moved = np.flatnonzero(level.moved)
    sides = Rows(level.rows.take(moved), level.equal[moved], level.leeway[moved]).sides
    misses = Affine.of(level.width + np.arange(len(sides)))
    units = sides.largest(np.ones(level.width))
    return Level(
        level.name,
        level.inputs,
        np.concatenate([level.ends, np.tile([0.0, np.inf], (len(sides), 1))]),
        np.append(level.integer, np.zeros(len(sides), dtype=bool)),
        Affine.stack([misses.total(), level.rows.take(fixed), sides * (1 / units) - misses]),
        np.append(level.equal[fixed], np.zeros(len(sides), dtype=bool)),
        np.append(level.leeway[fixed], np.zeros(len(sides))),
    )
