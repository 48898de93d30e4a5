"""Points for a game against integer levels, from the tangents of their relaxations.

A relaxed adversary is nearly as strong as the true one, and a tangent of its value makes the
leader's problem a small MILP. The cuts rule out the points that cannot beat the best (Caprara,
Carvalho, Lodi and Woeginger).
"""

from __future__ import annotations

import numpy as np

from pyomo_adc.convex.affine import Affine, Vector
from pyomo_adc.graph.curvature import CONCAVE as UP
from pyomo_adc.levels.duals import has_binary_inputs
from pyomo_adc.levels.game import Game
from pyomo_adc.levels.master import Master

NAME = "relaxed adversary"
GAP = 1e-3  # the relaxation is no nearer than this to the true value
GOLDEN = 0.618  # its multiples spread evenly between zero and one
INWARDS = 1e-3  # just inside the box, a row that a binary closes has its least multiplier
SHARE = 2e-3  # of the work for a solve that proves


def is_guided(game: Game, master: Master) -> bool:
    """Whether the game is one against linear levels, whose sides binaries move."""
    opens = [each.use for each in master.opens]
    suited = [use.level.is_linear and use.level.moved.any() and use.pushed == UP for use in opens]
    has_binaries = all(has_binary_inputs(master.draft, use) for use in opens)
    is_linear = master.draft.is_linear and game.is_separable
    return is_linear and all(suited) and has_binaries and [*game.uses] == opens


class Guide:
    """Each turn descends on the tangents of the relaxations, from another start."""

    def __init__(self, game: Game, master: Master) -> None:
        self._game = game
        self._master = master
        self._turns = 0
        self._seen: set[bytes] = set()

    def turn(self) -> bool:
        """Visit the end of a descent. If that is known, visit the best point along its tangents
        that the cuts leave. Return whether that gave a new cut."""
        game, master = self._game, self._master
        self._turns += 1
        with game.turn(NAME):
            point, cost = self._descended(self._turns * GOLDEN % 1)
            if point is not None and point[game.linking].tobytes() in self._seen:
                draft = master.built()
                if game.best is not None:
                    draft.require(draft.cost - game.cutoff, NAME)
                draft.cost = cost
                point = game.solve(draft, GAP, share=SHARE).point
            if point is None:
                return False
            self._seen.add(point[game.linking].tobytes())
            point = point[: master.draft.width]
            game.visit(point)
            point[game.values] = np.inf  # the cuts are due, whatever values the solver left
            return master.refine(point)

    def _descended(self, share: float) -> tuple[Vector | None, Affine]:
        """The last point and the objective that led to it. The start has each input at this share
        of its range."""
        game = self._game
        draft = game.base.copy()
        low, high = draft.ends[game.linking].T
        x = np.clip(0.0, *draft.ends.T)
        x[game.linking] = low + share * (high - low)
        point, estimate = None, np.inf
        while (cost := self._tangent_cost(x)) is not None:
            draft.cost = cost
            found = game.solve(draft, GAP, share=SHARE)
            if found.point is None or found.objective >= estimate - GAP * abs(found.objective):
                break
            point, estimate = found.point, found.objective
            x[game.linking] = (1 - INWARDS) * point[game.linking] + INWARDS * (low + high) / 2
        return point, draft.cost

    def _tangent_cost(self, x: Vector) -> Affine | None:
        """The base's cost with a tangent for each value; None if a relaxation has no optimum."""
        game = self._game
        cost = game.own_cost
        for use, weight, relaxed in zip(game.uses, game.weights, game.relaxations(x), strict=True):
            if relaxed is None:
                return None
            plane = relaxed.tangent(use.inputs, x)
            cost = cost + plane * weight
        return cost
