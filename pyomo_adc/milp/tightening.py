"""Smaller bounds and big-Ms, which leave the points that matter as they are."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_adc.convex.affine import Affine, group_sum
from pyomo_adc.convex.propagation import SAFETY, is_empty, largest, propagated
from pyomo_adc.milp.model import Milp

#: A big-M is reduced only by this factor or more. Any solver finds a smaller gain itself.
WORTHWHILE = 4.0


def narrowed(milp: Milp, cutoff: float) -> Milp | None:
    """The program within the bounds that its rows and `objective <= cutoff` imply, or None if they
    leave no point."""
    rows = milp.sides
    if cutoff < np.inf:
        objective = Affine.matrix(milp.cost[None], np.arange(milp.width), milp.offset)
        room = SAFETY * max(abs(cutoff), abs(milp.offset))
        rows = Affine.stack([rows, objective - (cutoff + room)])
    ends = propagated(rows, milp.ends, milp.integer)
    is_constant = rows.lengths() == 0
    if is_empty(ends) or (rows.constant[is_constant] > 0).any():
        return None
    return replace(milp, ends=ends)


def _with_small_big_ms(rows: Affine, milp: Milp) -> Affine:
    """Rows that hold at the same points of the program's box, if those have whole integers.

    Let an inequality be at most `most > 0` over the box. If an integer's coefficient is larger,
    the row holds wherever that integer is off its worst bound, and `most` is coefficient enough.
    """
    ends = milp.ends
    worst = ends[rows.columns, (rows.values > 0).astype(np.intp)]
    most = largest(rows, ends)
    is_whole = milp.integer[rows.columns]
    sizes = group_sum(rows.rows, np.abs(rows.values * worst) * ~is_whole, len(rows))
    most = np.where(milp.equal, np.inf, most + SAFETY * sizes)
    is_big = is_whole & (most[rows.rows] > 0) & (np.abs(rows.values) > WORTHWHILE * most[rows.rows])
    if not is_big.any():
        return rows
    # The big parts cancel against the constant first, so that the small ones keep their digits.
    big = rows.entries(is_big)
    at_worst = group_sum(big.rows, big.values * worst[is_big], len(rows)) + rows.constant
    rest = replace(rows.entries(~is_big), constant=at_worst)
    slopes = np.sign(big.values) * (largest(rest, ends) + SAFETY * sizes)[big.rows]
    return rest + Affine(
        big.rows, big.columns, slopes, -group_sum(big.rows, slopes * worst[is_big], len(rows))
    )


def tightened(milp: Milp) -> Milp:
    """The program with its fixed columns as constants, and its big-Ms reduced."""
    fixed = np.where(milp.is_free, 0.0, milp.ends[:, 0])
    rows = replace(milp.rows.entries(milp.is_free[milp.rows.columns]), constant=milp.rows(fixed))
    rows = _with_small_big_ms(rows, milp)
    return replace(milp, cost=milp.cost * milp.is_free, offset=milp.objective(fixed), rows=rows)
