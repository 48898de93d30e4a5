"""The data of inner problems of one shape, and products with it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_adc.convex.affine import Affine, Indices

VECTORS = ("inputs", "c", "lo", "hi", "lower", "upper")
MATRICES = ("C", "R", "A", "B")
DENSE_ENTRIES = 20_000  # a larger matrix is kept sparse


@dataclass(frozen=True, eq=False)
class Stack:
    """`count` blocks of one shape. With `u` the values of the slots `inputs`, each is

        min_y (c + C u)'y + |R y|^2 / 2   subject to   lo <= A u + B y <= hi,  lower <= y <= upper.

    An array's first axis has length `count`, or 1 for data that all blocks share. A matrix may
    instead be one SciPy sparse matrix, which they share too. No block lists an input twice.
    """

    names: Any  # one for each block; a sequence
    inputs: Any
    c: Any
    C: Any
    R: Any
    A: Any
    B: Any
    lo: Any
    hi: Any
    lower: Any
    upper: Any

    @property
    def count(self) -> int:
        return len(self.names)

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """How many inputs, variables, rows and squares a block has."""
        return self.inputs.shape[1], self.c.shape[1], self.lo.shape[1], self.R.shape[-2]

    @cached_property
    def is_dense(self) -> bool:
        return not any(sparse.issparse(getattr(self, field)) for field in MATRICES)

    @cached_property
    def moves_rows(self) -> bool:
        return entries(self.A) > 0

    @cached_property
    def moves_cost(self) -> bool:
        return entries(self.C) > 0

    def active_sides(self, y: Any, activity: Any) -> Any:
        """By block, how many rows and bounds are met with equality."""
        pairs = (activity, self.lo), (activity, self.hi), (y, self.lower), (y, self.upper)
        return sum(np.isclose(value, side, 1e-9, 0).sum(axis=1) for value, side in pairs)

    def take(self, which: Any) -> Stack:
        """Some of the blocks. A slice gives views."""
        names = self.names[which] if isinstance(which, slice) else [self.names[i] for i in which]
        data = {field: pick(getattr(self, field), which) for field in VECTORS + MATRICES}
        return replace(self, names=names, **data)

    @staticmethod
    def joined(singles: Sequence[Stack]) -> Stack:
        """Dense stacks of one block each and of one shape. Equal data becomes shared."""
        data = {}
        for field in VECTORS + MATRICES:
            array = np.concatenate([getattr(single, field) for single in singles])
            data[field] = array[:1].copy() if (array == array[0]).all() else array
        return Stack([single.names[0] for single in singles], **data)


def stored(matrix: Any) -> Any:
    """A matrix, or a stack of them, as a `Stack` keeps it."""
    if matrix.ndim == 3:
        return matrix
    if matrix.shape[0] * matrix.shape[1] > DENSE_ENTRIES:
        return sparse.csr_array(matrix)
    return (matrix.toarray() if sparse.issparse(matrix) else matrix)[None]


def widened(data: Any, shape: Any) -> Any:
    """`np.broadcast_to`, which is slow on small arrays. Never write to the result."""
    if np.shape(data) == shape:
        return data
    if math.prod(shape) > 2000:
        return np.broadcast_to(data, shape)
    return np.full(shape, data)


def pick(data: Any, which: Any) -> Any:
    """The data of some blocks. What is shared stays shared."""
    return data[which] if isinstance(data, np.ndarray) and len(data) > 1 else data


def one(data: Any, block: int) -> Any:
    return data if sparse.issparse(data) else data[block if len(data) > 1 else 0]


def entries(matrix: Any) -> float:
    """Nonzeros per block."""
    if sparse.issparse(matrix):
        return float(matrix.count_nonzero())
    return float(np.count_nonzero(matrix) / len(matrix))


def transposed(matrix: Any) -> Any:
    return matrix.T if matrix.ndim == 2 else matrix.swapaxes(1, 2)


def times(matrix: Any, vectors: Any) -> Any:
    """Each block's matrix times its vector."""
    if matrix.ndim == 2:
        return (matrix @ vectors.T).T
    if len(matrix) == 1:
        return vectors @ matrix[0].T
    return (matrix @ vectors[:, :, None])[:, :, 0]


def largest(matrix: Any) -> Any:
    """The largest size of each entry over the blocks, as one matrix."""
    return abs(matrix) if sparse.issparse(matrix) else np.abs(matrix).max(axis=0)


def applied(matrix: Any, columns: Indices) -> Affine:
    """Each block's matrix times that block's row of `columns`, block after block."""
    count, height = len(columns), matrix.shape[-2]
    rows: Any
    places: Any
    if isinstance(matrix, np.ndarray) and len(matrix) > 1:
        blocks, rows, places = np.nonzero(matrix)
        values = matrix[blocks, rows, places]
    else:
        shared = Affine.matrix(one(matrix, 0), np.arange(matrix.shape[-1]))
        blocks = np.repeat(np.arange(count), len(shared.rows))
        rows, places, values = (
            np.tile(a, count) for a in (shared.rows, shared.columns, shared.values)
        )
    return Affine(blocks * height + rows, columns[blocks, places], values, np.zeros(count * height))
