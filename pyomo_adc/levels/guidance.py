"""Points for a game against integer levels, from the duals of their relaxations.

A relaxed adversary is nearly as strong as the true one, and its dual is one MILP. The cuts rule out
the points that cannot beat the best (Caprara, Carvalho, Lodi and Woeginger).
"""

from __future__ import annotations

import numpy as np

from pyomo_adc.convex.affine import Affine
from pyomo_adc.graph.curvature import CONCAVE as UP
from pyomo_adc.levels.duals import Dual, has_binary_inputs
from pyomo_adc.levels.game import Game
from pyomo_adc.levels.master import Master

NAME = "relaxed adversary"
GAP = 1e-3  # the relaxation is no nearer than this to the true value
SHARE = 2e-3  # of the work for a solve that proves


def is_guided(game: Game, master: Master) -> bool:
    """Whether the game is one against linear levels, whose sides binaries move."""
    opens = [each.use for each in master.opens]
    suited = [use.level.is_linear and use.level.moved.any() and use.pushed == UP for use in opens]
    has_binaries = all(has_binary_inputs(master.draft, use) for use in opens)
    is_linear = master.draft.is_linear and game.is_separable
    return is_linear and all(suited) and has_binaries and [*game.uses] == opens


def guide(game: Game, master: Master) -> bool:
    """Visit the best point against the relaxations. Return whether that gave a new cut."""
    with game.turn(NAME):
        draft = master.built()
        if game.best is not None:
            draft.require(draft.cost - game.cutoff, NAME)
        for use, weight in zip(game.uses, game.weights, strict=True):
            dual = Dual(use.level)
            relaxed = dual.write(draft, use.inputs, dual.guessed_ends())
            draft.cost = draft.cost + (relaxed - Affine.of(np.array([use.value]))) * weight
        found = game.solve(draft, GAP, share=SHARE)
        if found.point is None:
            return False
        game.visit(found.point)
        point = found.point[: master.draft.width]
        point[game.values] = np.inf  # the cuts are due, whatever values the solver left
        return master.refine(point)
