"""Parts of a MILP: those near a point, and those on either side of an integer that leaked."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_adc.convex.affine import Vector, group_sum
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.milp.model import Milp

WHOLE = 1e-9  # an integer counts as at least this far from whole, so that large weights are blamed


def within(milp: Milp, centre: Vector, radii: Vector) -> Milp:
    """The program with each column within its radius of `centre`."""
    centre = milp.rounded(np.nan_to_num(centre))
    lower = np.maximum(milp.ends[:, 0], centre - radii)
    upper = np.minimum(milp.ends[:, 1], centre + radii)
    return replace(milp, ends=np.column_stack([lower, upper]))


def split(milp: Milp, point: Vector) -> list[Milp]:
    """The parts in which the integer that is most to blame for a leaking answer is below, above and
    at its whole value."""
    column = int(np.argmax(np.where(milp.is_free & milp.integer, _blame(milp, point), -1.0)))
    lower, upper = milp.ends[column]
    value = milp.rounded(point)[column]
    parts = []
    for low, high in ((lower, value - 1), (value + 1, upper), (value, value)):
        if low <= high:
            ends = milp.ends.copy()
            ends[column] = low, high
            parts.append(replace(milp, ends=ends))
    return parts


def _blame(milp: Milp, point: Vector) -> Vector:
    """Each row that the rounded point misses blames its integers, as far as rounding moved it by
    each. A row weighs by its miss, as a share of its continuous terms."""
    whole = milp.rounded(point)
    misses = milp.misses(whole)
    shares = misses / positive(misses + milp.rows.magnitudes.along(np.abs(whole) * ~milp.integer))
    rows = milp.rows.entries((milp.is_free & milp.integer)[milp.rows.columns])
    moves = (np.abs(point - whole) + WHOLE)[rows.columns] * np.abs(rows.values)
    shares /= positive(group_sum(rows.rows, moves, len(rows)))
    return group_sum(rows.columns, moves * shares[rows.rows], milp.width)
