"""Solving the optimality conditions of an active set: `[H, J'; J, 0] x = sides`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from pyomo_adc.convex.affine import Vector
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.convex.elimination import CHOLESKY_SHARE, SMALL, saddle_factors
from pyomo_adc.convex.equilibration import ruiz_factors
from pyomo_adc.convex.nonnegative import Matrix, as_dense, row_maxima, scaled
from pyomo_adc.watch import Watch, afford

#: Added to the equilibrated matrix, so that flat directions and dependent rows leave it regular.
SHIFT = 1e-12
REFINEMENTS = 2  # each removes the error of the shift once more
#: Where curvature is as small as the shift, they go on while each is this much shorter.
CONVERGING = 0.8
MOST_REFINEMENTS = 60
SETTLED = 4e-15  # a correction below this share of the solution is rounding
#: Row exchanges are worth this many multiplications for each entry, or those of a small matrix.
WORK_PER_ENTRY = 1000
#: Of the whole matrix. A full Hessian has more than this, even with a bound on every variable.
FULL_SHARE = 0.2

Solve = Callable[[Vector], Vector]


def solve_kkt(
    hessian: Matrix, rows: Matrix, sides: Vector, lengths: Vector, watch: Watch
) -> Vector:
    """The solution for one vector of `sides`, or for each column of a matrix of them.

    The matrix is equilibrated, starting from the variables' `lengths`. It is factored with a small
    shift, whose error iterative refinement removes. Raises `TimeLimit` if that cannot end in time.
    """
    width = len(lengths)
    unit = (row_maxima(abs(hessian), lengths) * lengths).max(initial=0.0) or 1.0
    factors = np.append(lengths, unit / positive(row_maxima(abs(rows), lengths))) / unit**0.5
    matrix = _assembled(hessian, rows)
    factors = ruiz_factors(partial(row_maxima, abs(matrix)), factors)
    matrix = scaled(matrix, factors, factors)
    solve = _factored(matrix, np.where(np.arange(len(factors)) < width, 1.0, -1.0))
    solution = _refined(matrix, (sides.T * factors).T, solve, watch)
    multipliers = solution[width:]
    multipliers[np.abs(multipliers) <= SETTLED * np.abs(multipliers).max(axis=0, initial=0.0)] = 0.0
    return (solution.T * factors).T if np.isfinite(solution).all() else np.zeros(sides.shape)


def _assembled(hessian: Matrix, rows: Matrix) -> Matrix:
    """`[H, J'; J, 0]`. It is dense if it is small, or if its factors would be full anyway."""
    height, width = rows.shape
    size = height + width
    is_small = not sparse.issparse(rows) and size <= SMALL
    if not is_small and _entries(hessian) < FULL_SHARE * size**2:
        hessian, rows = sparse.csr_array(hessian), sparse.csr_array(rows)
        return sparse.block_array([[hessian, rows.T], [rows, None]], format="csr")
    afford(2 * CHOLESKY_SHARE * size**3)  # LU takes twice as long
    matrix = np.zeros((size, size))
    matrix[:width, :width] = as_dense(hessian)
    matrix[width:, :width] = as_dense(rows)
    matrix[:width, width:] = matrix[width:, :width].T
    return matrix


def _entries(matrix: Matrix) -> int:
    return int(matrix.nnz if sparse.issparse(matrix) else np.count_nonzero(matrix))


def _refined(matrix: Matrix, target: Vector, solve: Solve, watch: Watch) -> Vector:
    """Solve `matrix @ x = target` by iterative refinement, given `solve` for a nearby matrix."""
    solution = np.zeros(target.shape)
    last = np.inf
    for done in range(MOST_REFINEMENTS):
        watch.check()
        correction = solve(target - matrix @ solution)
        size = np.abs(correction).max(initial=0.0)
        is_rounding = size <= SETTLED * np.abs(solution).max(initial=0.0)
        is_converging = size < CONVERGING * last
        if done > REFINEMENTS and (is_rounding or not is_converging):
            break
        solution += correction
        last = size
    return solution


def _factored(matrix: Matrix, signs: Vector) -> Solve:
    """A function that solves systems with the matrix, shifted by small multiples of `signs`."""
    if not sparse.issparse(matrix):
        factors, pivots, _ = lapack.dgetrf(matrix + np.diag(SHIFT * signs))
        return lambda side: lapack.dgetrs(factors, pivots, side)[0]
    shifted = sparse.csc_array(matrix + sparse.diags_array(SHIFT * signs))
    found = saddle_factors(shifted, signs, max(WORK_PER_ENTRY * shifted.nnz, SMALL**3))
    return np.zeros_like if found is None else found.solve
