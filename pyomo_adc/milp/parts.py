"""Parts of a MILP: those near a point, and those on either side of an integer that leaked."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_adc.convex.affine import Affine, Vector, group_sum
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.milp.model import COARSE, Milp

WHOLE = 1e-9  # an integer counts as at least this far from whole, so that large weights are blamed


def within(milp: Milp, centre: Vector, radii: Vector) -> Milp:
    """The program with each column within its radius of `centre`."""
    centre = milp.rounded(np.nan_to_num(centre))
    lower = np.maximum(milp.ends[:, 0], centre - radii)
    upper = np.minimum(milp.ends[:, 1], centre + radii)
    return replace(milp, ends=np.column_stack([lower, upper]))


def split(milp: Milp, point: Vector) -> list[Milp]:
    """Parts that hold all points of the program, and in which an answer cannot leak again."""
    whole = milp.rounded(point)
    weights = milp.rows.largest(milp.is_free * 1.0)
    rows = np.flatnonzero(milp.misses_on_integers(whole) & ~milp.is_coarse & (weights > 0))
    if len(rows):
        return _by_leading_digits(milp, whole, rows[0], weights[rows[0]])
    return _by_integer(milp, point)


def _by_leading_digits(milp: Milp, point: Vector, at: int, weight: float) -> list[Milp]:
    """The parts in which the leading digits of a row's weights add up to less, to more, and to as
    much as at the point. In the last, the row needs only its other digits."""
    row = milp.rows.take(np.array([at]))
    base = 2.0 ** np.ceil(np.log2(weight / COARSE))
    digits = Affine(row.rows, row.columns, np.round(row.values / base), np.zeros(1))
    digits = digits.entries(milp.is_free[row.columns]).merged(milp.width)
    digits = digits - digits(point)
    rest = (row - digits * base).merged(milp.width)
    others = milp.with_rows(np.arange(len(milp.rows)) != at)
    same = others.with_more(digits, equal=True).with_more(rest, equal=milp.equal[at])
    return [milp.with_more(digits + 1.0), milp.with_more(-digits + 1.0), same]


def _by_integer(milp: Milp, point: Vector) -> list[Milp]:
    """The parts in which the integer that is most to blame is below, above and at its whole
    value."""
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
