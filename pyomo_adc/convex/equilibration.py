"""Factors for the rows and the columns of a matrix that bring its entries near 1."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_adc.convex.affine import Affine, Vector, group_mean
from pyomo_adc.convex.conditioning import positive

SWEEPS = 12  # of rows and columns in turn; scales pass through so many rows in a chain
SETTLED = 0.05  # a change in log2 that the rounding to powers of two would hide
RUIZ_PASSES = 3  # each takes the square root of what is left of the imbalance


def geometric_scales(entries: Affine, known: Vector) -> tuple[Vector, Vector]:
    """Powers of two for the rows and for the columns, with which the nonzero `entries` of each have
    a geometric mean near 1. A column keeps its `known` scale, unless that is NaN."""
    by_row, by_column = geometric_exponents(entries, np.log2(known), np.zeros(len(known)), SWEEPS)
    return 2.0 ** np.round(by_row), 2.0 ** np.round(by_column)


def geometric_exponents(
    entries: Affine, known: Vector, start: Vector, most_sweeps: int
) -> tuple[Vector, Vector]:
    """Numbers to add to `log2 |entry|`, by row and by column, so that each has a mean near zero.
    A column keeps its `known` number. Where that is NaN, it begins at `start`."""
    is_free = np.isnan(known)
    logs = np.log2(np.abs(entries.values))
    by_row: Vector = np.zeros(len(entries))
    by_column = np.where(is_free, start, known)
    for _ in range(most_sweeps):
        by_row = -group_mean(entries.rows, logs + by_column[entries.columns], len(entries))
        balanced = -group_mean(entries.columns, logs + by_row[entries.rows], len(known))
        before, by_column = by_column, np.where(is_free, balanced, known)
        if np.abs(by_column - before).max(initial=0.0) < SETTLED:
            break
    return by_row, by_column


def ruiz_factors(largest: Callable[[Vector], Vector], factors: Vector) -> Vector:
    """Ruiz's method: improve the `factors` `d` until each row of a symmetric `diag(d) M diag(d)`
    has a largest entry near 1. `largest(d)` gives that of each row of `|M| diag(d)`."""
    for _ in range(RUIZ_PASSES):
        factors = factors / np.sqrt(positive(largest(factors) * factors))
    return factors
