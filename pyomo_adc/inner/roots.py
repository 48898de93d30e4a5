"""Factors `R` with `R'R = Q` for whole stacks, and solutions of `Q X = C`, for semidefinite `Q`.

Each works on `Q` scaled to a unit diagonal, so that rank and convexity do not depend on units.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, sparse

from pyomo_adc.convex.affine import Mask, Vector
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.convex.elimination import eigenpairs, spectral_work
from pyomo_adc.convex.factors import FLAT, MISFIT, shifted_factors, with_unit_diagonal
from pyomo_adc.inner.accuracy import NOISE, ROUNDING
from pyomo_adc.inner.matrices import Matrix, transposed
from pyomo_adc.watch import afford

COLUMNS_AT_ONCE = 256  # right-hand sides that are dense at one time


def roots(matrices: Vector, tolerance: float = ROUNDING) -> tuple[Vector, Mask]:
    """`R` for each of a stack of dense matrices, and which of them have an eigenvalue below
    `-tolerance` times their largest."""
    diagonal = np.einsum("kjj->kj", matrices)
    norms = np.sqrt(np.maximum(diagonal, 0.0))
    faulty = (matrices.any(axis=2) & (diagonal <= 0)).any(axis=1)
    if np.count_nonzero(matrices) == np.count_nonzero(diagonal):
        diagonal_roots = norms[:, :, None] * np.eye(norms.shape[1])
        return diagonal_roots[:, norms.any(axis=0)], faulty
    divisors = positive(norms)
    values, vectors = eigenpairs(matrices / divisors[:, :, None] / divisors[:, None, :])
    faulty |= values[:, 0] < -tolerance * values[:, -1]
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
    afford(spectral_work(factor))
    triangle, order = linalg.qr(factor / positive(norms), mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(triangle.diagonal()) > FLAT)
    return factor if rank == len(factor) else triangle[:rank, np.argsort(order)] * norms


def solved(matrix: Matrix, right: Matrix) -> Matrix | None:
    """An `X` with `matrix @ X = right`, as sparse as they are; None if there is none."""
    norms = positive(np.sqrt(matrix.diagonal()))
    unit = with_unit_diagonal(matrix, norms)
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


def _sparse_solution(unit: sparse.sparray, right: sparse.csc_array) -> Matrix:
    """An unchecked `X` with `unit @ X = right`, after one step of refinement."""
    if unit.count_nonzero() == np.count_nonzero(unit.diagonal()):
        return right
    factors = shifted_factors(unit, FLAT)
    if factors is None:
        return 0 * right
    parts = []
    for first in range(0, right.shape[1], COLUMNS_AT_ONCE):
        columns = right[:, first : first + COLUMNS_AT_ONCE].toarray()
        afford(2 * factors.lu.nnz * columns.shape[1])
        found = factors.solve(columns)
        found += factors.solve(columns - unit @ found)
        parts.append(sparse.csc_array(_without_noise(found)))
    return sparse.hstack(parts, format="csc")


def _without_noise(columns: Vector) -> Vector:
    """Set to zero each entry that is within rounding of its column's largest."""
    sizes = np.abs(columns)
    return columns * (sizes > ROUNDING * sizes.max(axis=0, initial=0.0))
