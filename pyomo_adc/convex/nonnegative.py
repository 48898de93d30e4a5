"""Nonnegative combinations of rows that come closest to a target: `min |A'y - b|, y >= 0`.

Small systems go to Lawson and Hanson's method, in the 2-norm. Large ones go to HiGHS, in the
1-norm. Either way the rows with `y > 0` are independent, and all other `y` are exactly zero.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import nnls

from pyomo_adc.convex.affine import Affine, Mask, Vector, group_max, group_sum
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.convex.highs_backend import ACCURATE, Lp
from pyomo_adc.convex.solution import Status
from pyomo_adc.watch import Watch

Matrix = Any  # a NumPy array or a SciPy sparse array

#: Dense factorisations beat sparse ones up to this many entries.
DENSE_ENTRIES = 60_000
#: So few rows count as a small system however long, since HiGHS would pivot once for each column.
FEW_ROWS = 30
#: Rows that are dependent but for this share must not cancel through huge multipliers.
DEPENDENT = 1e-9
#: A multiplier below this share of the largest, in rows of unit size, is a rounding error.
NOISE = 1e-14
#: HiGHS resolves 1e-9 of a residual in each pass, so two reach rounding.
PASSES = 2
#: Lawson and Hanson's method needs about one. With this many it is cycling.
ITERATIONS_PER_COLUMN = 10
#: Damping makes its matrix square, and its time cubic in the rows. So many take under a second.
MOST_DAMPED = 600


def matrix_of(functions: Affine, width: int, dense: bool) -> Matrix:
    """The coefficients, with repeated entries added up."""
    if not dense:
        return functions.to_sparse(width)
    cells = functions.rows * width + functions.columns
    return group_sum(cells, functions.values, len(functions) * width).reshape(len(functions), width)


def as_dense(matrix: Matrix) -> Matrix:
    """The matrix as a NumPy array."""
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def scaled(matrix: Matrix, rows: Vector, columns: Vector) -> Matrix:
    """`diag(rows) @ matrix @ diag(columns)`."""
    if not sparse.issparse(matrix):
        return matrix * rows[:, None] * columns
    matrix = sparse.csr_array(matrix)
    values = matrix.data * np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices]
    return sparse.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)


def row_maxima(sizes: Matrix, columns: Vector) -> Vector:
    """The largest entry of each row of `sizes @ diag(columns)`, which has none below zero."""
    if not sparse.issparse(sizes):
        return (sizes * columns).max(axis=1, initial=0.0)
    entries = sizes.tocoo()
    return group_max(entries.row, entries.data * columns[entries.col], sizes.shape[0])


def closest_combination(
    rows: Matrix, target: Vector, free: Mask, watch: Watch
) -> tuple[Vector, Vector]:
    """The `y` that minimises `|rows'y - target|` and is nonnegative unless `free`; and a direction.

    If a residual is left, the direction `d` proves that no `y` removes it: `target'd > 0` and
    `rows @ d <= 0`. The rows should be of unit size.
    """
    size = np.abs(target).max(initial=0.0)
    if not size or not rows.shape[0]:
        return np.zeros(rows.shape[0]), target
    watch.check()
    is_small = not sparse.issparse(rows) or rows.shape[0] <= FEW_ROWS
    fit = _by_least_squares(as_dense(rows), target / size, free) if is_small else None
    found, direction = fit or _by_highs(sparse.csr_array(rows), target / size, free, watch)
    found[np.abs(found) <= NOISE * np.abs(found).max()] = 0.0
    return found * size, direction


def _by_least_squares(rows: Vector, target: Vector, free: Mask) -> tuple[Vector, Vector] | None:
    """`closest_combination` in the 2-norm, where the residual is the direction. None if the method
    cycles, or would take long: it cannot be interrupted."""
    columns = np.concatenate([rows, -rows[free]]).T
    count = columns.shape[1]
    try:
        found = nnls(columns, target, maxiter=ITERATIONS_PER_COLUMN * count)[0]
        # Rounding makes dependent rows span one more direction, which huge weights can exploit.
        if found.max() > 1 and not _are_independent(columns[:, found > 0]):
            if count > MOST_DAMPED:
                return None
            damped = np.concatenate([columns, DEPENDENT * np.eye(count)])
            found = nnls(
                damped, np.append(target, np.zeros(count)), maxiter=ITERATIONS_PER_COLUMN * count
            )[0]
    except RuntimeError:  # it cycled
        return None
    signed = found[: len(rows)]
    signed[free] -= found[len(rows) :]
    return signed, target - signed @ rows


def _are_independent(columns: Vector) -> bool:
    return bool(np.linalg.matrix_rank(columns, DEPENDENT) == columns.shape[1])


def _by_highs(rows: Matrix, target: Vector, free: Mask, watch: Watch) -> tuple[Vector, Vector]:
    """`closest_combination` in the 1-norm, where the LP's duals are the direction.

    A second pass fits what the first has left, if that is small enough to be the solver's error.
    """
    height, width = rows.shape
    unit = sparse.eye_array(width)
    sums = Affine.matrix(sparse.hstack([rows.T, unit, -unit]), np.arange(height + 2 * width))
    cost = np.append(np.zeros(height), np.ones(2 * width))
    lp = Lp(ACCURATE | {"presolve": "on"})  # most multipliers follow from one column alone
    found = np.zeros(height)
    direction = rest = target
    for _ in range(PASSES):
        size = np.abs(rest).max()
        if size <= NOISE:
            break
        lower = np.append(np.where(free, -np.inf, -found / size), np.zeros(2 * width))
        lp.load(cost, sums - rest / size, np.ones(width, bool), lower, np.full(len(lower), np.inf))
        if lp.solve(watch.check()) is not Status.OPTIMAL:
            watch.check()
            break
        found = found + size * lp.point[:height]
        found = np.where(free, found, np.maximum(found, 0.0))
        direction = -lp.multipliers
        rest = target - rows.T @ found
        if np.abs(rest).max() > DEPENDENT**0.5:
            break
    return found, direction


def nonnegative_solution(
    rows: Matrix, target: Vector, free: Mask, allowed: Mask, watch: Watch
) -> Vector | None:
    """The `y` with `rows'y = target` that is zero unless `allowed`, and nonnegative unless `free`;
    None if there is none. The rows and the target should be of unit size."""
    rows = scaled(rows, allowed * 1.0, np.ones(len(target)))
    found = closest_combination(rows, target, free, watch)[0]
    return found if np.abs(rows.T @ found - target).max(initial=0) <= DEPENDENT else None


def unit_combination(rows: Affine, known: Vector) -> tuple[Matrix, Vector]:
    """The rows and their combination with the weights `known`, both scaled to unit size."""
    used, columns = np.unique(rows.columns, return_inverse=True)
    compact = Affine(rows.rows, columns, rows.values, rows.constant)
    matrix = matrix_of(compact, len(used), len(rows) * len(used) <= DENSE_ENTRIES)
    sizes = abs(matrix)
    parts = sizes.T @ known
    # A column that no known weight touches is measured by the rows that it shares.
    typical = 1 / positive(row_maxima(sizes, np.where(parts > 0, 1 / parts, 0.0)))
    weights = 1 / positive(np.where(parts > 0, parts, sizes.T @ typical))
    factors = 1 / positive(row_maxima(sizes, weights))
    return scaled(matrix, factors, weights), (matrix.T @ known) * weights
