"""Factors `R` with `R'R = Q`, and solutions of `Q X = C`, for positive semidefinite `Q`.

Each works on `Q` scaled to a unit diagonal, so that rank and convexity do not depend on units.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import SuperLU, splu

from pyomo_adc.convex.affine import Mask, Vector
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.inner.accuracy import NOISE, ROUNDING
from pyomo_adc.inner.matrices import Matrix, transposed

FLAT = 1e-13  # a pivot or an eigenvalue below this is the rounding of a zero
SPARSE_FLAT = 1e-10  # the same without pivoting, where rounding grows along a long chain
MISFIT = 1e-9  # how far a factor or a solution may be from fitting the matrix
COLUMNS_AT_ONCE = 256  # right-hand sides that are dense at one time


def root(matrix: Matrix) -> Matrix | None:
    """`R` with `R'R = matrix` and as many rows as the rank. It is None unless the matrix is
    positive semidefinite."""
    diagonal = matrix.diagonal()
    if (diagonal < 0).any() or (abs(matrix) @ (diagonal == 0)).any():
        return None
    norms = np.sqrt(diagonal)
    unit = _unit(matrix, norms)
    factor = _sparse_root(unit) if sparse.issparse(matrix) else _dense_root(unit)
    if factor is None or (abs(factor.T @ factor - unit) > MISFIT).sum():
        return None
    if factor.shape[0] < np.count_nonzero(diagonal) and not _is_semidefinite(unit):
        return None
    return sparse.csr_array(factor * norms) if sparse.issparse(factor) else factor * norms


def roots(matrices: Vector) -> tuple[Vector, Mask]:
    """`R` for each of a stack of dense matrices, and which of them are not semidefinite."""
    diagonal = np.einsum("kjj->kj", matrices)
    norms = np.sqrt(np.maximum(diagonal, 0.0))
    faulty = (matrices.any(axis=2) & (diagonal <= 0)).any(axis=1)
    if np.count_nonzero(matrices) == np.count_nonzero(diagonal):
        diagonal_roots = norms[:, :, None] * np.eye(norms.shape[1])
        return diagonal_roots[:, norms.any(axis=0)], faulty
    divisors = positive(norms)
    values, vectors = np.linalg.eigh(matrices / divisors[:, :, None] / divisors[:, None, :])
    faulty |= values[:, 0] < -ROUNDING * values[:, -1]
    values[values <= FLAT * values[:, -1:]] = 0.0
    vectors[np.abs(vectors) <= NOISE] = 0.0
    factors = transposed(vectors * np.sqrt(values)[:, None, :]) * norms[:, None, :]
    return factors[:, values.any(axis=0)], faulty


def compressed(factor: Matrix) -> Matrix:
    """A factor with the same `R'R` and fewer rows, if its rank allows. It comes from QR, which does
    not square the rounding. A sparse factor is left as it is."""
    if sparse.issparse(factor) or (np.count_nonzero(factor, axis=0) <= 1).all():
        return factor
    norms = np.linalg.norm(factor, axis=0)
    triangle, order = linalg.qr(factor / positive(norms), mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(triangle.diagonal()) > FLAT)
    return factor if rank == len(factor) else triangle[:rank, np.argsort(order)] * norms


def solved(matrix: Matrix, right: Matrix) -> Matrix | None:
    """An `X` with `matrix @ X = right`, as sparse as they are; None if there is none."""
    norms = positive(np.sqrt(matrix.diagonal()))
    unit = _unit(matrix, norms)
    scaled = right * (1 / norms)[:, None]
    if sparse.issparse(matrix):
        found = _sparse_solution(unit, sparse.csc_array(scaled))
    else:
        found = _without_noise(np.linalg.lstsq(unit, scaled, rcond=FLAT)[0])
    residuals = abs(unit @ found - scaled).sum(axis=0)
    parts = (abs(unit) @ abs(found)).sum(axis=0)
    allowed = np.minimum(MISFIT * abs(scaled).sum(axis=0), FLAT * parts)
    if (residuals > allowed).any() or (abs(right).T @ (matrix.diagonal() == 0)).any():
        return None
    solution = found * (1 / norms)[:, None]
    return sparse.csr_array(solution) if sparse.issparse(solution) else solution


def _unit(matrix: Matrix, norms: Vector) -> Matrix:
    """`D^-1 matrix D^-1` for `D = diag(norms)`, with 1 in place of a zero norm."""
    factors = 1 / positive(norms)
    unit = matrix * factors * factors[:, None]
    return sparse.csc_array(unit) if sparse.issparse(unit) else unit


def _is_semidefinite(unit: Matrix) -> bool:
    """Whether no eigenvalue is negative by more than rounding. Elimination then meets only positive
    pivots, once that much is added to the diagonal."""
    shift = ROUNDING * abs(unit).sum(axis=0).max()
    if not sparse.issparse(unit):
        return bool(linalg.lapack.dpotrf(unit + shift * np.eye(len(unit)))[1] == 0)
    factors = _symmetric_factors(unit, shift)
    if factors is None or (factors.perm_r != factors.perm_c).any():
        return False
    return bool((factors.U.diagonal() > 0).all())


def _dense_root(unit: Vector) -> Vector:
    """Cholesky's method with pivoting, which stops at the rank and keeps exact zeros."""
    if not unit.any():
        return np.zeros((0, len(unit)))
    triangle, order, rank, _ = linalg.lapack.dpstrf(unit, tol=FLAT)
    return np.triu(triangle)[:rank, np.argsort(order)]


def _sparse_root(unit: Matrix) -> Matrix | None:
    """`D^(1/2) L'` from `L D L'`, without the rows whose pivots are zero."""
    factors = _symmetric_factors(unit, NOISE)
    if factors is None or (factors.perm_r != factors.perm_c).any():
        return None
    pivots = factors.U.diagonal()
    kept = np.flatnonzero(pivots > SPARSE_FLAT)
    rows = sparse.csr_array(factors.U)[kept] * (pivots[kept] ** -0.5)[:, None]
    return sparse.csr_array(rows)[:, factors.perm_c]


def _symmetric_factors(unit: Matrix, shift: float) -> SuperLU | None:
    """The LU factors of `unit + shift I` with pivots from the diagonal, or None if singular."""
    shifted = sparse.csc_array(unit + shift * sparse.eye_array(unit.shape[0]))
    try:
        return splu(shifted, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:  # a zero pivot in spite of the shift: the matrix is indefinite
        return None


def _sparse_solution(unit: sparse.csc_array, right: sparse.csc_array) -> Matrix:
    """An unchecked `X` with `unit @ X = right`, after one step of refinement."""
    if unit.count_nonzero() == np.count_nonzero(unit.diagonal()):
        return right
    factors = _symmetric_factors(unit, FLAT)
    if factors is None:
        return 0 * right
    parts = []
    for first in range(0, right.shape[1], COLUMNS_AT_ONCE):
        columns = right[:, first : first + COLUMNS_AT_ONCE].toarray()
        found = factors.solve(columns)
        found += factors.solve(columns - unit @ found)
        parts.append(sparse.csc_array(_without_noise(found)))
    return sparse.hstack(parts, format="csc")


def _without_noise(columns: Vector) -> Vector:
    """Set to zero each entry that is within rounding of its column's largest."""
    sizes = np.abs(columns)
    return columns * (sizes > ROUNDING * sizes.max(axis=0, initial=0.0))
