"""The likely size of each continuous column of a MILP, which no big-M may distort."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Vector, group_max, group_sum
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.inner.matrices import zeros
from pyomo_adc.inner.scaling import Components, Scaling
from pyomo_adc.milp.model import Milp

SHARE = 1e-2  # of a row's side: the least that a column is taken to add to it
QUARTILE = 0.75  # tiny values are common, and a length that is too short makes a view look wide
NOISE = 1e-13  # of the largest number in a component: a smaller one tells nothing of sizes


def lengths_of(milp: Milp, origin: Vector, point: Vector | None) -> Vector:
    """How far each free continuous column is likely to be from `origin`; 1 for any other.

    Their matrix fixes these up to one factor for each of its components. That factor comes from a
    good `point`, which may hold NaN; or else from the rows' constants; and only then from the
    integers' coefficients, which may be big-Ms.

    A row of very unlike coefficients, such as an inner cost, can make that far too short for some
    columns. A solver would then overlook them, so no length is less than its own column's evidence.
    """
    width = milp.width
    is_real = milp.is_free & ~milp.integer
    rows = replace(milp.rows, constant=milp.rows(origin))
    matrix = rows.entries(is_real[rows.columns]).to_sparse(width)
    if not is_real.any() or not len(rows):
        return np.ones(width)
    scaling = Scaling.of(matrix, zeros(0, width))
    labels = Components.of(matrix, zeros(0, width)).labels[0]
    of_columns, of_rows = np.split(labels, [width])
    balanced = scaling.columns[0]
    by_row = scaling.rows[0] * milp.reading(is_real)
    values = np.zeros(width) if point is None else np.nan_to_num(np.abs(point - origin))
    values *= (is_real & (values > NOISE * np.minimum(np.diff(milp.ends)[:, 0], 1.0))) / balanced
    sides = _smallest_sides(rows, milp)
    evidence = [
        (of_columns, values),
        (of_rows, sides * by_row),
        (of_rows, rows.largest(milp.integer * 1.0) * by_row),
    ]
    count = len(labels)
    noise = NOISE * np.max([group_max(*each, count) for each in evidence], axis=0)
    factors = np.zeros(count)
    for groups, sizes in evidence:
        typical = _upper_quartiles(groups, sizes * (sizes > noise[groups]), count)
        factors = np.where(factors > 0, factors, typical)
    sides = sides * (sides * by_row > noise[of_rows])
    lengths = balanced * positive(factors[of_columns])
    least = np.maximum(values * balanced, SHARE * _reaches(rows, sides, width))
    return np.where(is_real, np.maximum(lengths, least), 1.0)


def _reaches(rows: Affine, sides: Vector, width: int) -> Vector:
    """The least value at which each column would, alone, be as large as one of its rows' sides. It
    is zero if none of those has a side."""
    entries = rows.entries(sides[rows.rows] > 0)
    ratios = np.abs(entries.values) / sides[entries.rows]
    largest = group_max(entries.columns, ratios, width)
    return (largest > 0) / positive(largest)


def _smallest_sides(rows: Affine, milp: Milp) -> Vector:
    """The size of each row's constant, or that with all its integers at their worst bounds if that
    is less, as it is in `x <= 8 + M (1 - z)`."""
    whole = rows.entries(milp.integer[rows.columns])
    worst = milp.ends[whole.columns, (whole.values > 0).astype(np.intp)]
    parts = np.where(np.isfinite(worst), whole.values * worst, 0.0)
    sides = np.abs([rows.constant, rows.constant + group_sum(whole.rows, parts, len(rows))])
    return sides.min(axis=0)


def _upper_quartiles(groups: Indices, values: Vector, count: int) -> Vector:
    """The upper quartile of the positive values in each of `count` groups; zero if it has none."""
    order = np.lexsort((values, groups))
    order = order[values[order] > 0]
    counts = np.bincount(groups[order], minlength=count)
    places = np.cumsum(counts) - counts + (QUARTILE * (counts - 0.5)).astype(np.intp)
    return np.where(counts > 0, np.append(values[order], 0.0)[places], 0.0)
