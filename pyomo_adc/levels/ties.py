"""The objective if followers that are levels break their ties against the leader."""

from __future__ import annotations

import numpy as np

from pyomo_adc.convex.affine import Affine, Vector
from pyomo_adc.inner.accuracy import ROUNDING
from pyomo_adc.levels.game import Game
from pyomo_adc.search.worst_ties import Tie

GAP = 1e-7  # far below a difference that anyone would notice


def worst_tie(game: Game) -> Tie | None:
    """At the best point, the greatest objective over the followers' optimal answers; or infinity,
    if one of them breaks a row of the leader. None without such followers, or without a proof."""
    followers = [use for use in game.uses if use.exposed is not None]
    if game.best is None or not followers:
        return None
    point = game.best.point
    statement = game.base.statement
    theirs = {slot for use in followers if use.exposed is not None for slot in use.exposed.tolist()}
    draft = game.base.copy()
    held = [slot for slot in statement.variables if slot not in theirs]
    draft.fix(np.union1d(held, game.linking).astype(np.intp), point)
    stated = draft.blocks[0]
    draft.drop([np.ones(len(stated.bodies), dtype=bool)])
    draft.statement.followers = {}  # the convex ones are held, so their conditions go with the rows
    _, children = game.write_followers(draft, point, game.best.answers)
    moved = np.zeros(draft.width)
    for slot, node in enumerate(statement.builder.nodes):  # each comes after those that it reads
        moved[slot] = slot in theirs or moved[list(node.inputs)].any()
    rows = np.flatnonzero(stated.bodies.largest(moved) > 0)
    goals = [(stated.bodies.take(np.array([row])), row) for row in rows]
    goals += [(-body, row) for body, row in goals if stated.equal[row]]
    names = [use.level.name for use in followers]

    def highest(goal: Affine) -> tuple[float, float, Vector] | None:
        """The goal's maximum, its error, and its point."""
        draft.cost = -goal
        solved = game.oracles.solved(draft, children, GAP, point)
        if solved.is_unbounded:
            return np.inf, 0.0, point
        if solved.best is None:
            return None
        found = solved.best.point
        names.sort(key=lambda name: not _has_moved(game, name, point, found))
        share = np.where(draft.integer, ROUNDING, game.tools.settings.feasibility_tolerance)
        return -solved.objective, float(goal.magnitudes.along(np.abs(found) * share)[0]), found

    for goal, row in goals:
        found = highest(goal)
        if found and found[0] > found[1] + stated.leeway[row] + ROUNDING * abs(goal.constant[0]):
            return Tie(np.inf, names[:1], statement.rows[row].name)
        if found and _with_convex_ties(game, found[0], found[2]) == np.inf:  # it may take both
            return Tie(np.inf, names[:1])
    found = highest(game.base.cost)
    if found is None:
        return None
    worst = _with_convex_ties(game, found[0], found[2])
    return None if worst is None else Tie(max(worst, game.objective), names[:1])


def _with_convex_ties(game: Game, otherwise: float, point: Vector) -> float | None:
    """The objective at the worst tie of the convex followers, with all other variables as at the
    point. Where there is none to try, it is `otherwise`."""
    statement = game.base.statement
    owners = [*statement.responses, *statement.followers.values()]
    owners += [each.duals for each in statement.followers.values() if each.duals is not None]
    if not owners or otherwise == np.inf:
        return otherwise
    point = point[: game.base.width]
    draft = game.base.copy()
    theirs = np.concatenate([each.slots for each in owners])
    draft.fix(np.setdiff1d(list(statement.variables), theirs), point)
    outcome = game.tools.solve_locally(draft, point).outcome
    return None if outcome is None else outcome.worst_objective


def _has_moved(game: Game, name: object, before: np.ndarray, after: np.ndarray) -> bool:
    """Whether the follower with this name answers differently at the two points."""
    own = [use.exposed for use in game.uses if use.level.name is name and use.exposed is not None]
    return any(not np.allclose(before[slots], after[slots]) for slots in own)
