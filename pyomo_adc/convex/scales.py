"""A unit of length for each variable, from the model's own numbers.

It changes in proportion when the user changes a variable's units, so tolerances do not. The best
evidence is a row with a constant. From there sizes spread through rows without one, and then
through the costs. Bounds and starts come last, since they are often mere stand-ins.
"""

from __future__ import annotations

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Vector, group_max

PLAUSIBLE = 100.0  # alone, a bound beyond this may stand for infinity
FAINT = 1e-4  # of the largest cost over a unit of length
NEGLIGIBLE = 1e-3  # an entry of an equilibrated matrix
DOMINANT = 1e2  # times all the other parts of a row
ROUNDS = 12


def estimate(
    evidence: Affine, costs: Vector, lower: Vector, upper: Vector, start: Vector
) -> Vector:
    """`evidence` holds functions of the variables whose parts are presumably of like size."""
    rows, strong = _sifted(evidence, len(costs))
    count, costs = len(costs), np.abs(costs)
    bound = _bound(lower, upper)
    box = np.where(np.isfinite(lower) & np.isfinite(upper) & (bound > 0), bound, np.inf)
    per_cost, guess = 1 / np.where(costs > 0, costs, np.inf), guessed(lower, upper, start)
    scales = np.minimum(_matching(strong, rows.constant, count), box)
    for _ in range(ROUNDS):
        unknown = scales == 0
        if not unknown.any():
            break
        found = _matching(strong, strong.largest(scales), count) * unknown
        for entries in (strong, rows):
            if not found.any():
                sizes = np.where(rows.constant > 0, rows.constant, rows.largest(scales))
                found = _matching(entries, sizes, count) * unknown
        if not found.any():
            found = (costs * scales).max() * per_cost * unknown * np.where(box < np.inf, 1e3, 1.0)
        if not found.any():
            informed = unknown & (((box <= PLAUSIBLE) & (bound > 0)) | (np.abs(start) > 0))
            alone = (np.bincount(rows.columns, minlength=count) == 0) & (costs == 0)
            first = np.arange(count) == np.argmax(unknown & ~alone)
            found = guess * unknown * (informed if informed.any() else alone | first)
        scales = scales + np.minimum(found, box)
    scales = np.where(scales > 0, scales, guess)
    # A huge coefficient must not let a variable drown the others in a row,
    scales = np.minimum(scales, DOMINANT * _balancing(rows, _visible(strong, scales, box)))
    # nor tiny constants let it drown in any row.
    scales = _visible(strong, scales, box)
    # A variable that can travel far must not be so small that its cost drowns in the others'.
    farthest = np.minimum(np.maximum(_farthest(rows, rows.constant, count), bound), box)
    pushed = np.minimum(_farthest(rows, rows.largest(farthest), count), scales.max(initial=0.0))
    farthest = np.maximum(farthest, np.minimum(pushed, box))
    return np.maximum(
        scales, np.minimum(FAINT * (costs * scales).max(initial=0.0) * per_cost, farthest)
    )


def largest(evidence: Affine, count: int) -> Vector:
    """The largest scale for which there is any evidence; zero where there is none."""
    rows, strong = _sifted(evidence, count)
    return _farthest(strong, rows.constant, count)


def _sifted(evidence: Affine, count: int) -> tuple[Affine, Affine]:
    """The magnitudes; and the same without those that stay small when the largest of every row
    and column is made 1. A kernel's tails and rounding errors say nothing about sizes."""
    rows = evidence.entries(evidence.values != 0).magnitudes
    sides = (rows.rows, len(rows)), (rows.columns, count)
    values = rows.values / group_max(rows.rows, rows.values, len(rows))[rows.rows]
    for _ in range(4):
        by_row, by_column = (group_max(at, values, size)[at] ** 0.5 for at, size in sides)
        values = values / by_row / by_column
    for at, size in sides:
        values = values / group_max(at, values, size)[at]
    return rows, rows.entries(values >= NEGLIGIBLE)


def _farthest(rows: Affine, sizes: Vector, count: int) -> Vector:
    return group_max(rows.columns, sizes[rows.rows] / rows.values, count)


def _visible(rows: Affine, scales: Vector, box: Vector) -> Vector:
    needed = FAINT * _farthest(rows, rows.largest(scales), len(scales))
    return np.maximum(scales, np.minimum(needed, box))


def _balancing(rows: Affine, scales: Vector) -> Vector:
    """By variable, the least value at which it outweighs the rest of a row that it shares."""
    parts = rows.values * scales[rows.columns]
    others = np.maximum(rows(scales)[rows.rows] - parts, 1e-12 * parts)
    shared = np.bincount(rows.rows)[rows.rows] > 1
    return 1 / group_max(rows.columns, shared * rows.values / others, len(scales))


def _matching(rows: Affine, sizes: Vector, count: int) -> Vector:
    """By variable, the typical value at which its part of a row is that row's size."""
    return _medians(rows.columns, sizes[rows.rows] / rows.values, count)


def _bound(lower: Vector, upper: Vector) -> Vector:
    ends = np.abs([lower, upper])
    return np.where(np.isfinite(ends), ends, 0.0).max(axis=0, initial=0.0)


def guessed(lower: Vector, upper: Vector, start: Vector) -> Vector:
    """The scales that the bounds and the start suggest by themselves."""
    bound, given = _bound(lower, upper), np.nan_to_num(np.abs(start))
    guess = np.where(bound > 0, bound, np.where((given > 1e-9) & (given < 1e-3), given, 1.0))
    guess = np.where(guess > PLAUSIBLE, np.clip(given, 1.0, guess), guess)
    return np.where(given > 1e3 * guess, np.minimum(given, 1.0), guess)


def _medians(groups: Indices, values: Vector, count: int) -> Vector:
    """The geometric median of each group's positive values; zero where it has none."""
    kept = (values > 0) & np.isfinite(values)
    groups, values = groups[kept], values[kept]
    sizes = np.bincount(groups, minlength=count)
    ordered, firsts = np.append(values[np.lexsort((values, groups))], 0.0), np.cumsum(sizes) - sizes
    low, high = (
        ordered[np.where(sizes > 0, firsts + at, -1)] for at in ((sizes - 1) // 2, sizes // 2)
    )
    return np.sqrt(low) * np.sqrt(high)
