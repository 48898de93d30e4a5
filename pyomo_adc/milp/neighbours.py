"""The cheap neighbours of an answer, any of which could refute its bound."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_adc.convex.affine import Vector
from pyomo_adc.convex.propagation import SAFETY
from pyomo_adc.milp.completion import Completed
from pyomo_adc.milp.model import Milp

#: Only this many moves, those that promise most, are screened; and only this many are paired.
SCREENED = 200
PAIRED = 20


def promising(whole: Milp, best: Completed, bound: float) -> Iterator[Vector]:
    """The points that move one or two integers by 1, and might have an objective below `bound`.

    `whole` has the rows on integers alone, which these points meet. The objective is convex in the
    integers, so its tangent rules most moves out. Those that it favours most come first.
    """
    columns = np.repeat(np.flatnonzero(whole.integer), 2)
    steps = np.tile([1.0, -1.0], len(columns) // 2)
    moved = best.point[columns] + steps
    inside = np.flatnonzero((whole.ends[columns, 0] <= moved) & (moved <= whole.ends[columns, 1]))
    inside = inside[np.argsort((best.slopes[columns] * steps)[inside], kind="stable")][:SCREENED]
    columns = columns[inside]
    steps = steps[inside]
    moves = _singles_and_pairs(len(columns))
    objectives = best.objective + moves @ (best.slopes[columns] * steps)
    hopeful = np.flatnonzero(objectives < bound)
    moves = moves[hopeful[np.argsort(objectives[hopeful], kind="stable")][:SCREENED]] * steps
    if not len(moves):
        return
    sides = whole.sides
    room = SAFETY * sides.magnitudes(np.abs(best.point)) - sides(best.point)
    changes = sides.to_sparse(whole.width)[:, columns] @ moves.T
    for move in moves[(changes <= room[:, None]).all(axis=0)]:
        yield best.point + np.bincount(columns, move, whole.width)


def _singles_and_pairs(count: int) -> Vector:
    """A row of ones and zeros for each of `count` moves, and for each pair that has one of the
    first few."""
    singles = np.eye(count)
    first, second = np.triu_indices(min(count, PAIRED), 1, count)
    return np.concatenate([singles, singles[first] + singles[second]])
