"""The note on a worst-case study that ends where its inner problem turns infeasible."""

from __future__ import annotations

import itertools

import numpy as np

from pyomo_adc.graph.curvature import CONCAVE as UP
from pyomo_adc.inner.accuracy import ROUNDING
from pyomo_adc.levels.direct import free_inputs
from pyomo_adc.levels.game import Game

STEP = 1e-3  # of a continuous input's size: far beyond what a level forgives
MOST_SOLVES = 20  # so that the note costs less than the search


def edge_notes(game: Game) -> list[str]:
    """Name a level whose value the model pushes up, and that is infeasible one step from the best
    point, where the model's own linear rows allow that step."""
    assert game.best is not None
    base, best = game.base, game.best.point
    uses = [use for use in game.uses if use.pushed == UP and use.exposed is None]
    uses = [use for use in uses if use.level.moved.any() and not use.level.children]
    rows = base.sides
    room = np.maximum(rows(best), 0.0) + ROUNDING * rows.magnitudes(np.abs(best))
    solves = 0
    for slot, sign in itertools.product(free_inputs(game) if uses else (), (1, -1)):
        point = best.copy()
        point[slot] += sign * (1.0 if base.integer[slot] else STEP * max(abs(best[slot]), 1.0))
        low, high = base.ends[slot]
        if not low <= point[slot] <= high or (rows(point) > room).any():
            continue
        for use in (use for use in uses if slot in use.inputs.columns):
            solves += 1
            if solves > MOST_SOLVES:
                return []
            if game.oracles.answer(use.level, use.inputs(point)).value == np.inf:
                return [
                    f"The inner problem '{use.level.name}' is infeasible just beyond this point, "
                    "and the solver stays where it is feasible. If that case counts, give it a "
                    "price with a slack variable."
                ]
    return []
