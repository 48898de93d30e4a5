"""Sparse symmetric matrices as sums of squares, with no dense matrix on the way."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_adc.convex.affine import Affine, Vector

FLAT = 1e-11  # an eigenvalue this small beside the largest is a rounding error
#: Added to a unit diagonal in turn, since rounding gives a singular matrix pivots of either sign.
SHIFTS = (0.0, 1e-14, 1e-13)
#: How far a row of `R'R` may be from that of the matrix, by the shift and the rows left out.
MISFIT = 1e-9


def sparse_root(matrix: sparse.csr_array) -> sparse.csr_array | None:
    """`R` with `R'R = matrix`; None unless it is positive semidefinite.

    It is judged with a unit diagonal, so in any units, and by multiplying `R` out, so that the
    answer does not rest on how the library pivots.
    """
    diagonal = matrix.diagonal()
    used = np.flatnonzero(diagonal > 0)
    inside = matrix[used][:, used]
    if inside.count_nonzero() != matrix.count_nonzero():
        return None
    if not len(used):
        return matrix[:0]
    sizes = np.sqrt(diagonal[used])
    scaling = sparse.diags_array(1 / sizes)
    unit = sparse.csc_array(scaling @ inside @ scaling)
    back = Affine.of(used, sizes).to_sparse(len(diagonal))
    for shift in SHIFTS:
        factor = _cholesky(unit + shift * sparse.eye_array(len(used), format="csc"))
        if factor is not None and abs(factor.T @ factor - unit).sum(axis=1).max() <= MISFIT:
            return sparse.csr_array(factor @ back)
    return None


def _cholesky(matrix: sparse.csc_array) -> sparse.csr_array | None:
    """`R` with `R'R = matrix`, less its negligible rows; None if a pivot is not positive.

    It eliminates along the diagonal, in an order that keeps `R` sparse.
    """
    try:
        found = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:  # a pivot is exactly zero
        return None
    pivots = found.U.diagonal()
    if not (pivots > 0).all():
        return None
    factor = sparse.csr_array(sparse.diags_array(pivots**-0.5) @ found.U)
    return factor[(factor * factor).sum(axis=1) > FLAT][:, found.perm_c]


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
