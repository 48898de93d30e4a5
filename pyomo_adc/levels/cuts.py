"""The cut from an answer: while that answer is feasible, the minimum is at most its cost.

The answer may follow the inputs. Its integers give way to a bound that a binary input moves
(Fischetti, Ljubic, Monaci and Sinnl), and its continuous variables keep their basis. The levels
below it get copies of their own (Zeng and Zhao). Otherwise it is fixed (Lozano and Smith).
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_adc.convex.affine import Affine, Vector
from pyomo_adc.graph.curvature import MIRRORED
from pyomo_adc.inner.accuracy import ROUNDING
from pyomo_adc.levels.draft import Draft, Rows
from pyomo_adc.levels.level import Answer, Level, Use, first, substituted, without_first
from pyomo_adc.levels.linear import Linear
from pyomo_adc.levels.releases import Releases
from pyomo_adc.levels.shapes import box, value_range
from pyomo_adc.milp.completion import MISS


class Cut(NamedTuple):
    """`value <= cost` wherever `released` is zero. With no cost, it must not be zero."""

    cost: Affine | None
    released: Affine
    children: list[Use]  # whose values the cost holds


class Cuts:
    """It writes what the cuts need into a draft."""

    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self.releases = Releases(draft)

    def of(self, use: Use, answer: Answer, point: Vector, linear: Linear | None) -> Cut:
        """The cut from an answer at a point. Its value must not be plus infinity."""
        draft = self._draft
        level = use.level
        if answer.columns is None:  # unbounded, and perhaps only at these inputs
            return Cut(None, self.releases.changed(use.inputs, point), [])
        y = answer.columns
        own = self._policy(use, y, point, linear)
        given = Affine.stack([use.inputs, own])
        children, pinned, infinite = self._children(level, answer, given)
        given = _with_values(given, children)
        functions = draft.functions(level, given)
        rows = _cleaned(without_first(functions), level, given, draft.width)
        sizes = np.abs(np.append(use.inputs(point), y))
        errors = sizes * np.where(sizes == np.round(sizes), ROUNDING, MISS)
        noise = level.rows.magnitudes.along(errors) + ROUNDING * np.abs(level.rows.constant)
        is_kept = level.rows.largest(infinite) == 0  # the others hold by an infinite value
        sides = Rows(rows * is_kept, level.equal, level.leeway + noise).sides
        if len(own.values):
            limits = Affine.stack([own - level.ends[:, 1], -own + level.ends[:, 0]])
            limits = limits.take(np.flatnonzero(np.isfinite(limits.constant)))
            sides = Affine.stack([sides, limits - MISS * limits.magnitudes.along(np.abs(point))])
        released = self.releases.of(sides, np.zeros(len(sides)), point)
        released = released + self.releases.changed(pinned, point)
        unless = released + use.unless
        copies = [replace(copy, unless=unless) for copy in children.values()]
        is_endless = first(level.functions).largest(infinite)[0] > 0
        return Cut(None if is_endless else first(functions) + answer.error, released, copies)

    def _children(
        self, level: Level, answer: Answer, given: Affine
    ) -> tuple[dict[int, Use], Affine, Vector]:
        """By column, a copy of each child that moves the cost alone. The other children keep their
        values, so their inputs are pinned. Last comes a 1 in each column that stays infinite."""
        draft = self._draft
        copies = {}
        pinned = []
        infinite = np.zeros(level.width)
        in_rows = {
            *level.rows.columns,
            *(c for each in level.curves if each.function for c in each.columns),
        }
        for child, reply in zip(level.children, answer.children, strict=True):
            inputs = substituted(child.inputs, given)
            if len(inputs.values) and child.exposed is None and child.value not in in_rows:
                low, high = value_range(child.level, box(inputs, draft.ends))
                ends = np.array([[min(low, 0.0), max(high, 0.0)]])
                (slot,) = draft.variables(ends, False, child.level.name)
                copies[child.value] = Use(
                    child.level, inputs, int(slot), None, MIRRORED[child.pushed]
                )
            else:
                pinned.append(inputs)
                infinite[child.value] = np.isinf(reply.value)
        return copies, Affine.stack(pinned), infinite

    def _policy(self, use: Use, y: Vector, point: Vector, linear: Linear | None) -> Affine:
        """A level's own columns, as functions of slots that give an optimum at the point."""
        draft = self._draft
        level = use.level
        is_in_rows = np.isin([child.value for child in level.children], level.rows.columns)
        has_followers = any(child.exposed is not None for child in level.children)
        if level.curves or level.special_sets or has_followers or is_in_rows.any():
            return Affine.constants(y)
        is_real = (~draft.integer & (draft.ends[:, 0] < draft.ends[:, 1]))[use.inputs.columns]
        if not is_real.any():
            return self._clipped(use, y, point)
        if linear is None or level.integer.all() or not level.moved.any():
            return Affine.constants(y)
        policy = linear.policy(use.inputs(point), y)
        return Affine.constants(y) if policy is None else substituted(policy, use.inputs)

    def _clipped(self, use: Use, y: Vector, point: Vector) -> Affine:
        """`y`, where each entry follows a row that holds it and one binary alone."""
        draft = self._draft
        level = use.level
        is_own = level.rows.columns >= level.inputs
        own = level.rows.entries(is_own)
        outer = substituted(level.rows.entries(~is_own), use.inputs).merged(draft.width)
        is_binary = outer.largest(1.0 * draft.is_binary) > 0
        is_pair = (own.lengths() == 1) & (outer.lengths() == 1) & is_binary
        pairs = np.flatnonzero(is_pair)
        own, outer = own.take(pairs), outer.take(pairs)
        columns, slots = own.columns - level.inputs, outer.columns
        flips = draft.ends[slots].sum(axis=1) - 2 * point[slots]
        limits = -(outer(point) + outer.values * flips) / own.values
        inwards = np.where(own.values > 0, np.floor(limits + MISS), np.ceil(limits - MISS))
        limits = np.where(level.integer[columns], inwards, limits)
        is_broken = np.where(level.equal[pairs], True, own.values * (y[columns] - limits) > 0)
        chosen = np.flatnonzero(is_broken & (flips != 0))
        chosen = chosen[np.unique(columns[chosen], return_index=True)[1]]
        slopes = (limits - y[columns])[chosen] / flips[chosen]
        moves = Affine.of(slots[chosen], slopes, -slopes * point[slots[chosen]])
        return moves.gathered(columns[chosen], len(y)) + y


def _with_values(given: Affine, children: dict[int, Use]) -> Affine:
    """`given`, with the value of each copy in its child's column."""
    columns = np.array(list(children), dtype=np.intp)
    constant = given.constant.copy()
    constant[columns] = 0.0
    slots = np.array([copy.value for copy in children.values()], dtype=np.intp)
    return replace(given, constant=constant) + Affine.of(slots).gathered(columns, len(given))


def _cleaned(rows: Affine, level: Level, given: Affine, width: int) -> Affine:
    """The rows without the entries in which a policy cancels the inputs."""
    parts = substituted(level.rows.magnitudes, given.magnitudes).to_sparse(width)
    matrix = rows.to_sparse(width)
    kept = matrix.multiply(abs(matrix) > MISS * parts)
    return Affine.matrix(kept, np.arange(width), rows.constant)
