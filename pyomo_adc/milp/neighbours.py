"""The cheap neighbours of an answer, any of which could refute its bound."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from pyomo_adc.convex.affine import Vector, group_sum
from pyomo_adc.milp.completion import MISS, Remainder
from pyomo_adc.milp.model import Milp
from pyomo_adc.milp.view import View

#: Only this many moves, those that promise most, are screened; and only this many are paired.
SCREENED = 200
PAIRED = 20
SOLVED = 12  # neighbours; each costs a hot-started LP


def neighbours(view: View, best: Vector, bound: float, seconds: float) -> Iterator[Vector]:
    """Unchecked points that may have an objective below `bound`: the best with the same integers,
    and the best where one or two of them have moved by 1."""
    remainder = Remainder(view)
    centre = remainder.solve(best, seconds)
    if centre is None:
        return
    yield centre
    moves = _promising(view.scaled, view.shown(centre), remainder.slopes, bound / view.unit)
    for move in itertools.islice(moves, SOLVED):
        found = remainder.solve(centre + move, seconds)
        if found is not None:
            yield found


def _promising(milp: Milp, centre: Vector, slopes: Vector, bound: float) -> Iterator[Vector]:
    """The moves that meet the rows on integers alone, and that the objective's tangent does not
    rule out. The best objective is convex in the integers. The most favoured moves come first."""
    columns = np.repeat(np.flatnonzero(milp.integer), 2)
    steps = np.tile([1.0, -1.0], len(columns) // 2)
    moved = centre[columns] + steps
    inside = np.flatnonzero((milp.ends[columns, 0] <= moved) & (moved <= milp.ends[columns, 1]))
    inside = inside[np.argsort((slopes[columns] * steps)[inside], kind="stable")][:SCREENED]
    columns = columns[inside]
    steps = steps[inside]
    moves = _singles_and_pairs(len(columns))
    objectives = milp.objective(centre) + moves @ (slopes[columns] * steps)
    hopeful = np.flatnonzero(objectives < bound)
    moves = moves[hopeful[np.argsort(objectives[hopeful], kind="stable")][:SCREENED]] * steps
    if not len(moves):
        return
    sides = milp.with_rows(~milp.reading(~milp.integer)).sides
    room = MISS * sides.magnitudes(np.abs(centre)) - sides(centre)
    changes = sides.to_sparse(milp.width)[:, columns] @ moves.T
    for move in moves[(changes <= room[:, None]).all(axis=0)]:
        yield group_sum(columns, move, milp.width)


def _singles_and_pairs(count: int) -> Vector:
    """A row of ones and zeros for each of `count` moves, and for each pair that has one of the
    first few."""
    singles = np.eye(count)
    first, second = np.triu_indices(min(count, PAIRED), 1, count)
    return np.concatenate([singles, singles[first] + singles[second]])
