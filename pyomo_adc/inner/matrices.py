"""One matrix for each block, and products with them.

A dense array's first axis has one entry for each block, or a single one that all blocks share.
A SciPy sparse matrix is always shared.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector

Matrix: TypeAlias = Any  # a NumPy array or a SciPy sparse array; SciPy ships no types
Blocks: TypeAlias = Indices | Mask | slice

DENSE_ENTRIES = 20_000  # past this, sparse products repay SciPy's overhead
COPIED_ENTRIES = 2000  # up to this, a copy is quicker to make than a broadcast view


def stored(matrix: Matrix) -> Matrix:
    """A matrix, or a stack of them, as a `Stack` keeps it."""
    if matrix.ndim == 3:
        return matrix
    if matrix.shape[0] * matrix.shape[1] > DENSE_ENTRIES:
        return sparse.csr_array(matrix)
    return (matrix.toarray() if sparse.issparse(matrix) else matrix)[None]


def widened(data: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """`np.broadcast_to`, which is slow on small arrays. Never write to the result."""
    if np.shape(data) == shape:
        return np.asarray(data)
    if math.prod(shape) > COPIED_ENTRIES:
        return np.broadcast_to(data, shape)
    return np.full(shape, data)


def beside(count: int, *parts: np.ndarray) -> Vector:
    """For each of `count` blocks, its vectors end to end."""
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
    return data if sparse.issparse(data) else data[block if len(data) > 1 else 0]


def entries(matrix: Matrix) -> float:
    """Nonzeros per block."""
    if sparse.issparse(matrix):
        return float(matrix.count_nonzero())
    return float(np.count_nonzero(matrix) / len(matrix))


def transposed(matrix: Matrix) -> Matrix:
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
    dense = matrix.toarray() if sparse.issparse(matrix) else matrix
    return dense * rows[:, :, None] * columns[:, None, :]


def identity(size: int) -> Matrix:
    return np.eye(size)[None] if size**2 <= DENSE_ENTRIES else sparse.eye_array(size, format="csr")


def zeros(height: int, width: int) -> Matrix:
    if height * width <= DENSE_ENTRIES:
        return np.zeros((1, height, width))
    return sparse.csr_array((height, width))


def tiled(grid: Sequence[Sequence[Matrix]]) -> Matrix:
    """For each block, the matrix that has the matrices of `grid` as its parts."""
    parts = [part for row in grid for part in row]
    count = max(len(part) if part.ndim == 3 else 1 for part in parts)
    if count == 1 and any(map(sparse.issparse, parts)):
        rows = [sparse.hstack([sparse.csr_array(one(part, 0)) for part in row]) for row in grid]
        return sparse.csr_array(sparse.vstack(rows))

    def full(part: Matrix) -> np.ndarray:
        dense = part.toarray() if sparse.issparse(part) else part
        return widened(dense, (count, *part.shape[-2:]))

    return np.concatenate([np.concatenate([full(p) for p in row], axis=2) for row in grid], axis=1)


def row_maxima(values: np.ndarray) -> Vector:
    """Each block's largest value, as a column; at least zero."""
    return values.max(axis=1, initial=0.0, keepdims=True)


def least_positive(values: np.ndarray) -> Vector:
    """Each block's least positive value, as a column; infinite if it has none."""
    return np.where(values > 0, values, np.inf).min(axis=1, initial=np.inf, keepdims=True)


def applied(matrix: Matrix, columns: Indices) -> Affine:
    """Each block's matrix times that block's row of `columns`, block after block."""
    count = len(columns)
    height = matrix.shape[-2]
    if isinstance(matrix, np.ndarray) and len(matrix) > 1:
        blocks, rows, places = np.nonzero(matrix)
        values = matrix[blocks, rows, places]
    else:
        shared = Affine.matrix(one(matrix, 0), np.arange(matrix.shape[-1]))
        blocks = np.repeat(np.arange(count), len(shared.rows))
        rows = np.tile(shared.rows, count)
        places = np.tile(shared.columns, count)
        values = np.tile(shared.values, count)
    return Affine(blocks * height + rows, columns[blocks, places], values, np.zeros(count * height))
