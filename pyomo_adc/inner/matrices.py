"""One matrix for each block, and products with them.

A dense array's first axis has one entry for each block, or a single one that all blocks share.
A SciPy sparse matrix is always shared.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector

Matrix: TypeAlias = np.ndarray | sparse.sparray
Blocks: TypeAlias = Indices | Mask | slice

DENSE_AXES = 3  # of a dense array: the block, the row and the column
DENSE_ENTRIES = 20_000  # past this, sparse products repay SciPy's overhead
COPIED_ENTRIES = 2000  # up to this, a copy is quicker to make than a broadcast view


def as_dense(matrix: Matrix) -> np.ndarray:
    """The matrix as a NumPy array. One that is so already is not copied."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def block_count(matrix: Matrix) -> int:
    """How many matrices there are: one for each block, or 1 if the blocks share it."""
    return len(matrix) if matrix.ndim == DENSE_AXES else 1


def stored(matrix: Matrix) -> Matrix:
    """A matrix in the form that a `Stack` keeps: sparse if it is large, and otherwise dense with a
    leading axis. An array that has that axis already is returned as it is."""
    if matrix.ndim == DENSE_AXES:
        return matrix
    if matrix.shape[0] * matrix.shape[1] > DENSE_ENTRIES:
        return sparse.csr_array(matrix)
    return as_dense(matrix)[None]


def widened(data: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """Broadcast `data` to `shape`, faster than `np.broadcast_to` on small arrays. Never write to
    the result."""
    if np.shape(data) == shape:
        return np.asarray(data)
    if math.prod(shape) > COPIED_ENTRIES:
        return np.broadcast_to(data, shape)
    return np.full(shape, data)


def beside(count: int, *parts: np.ndarray) -> Vector:
    """Join the `parts` side by side into `count` rows. A part with one row is repeated."""
    joined = np.empty((count, sum(part.shape[1] for part in parts)))
    first = 0
    for part in parts:
        joined[:, first : first + part.shape[1]] = part
        first += part.shape[1]
    return joined


def pick(data: Matrix, which: Blocks) -> Matrix:
    """The data of some blocks. What is shared stays shared."""
    return data[which] if isinstance(data, np.ndarray) and len(data) > 1 else data


def one(data: Matrix, block: int) -> Matrix:
    """The matrix or the vector of one block, without the leading axis."""
    return data if sparse.issparse(data) else data[block if len(data) > 1 else 0]


def entries(matrix: Matrix) -> float:
    """The mean number of nonzeros in a block's matrix."""
    if not isinstance(matrix, np.ndarray):
        return float(matrix.count_nonzero())
    return float(np.count_nonzero(matrix) / len(matrix))


def transposed(matrix: Matrix) -> Matrix:
    """The transpose of each block's matrix."""
    return matrix.T if matrix.ndim == 2 else matrix.swapaxes(1, 2)


def times(matrix: Matrix, vectors: np.ndarray) -> Vector:
    """Each block's matrix times its vector."""
    if matrix.ndim == 2:
        return (matrix @ vectors.T).T
    if len(matrix) == 1:
        return vectors @ matrix[0].T
    if len(vectors) == 1 and matrix.flags.c_contiguous and matrix.size:
        return (matrix.reshape(-1, matrix.shape[2]) @ vectors[0]).reshape(matrix.shape[:2])
    return (matrix @ vectors[:, :, None])[:, :, 0]


def rescaled(matrix: Matrix, rows: Vector, columns: Vector) -> Matrix:
    """`diag(rows) @ matrix @ diag(columns)`, by block."""
    if sparse.issparse(matrix) and len(rows) == len(columns) == 1:
        return sparse.csr_array(matrix * rows[0][:, None] * columns[0])
    return as_dense(matrix) * rows[:, :, None] * columns[:, None, :]


def identity(size: int) -> Matrix:
    """An identity matrix that all blocks share, sparse if it is large."""
    return np.eye(size)[None] if size**2 <= DENSE_ENTRIES else sparse.eye_array(size, format="csr")


def zeros(height: int, width: int) -> Matrix:
    """A zero matrix that all blocks share, sparse if it is large."""
    if height * width <= DENSE_ENTRIES:
        return np.zeros((1, height, width))
    return sparse.csr_array((height, width))


def tiled(grid: Sequence[Sequence[Matrix]]) -> Matrix:
    """Each block's matrix assembled from a `grid` of submatrices, as by `np.block`. The result is
    sparse if some submatrix is and all are shared."""
    parts = [part for row in grid for part in row]
    count = max(map(block_count, parts))
    if count == 1 and any(map(sparse.issparse, parts)):
        rows = [sparse.hstack([sparse.csr_array(one(part, 0)) for part in row]) for row in grid]
        return sparse.csr_array(sparse.vstack(rows))

    def full(part: Matrix) -> np.ndarray:
        return widened(as_dense(part), (count, *part.shape[-2:]))

    return np.concatenate([np.concatenate([full(p) for p in row], axis=2) for row in grid], axis=1)


def row_maxima(values: np.ndarray) -> Vector:
    """Each block's largest value, as a column; at least zero."""
    return values.max(axis=1, initial=0.0, keepdims=True)


def least_positive(values: np.ndarray) -> Vector:
    """Each block's least positive value, as a column; infinite if it has none."""
    return np.where(values > 0, values, np.inf).min(axis=1, initial=np.inf, keepdims=True)


def applied(matrix: Matrix, columns: Indices) -> Affine:
    """The functions `matrix[b] @ x[columns[b]]` of a vector `x`, for one block `b` after
    another."""
    count = len(columns)
    height = matrix.shape[-2]
    if isinstance(matrix, np.ndarray) and len(matrix) == count:
        blocks, rows, places = matrix.nonzero()
        values = matrix[blocks, rows, places]
    else:
        shared = Affine.matrix(one(matrix, 0), np.arange(matrix.shape[-1]))
        blocks = np.repeat(np.arange(count), len(shared.rows))
        rows = np.tile(shared.rows, count)
        places = np.tile(shared.columns, count)
        values = np.tile(shared.values, count)
    return Affine(blocks * height + rows, columns[blocks, places], values, np.zeros(count * height))
