"""The bounds that linear rows imply, by interval arithmetic."""

from __future__ import annotations

import numpy as np

from pyomo_adc.convex.affine import Affine, Mask, Vector, group_sum

SWEEPS = 10  # bounds pass through so many rows in a chain
SAFETY = 4e-12  # of a row's parts: a thousand roundings, so that rounding cuts off no point


def propagated(rows: Affine, ends: Vector, whole: Mask | None = None) -> Vector:
    """Narrow each column's bounds `ends` by the rows `a'x + b <= 0`, which list no column twice.

    Each row gives `a_j x_j <= -b - sum of min(a_k x_k) over k != j`, where those minima are finite.
    The bounds of `whole` columns are rounded inwards. If bounds cross, there is no point.
    """
    rows = rows.entries(rows.values != 0)
    ends = ends.copy()
    falls = (rows.values < 0).astype(np.intp)
    for _ in range(SWEEPS):
        least = rows.values * ends[rows.columns, falls]
        is_open = ~np.isfinite(least)
        least[is_open] = 0.0
        open_others = group_sum(rows.rows, is_open * 1.0, len(rows))[rows.rows] - is_open
        total = group_sum(rows.rows, least, len(rows)) + rows.constant
        parts = group_sum(rows.rows, np.abs(least), len(rows)) + np.abs(rows.constant)
        limits = (least - (total - SAFETY * parts)[rows.rows]) / rows.values
        before = ends.copy()
        for side, narrow in enumerate((np.maximum, np.minimum)):
            usable = (open_others == 0) & (falls != side)
            narrow.at(ends[:, side], rows.columns[usable], limits[usable])
        if whole is not None:
            ends[whole] = np.column_stack([np.ceil(ends[whole, 0]), np.floor(ends[whole, 1])])
        if np.array_equal(before, ends) or is_empty(ends):
            break
    return ends


def is_empty(ends: Vector) -> bool:
    """Whether some column's bounds cross."""
    return bool((ends[:, 0] > ends[:, 1]).any())


def intersect(ends: Vector, low: Vector | float, high: Vector | float) -> None:
    """Narrow the bounds `ends`, in place, to `low` and `high`. A NaN narrows nothing."""
    ends[..., 0] = np.fmax(ends[..., 0], low)
    ends[..., 1] = np.fmin(ends[..., 1], high)


def largest(functions: Affine, ends: Vector) -> Vector:
    """The largest value of each function over the box `ends`."""
    functions = functions.merged(len(ends))
    parts = functions.values * ends[functions.columns, (functions.values > 0).astype(np.intp)]
    return group_sum(functions.rows, parts, len(functions)) + functions.constant
