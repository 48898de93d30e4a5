"""Trying every choice of the inputs, where they are few or cuts would say little."""

from __future__ import annotations

import numpy as np

from pyomo_adc.budget import CALL, MILP
from pyomo_adc.convex.affine import Indices, Vector
from pyomo_adc.convex.propagation import largest
from pyomo_adc.inner.accuracy import ROUNDING
from pyomo_adc.levels.draft import Draft
from pyomo_adc.levels.game import Game
from pyomo_adc.levels.level import Use
from pyomo_adc.levels.tools import SEARCH

NAME = "enumeration"
MOST_CELLS = 2e7  # of the table of choices, and of their rows: 160 MB each
BATCH = 1000  # choices in one turn


def choices(draft: Draft, slots: Indices, most: float) -> Vector | None:
    """A row for each choice of these integers that the draft's rows may allow. None if there are
    more than `most`. It is exact where rows hold nothing else."""
    ends = draft.implied_ends()
    rows = draft.sides.merged(draft.width)
    is_chosen = np.isin(np.arange(draft.width), slots)
    is_binding = largest(rows, ends) > 0
    rows = rows.take(np.flatnonzero(is_binding & (rows.largest(1.0 * is_chosen) > 0)))
    matrix = rows.to_sparse(draft.width)[:, slots].toarray()
    least = np.minimum(matrix * ends[slots, 0], matrix * ends[slots, 1])
    parts = np.abs(matrix) @ np.abs(ends[slots]).max(axis=1, initial=0.0) + np.abs(rows.constant)
    # By choice so far, the least that each row can still be.
    levels = (-largest(-rows, ends) - ROUNDING * parts)[None]
    found = np.empty((1, 0))
    most = min(most, MOST_CELLS / max(*matrix.shape, 1))
    for at, (low, high) in enumerate(ends[slots]):
        if high - low + 1 > most:
            return None
        values = np.arange(low, high + 1)
        rises = np.outer(values, matrix[:, at]) - least[:, at]
        fits = np.column_stack([(levels + rise <= 0).all(axis=1) for rise in rises])
        parents, picks = np.nonzero(fits)
        if len(parents) > most:
            return None
        found = np.column_stack([found[parents], values[picks]])
        levels = levels[parents] + rises[picks]
    return found


def work_of(game: Game, use: Use) -> float:
    """Roughly what one answer costs."""
    linear = game.oracles.linear(use.level)
    if linear is None:
        return SEARCH
    return MILP if use.level.integer.any() and linear.table is None else 2 * CALL


def enumerate_within(game: Game, work: float) -> bool:
    """Settle the game by visiting every choice, if that takes no more than this work."""
    if not game.is_discrete:
        return False
    base = game.base
    is_free = base.ends[:, 0] < base.ends[:, 1]
    is_free[game.linking] = is_free[game.values] = False
    is_plain = game.is_separable and base.is_linear and not is_free.any()
    each = sum(work_of(game, use) for use in game.uses)
    each += 0.0 if is_plain else MILP if base.is_linear else SEARCH
    table = choices(base, game.linking, work / each)
    if table is None:
        return False
    point = np.clip(0.0, *base.ends.T)
    if is_plain and not _meets_constant_rows(base, game.linking, point):
        table = table[:0]
    for first in range(0, len(table), BATCH if is_plain else 1):
        with game.turn(NAME):
            batch = table[first : first + (BATCH if is_plain else 1)]
            point[game.linking] = _best_of(game, batch, point) if is_plain else batch[0]
            game.visit(point, is_whole=is_plain)
        if game.objective == -np.inf:
            break
    game.raise_bound(np.inf if game.is_exhaustive else -np.inf)
    return True


def _meets_constant_rows(base: Draft, linking: Indices, point: Vector) -> bool:
    rows = base.sides
    is_constant = rows.largest(1.0 * np.isin(np.arange(base.width), linking)) == 0
    return bool((rows(point) <= ROUNDING * rows.magnitudes(np.abs(point)))[is_constant].all())


def _best_of(game: Game, table: Vector, point: Vector) -> Vector:
    """The choice with the least objective, in a game that has no other variables."""
    points = np.tile(point, (len(table), 1))
    points[:, game.linking] = table
    width = game.base.width
    inputs = [points @ use.inputs.to_sparse(width).T + use.inputs.constant for use in game.uses]
    is_allowed = np.ones(len(table), dtype=bool)
    for at, choice in enumerate(table):
        pairs = zip(game.uses, inputs, strict=True)
        values = np.array([game.oracles.answer(use.level, each[at]).value for use, each in pairs])
        if np.isfinite(values).all():
            points[at, game.values] = values
        elif game.rules_out(values):
            is_allowed[at] = False
        else:  # nothing beats minus infinity
            return choice
    costs = game.base.cost
    objectives = points[:, costs.columns] @ costs.values
    return table[np.argmin(np.where(is_allowed, objectives, np.inf))]
