"""The Newton step on an active set: `[H + D, J'; J, 0] [d; dy] = -[r; residuals]`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from pyomo_adc.convex.affine import Vector
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.convex.nonnegative import Matrix, row_maxima, scaled
from pyomo_adc.graph.sample import ROUNDING

#: Added to the equilibrated matrix, so that flat directions and dependent rows leave it regular.
REGULARISATION = 1e-12
EQUILIBRATIONS = 3  # each takes the square root of what is left of the imbalance
REFINEMENTS = 2  # each removes the error of the regularisation once more
#: Where curvature is as small as the regularisation, they go on while each is this much shorter.
CONVERGING = 0.8
MOST_REFINEMENTS = 60


def newton_step(
    hessian: Matrix, rows: Matrix, gradient: Vector, residuals: Vector, lengths: Vector
) -> tuple[Vector, Vector]:
    """The step `d` and the change `dy` of the rows' multipliers, or zeros if they are not finite.

    The matrix is equilibrated, starting from the scales `lengths`. It is factored with a small
    regularisation, whose error iterative refinement removes.
    """
    width = len(gradient)
    unit = (row_maxima(abs(hessian), lengths) * lengths).max(initial=0.0) or 1.0
    factors = np.append(lengths, unit / positive(row_maxima(abs(rows), lengths))) / unit**0.5
    signs = np.where(np.arange(len(factors)) < width, REGULARISATION, -REGULARISATION)
    if sparse.issparse(rows):
        matrix = sparse.block_array([[hessian, rows.T], [rows, None]], format="csr")
    else:
        matrix = np.zeros((len(factors), len(factors)))
        matrix[:width, :width] = hessian
        matrix[width:, :width] = rows
        matrix[:width, width:] = rows.T
    sizes = abs(matrix)
    for _ in range(EQUILIBRATIONS):
        factors = factors / np.sqrt(positive(row_maxima(sizes, factors) * factors))
    matrix = scaled(matrix, factors, factors)
    target = -np.append(gradient, residuals) * factors
    solution = _refined(matrix, target, _factored(matrix, signs))
    changes = solution[width:]
    changes[np.abs(changes) <= ROUNDING * np.abs(changes).max(initial=0.0)] = 0.0
    solution = solution * factors if np.isfinite(solution).all() else np.zeros(len(factors))
    return solution[:width], solution[width:]


def _refined(matrix: Matrix, target: Vector, solve: Callable[[Vector], Vector]) -> Vector:
    """Solve `matrix @ x = target` by iterative refinement, given `solve` for a nearby matrix."""
    solution = np.zeros(len(target))
    last = np.inf
    for done in range(MOST_REFINEMENTS):
        correction = solve(target - matrix @ solution)
        size = np.abs(correction).max(initial=0.0)
        is_rounding = size <= ROUNDING * np.abs(solution).max(initial=0.0)
        is_converging = size < CONVERGING * last
        if done > REFINEMENTS and (is_rounding or not is_converging):
            break
        solution += correction
        last = size
    return solution


def _factored(matrix: Matrix, diagonal: Vector) -> Callable[[Vector], Vector]:
    """A function that solves systems with `matrix + diag(diagonal)`, by its LU factors."""
    if not sparse.issparse(matrix):
        factors, pivots, _ = lapack.dgetrf(matrix + np.diag(diagonal))
        return lambda side: lapack.dgetrs(factors, pivots, side)[0]
    try:
        return splu(sparse.csc_array(matrix + sparse.diags_array(diagonal))).solve
    except RuntimeError:  # it is singular all the same
        return partial(np.multiply, 0.0)
