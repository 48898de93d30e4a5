"""Symmetric matrices as sums of squares. A sparse one needs no dense matrix on the way."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from pyomo_adc.convex.affine import Affine, Vector
from pyomo_adc.convex.elimination import CHOLESKY_SHARE, Factors, symmetric_factors
from pyomo_adc.convex.nonnegative import Matrix, row_maxima, scaled
from pyomo_adc.watch import afford

FLAT = 1e-13  # a pivot or an eigenvalue below this is the rounding of a zero
SPARSE_FLAT = 1e-10  # the same without pivoting, where rounding grows along a long chain
MISFIT = 1e-9  # how far a factor or a solution may be from fitting the matrix
#: Added to a unit diagonal, so that few pivots of a singular matrix round to zero or below.
LEAST_SHIFT = 8 * np.finfo(float).eps
#: Of the largest sum of a row: a negative eigenvalue within it is rounding.
NEGATIVE_SHARE = 128 * np.finfo(float).eps


def root(matrix: Matrix) -> Matrix | None:
    """`R` with `R'R = matrix` and as many rows as the rank. It is None unless the matrix is
    positive semidefinite, which is judged with a unit diagonal, and so in any units."""
    diagonal = matrix.diagonal()
    if (diagonal < 0).any() or (abs(matrix) @ (diagonal == 0)).any():
        return None
    norms = np.sqrt(diagonal)
    unit = with_unit_diagonal(matrix, norms)
    shift = NEGATIVE_SHARE * abs(unit).sum(axis=0).max(initial=1.0)
    factor = _sparse_root(unit, shift) if sparse.issparse(matrix) else _dense_root(unit, shift)
    return None if factor is None else scaled(factor, np.ones(factor.shape[0]), norms)


def with_unit_diagonal(matrix: Matrix, norms: Vector) -> Matrix:
    """`D^-1 matrix D^-1` for `D = diag(norms)`, with 1 in place of a zero norm."""
    factors = 1 / np.where(norms > 0, norms, 1.0)
    return scaled(matrix, factors, factors)


def shifted_factors(unit: sparse.sparray, shift: float) -> Factors | None:
    """The `symmetric_factors` of `unit + shift I`."""
    return symmetric_factors(sparse.csc_array(unit + shift * sparse.eye_array(unit.shape[0])))


def _dense_root(unit: Vector, shift: float) -> Vector | None:
    """Cholesky's method with pivoting, which stops at the rank and keeps exact zeros. What it
    leaves is rounding if `unit + shift I` is definite."""
    if not unit.any():
        return np.zeros((0, len(unit)))
    afford(CHOLESKY_SHARE * len(unit) ** 3)
    triangle, order, rank, _ = lapack.dpstrf(unit, tol=FLAT)
    if rank < np.count_nonzero(unit.diagonal()):
        afford(CHOLESKY_SHARE * len(unit) ** 3)
        if lapack.dpotrf(unit + shift * np.eye(len(unit)))[1]:
            return None
    return np.triu(triangle[:rank])[:, np.argsort(order)]


def _sparse_root(unit: sparse.sparray, shift: float) -> sparse.csr_array | None:
    """Cholesky's method along the diagonal. The least shift shows the rank best. If it leaves a
    pivot below zero, then `shift` must leave none."""
    factor, is_definite = _cholesky(unit, LEAST_SHIFT)
    if is_definite:
        return factor
    shifted, is_definite = _cholesky(unit, shift)
    if not is_definite:
        return None
    return shifted if factor is None else factor


def _cholesky(unit: sparse.sparray, shift: float) -> tuple[sparse.csr_array | None, bool]:
    """`D^(1/2) L'` from `unit + shift I = L D L'`, without its negligible rows, or None if another
    row has a negative pivot; and whether all pivots are positive."""
    found = shifted_factors(unit, shift)
    if found is None:
        return None, False
    upper = sparse.csr_array(found.lu.U)
    pivots = upper.diagonal()
    ones = np.ones(len(pivots))
    rows = scaled(upper, np.abs(pivots) ** -0.5, ones)
    is_kept = (np.abs(pivots) > SPARSE_FLAT) | (row_maxima(abs(rows), ones) ** 2 > MISFIT)
    if not (pivots[is_kept] > 0).all():
        return None, False
    return rows[is_kept][:, found.turns], bool((pivots > 0).all())


def sparse_split(matrix: sparse.csr_array, radius: Vector) -> tuple[Affine, Affine]:
    """`P` and `N` with `P'P - N'N = matrix`. Each product is `((a + b)^2 - (a - b)^2) / 4`, where
    `a` and `b` are scaled to move equally far."""
    pairs = sparse.triu(matrix, 1, format="coo")
    rows = pairs.row.astype(np.intp)
    columns = pairs.col.astype(np.intp)
    sizes = np.sqrt(np.abs(pairs.data) / 2)
    balance = np.sqrt(radius[columns] / radius[rows])
    first = Affine.of(rows, sizes * balance)
    second = Affine.of(columns, np.sign(pairs.data) * sizes / balance)
    diagonal = matrix.diagonal()
    squares = Affine.of(np.arange(len(diagonal)), np.sqrt(np.abs(diagonal)))
    rising = Affine.stack([first + second, squares.take(np.flatnonzero(diagonal > 0))])
    falling = Affine.stack([first - second, squares.take(np.flatnonzero(diagonal < 0))])
    return rising, falling
