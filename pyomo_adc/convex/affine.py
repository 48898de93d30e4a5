"""Sparse affine maps `A z + b`.

A step builds dozens of small maps, and SciPy's constructors cost more than the solve. So this
keeps bare coordinate triplets. Repeated entries add up.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

Vector = NDArray[np.floating[Any]]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Matrix: TypeAlias = "Vector | sparse.sparray"

NO_INDICES: Indices = np.empty(0, dtype=np.intp)
NO_PAIRS: Indices = np.empty((0, 2), dtype=np.intp)
NO_VALUES: Vector = np.empty(0)


def broadcast(value: ArrayLike, count: int) -> Vector:
    """A fresh vector of `count` numbers, from one number or from that many."""
    result = np.empty(count)
    result[:] = value
    return result


def padded(values: NDArray[Any], length: int, filler: float = 0.0) -> NDArray[Any]:
    """The values, and then `filler` until there are `length` of them."""
    return np.append(values, np.full(length - len(values), filler))


def group_sum(groups: Indices, values: Vector, count: int) -> Vector:
    """The sum of the values in each of `count` groups. `groups` gives each value's group."""
    return np.bincount(groups, values, count).astype(float, copy=False)


def group_mean(groups: Indices, values: Vector, count: int) -> Vector:
    """The mean of the values in each group; 0 for an empty one."""
    return group_sum(groups, values, count) / np.maximum(np.bincount(groups, minlength=count), 1)


def group_max(groups: Indices, values: Vector, count: int, initial: float = 0.0) -> Vector:
    """The largest of `initial` and the values in each of `count` groups."""
    result = np.full(count, initial)
    np.maximum.at(result, groups, values)
    return result


@dataclass(slots=True)
class Affine:
    """Function `i` is `constant[i]` plus `values[e] * z[columns[e]]` over `rows[e] == i`.

    Operations share arrays with their operands, so never write into them.
    """

    rows: Indices
    columns: Indices
    values: Vector
    constant: Vector

    @staticmethod
    def of(columns: Indices, weights: ArrayLike = 1.0, constant: ArrayLike = 0.0) -> Affine:
        """One function per column: `weights * z[columns] + constant`."""
        count = len(columns)
        return Affine(
            np.arange(count), columns, broadcast(weights, count), broadcast(constant, count)
        )

    @staticmethod
    def constants(constant: ArrayLike) -> Affine:
        """Functions that depend on no column."""
        return Affine(NO_INDICES, NO_INDICES, NO_VALUES, np.array(constant, dtype=float, ndmin=1))

    @staticmethod
    def matrix(matrix: Matrix, columns: Indices, constant: ArrayLike = 0.0) -> Affine:
        """`matrix @ z[columns] + constant`, for a dense or sparse matrix."""
        if isinstance(matrix, np.ndarray):
            rows, places = np.nonzero(matrix)
            values = matrix[rows, places]
        else:
            entries = matrix.tocoo()
            rows = entries.row.astype(np.intp)
            places = entries.col
            values = entries.data
        return Affine(rows, columns[places], values, broadcast(constant, matrix.shape[0]))

    @staticmethod
    def stack(parts: Sequence[Affine]) -> Affine:
        """The functions of all the parts, one after another."""
        if len(parts) <= 1:
            return parts[0] if parts else Affine.constants(NO_VALUES)
        rows = []
        offset = 0
        for part in parts:
            rows.append(part.rows + offset)
            offset += len(part.constant)
        return Affine(
            np.concatenate(rows),
            np.concatenate([part.columns for part in parts]),
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.constant for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.constant)

    def __call__(self, point: Vector) -> Vector:
        """`A @ point + b`."""
        return self.along(point) + self.constant

    def along(self, direction: Vector) -> Vector:
        """`A @ direction`."""
        return group_sum(self.rows, self.values * direction[self.columns], len(self))

    def transposed(self, weights: Vector, width: int) -> Vector:
        """`A' @ weights`."""
        return group_sum(self.columns, self.values * weights[self.rows], width)

    def largest(self, sizes: Vector | None = None) -> Vector:
        """Each function's largest `|coefficient| * size`, or its largest `|coefficient|`."""
        parts = np.abs(self.values) if sizes is None else np.abs(self.values) * sizes[self.columns]
        return group_max(self.rows, parts, len(self))

    def components(self, width: int) -> Indices:
        """A label for each column and then for each function. Labels are equal where a chain of
        entries links them."""
        size = width + len(self)
        ends = self.columns, width + self.rows
        links = sparse.coo_array((np.ones(len(self.rows)), ends), shape=(size, size))
        return connected_components(links, directed=False)[1]

    @property
    def linear_part(self) -> Affine:
        """`A z`: the functions without their constants."""
        return Affine(self.rows, self.columns, self.values, np.zeros(len(self)))

    @property
    def magnitudes(self) -> Affine:
        """The functions with each entry and each constant replaced by its absolute value."""
        return Affine(self.rows, self.columns, np.abs(self.values), np.abs(self.constant))

    def __add__(self, other: Affine | ArrayLike) -> Affine:
        if not isinstance(other, Affine):
            return Affine(self.rows, self.columns, self.values, self.constant + np.asarray(other))
        return Affine(
            np.concatenate([self.rows, other.rows]),
            np.concatenate([self.columns, other.columns]),
            np.concatenate([self.values, other.values]),
            self.constant + other.constant,
        )

    def __neg__(self) -> Affine:
        return Affine(self.rows, self.columns, -self.values, -self.constant)

    def __sub__(self, other: Affine | ArrayLike) -> Affine:
        return self + (-other if isinstance(other, Affine) else -np.asarray(other))

    def __mul__(self, factor: float | Vector | Mask) -> Affine:
        """Scale by one number, or by one number per function."""
        each = factor[self.rows] if isinstance(factor, np.ndarray) else factor
        return Affine(self.rows, self.columns, self.values * each, self.constant * factor)

    def take(self, which: Indices) -> Affine:
        """The functions `which`, in that order. They may repeat."""
        count = len(self.constant)
        if not len(which):
            return Affine.constants(NO_VALUES)
        if len(which) == count and not np.count_nonzero(which != np.arange(count)):
            return self
        order = self.rows.argsort(kind="stable")
        counts = np.bincount(self.rows, minlength=count)
        taken = counts[which]
        rows = np.arange(len(taken)).repeat(taken)
        entries = order[np.arange(len(rows)) + (counts.cumsum()[which] - taken.cumsum())[rows]]
        return Affine(rows, self.columns[entries], self.values[entries], self.constant[which])

    def repeated(self, count: int) -> Affine:
        """The first function, `count` times."""
        return self.take(np.zeros(count, dtype=np.intp))

    def lengths(self) -> Indices:
        """How many entries each function has."""
        return np.bincount(self.rows, minlength=len(self))

    def with_cancelled(self, sizes: Vector) -> Affine:
        """The same functions, with `+size` and `-size` beside each entry: parts that cancelled
        in it, and that set the size of its rounding error."""
        parts = [self.values, sizes, -sizes]
        rows = np.tile(self.rows, len(parts))
        columns = np.tile(self.columns, len(parts))
        return Affine(rows, columns, np.concatenate(parts), self.constant)

    def entries(self, kept: Mask | Indices | slice) -> Affine:
        """The same functions with only the `kept` entries. The constants stay."""
        return Affine(self.rows[kept], self.columns[kept], self.values[kept], self.constant)

    def gathered(self, groups: Indices, count: int) -> Affine:
        """Add the functions up: function `i` goes into sum `groups[i]`."""
        constant = group_sum(groups, self.constant, count)
        return Affine(groups[self.rows], self.columns, self.values, constant)

    def through(self, matrix: Matrix | Affine) -> Affine:
        """`matrix @ functions`, for a dense or sparse matrix, or an `Affine` of their numbers."""
        if not isinstance(matrix, Affine):
            matrix = Affine.matrix(matrix, np.arange(len(self)))
        return (self.take(matrix.columns) * matrix.values).gathered(matrix.rows, len(matrix))

    def total(self) -> Affine:
        """The sum of all the functions, as one function."""
        return self.gathered(np.zeros(len(self), dtype=np.intp), 1)

    def renumbered(self, columns: Indices) -> Affine:
        """The same functions, with column `j` now called `columns[j]`."""
        return Affine(self.rows, columns[self.columns], self.values, self.constant)

    def compressed(self, width: int) -> tuple[Indices, Indices, Vector]:
        """Compressed columns `(starts, rows, values)`, with repeated entries added up."""
        height = max(len(self), 1)
        # NumPy 1 counts in 32 bits on Windows, which a product of two indices outgrows.
        keys = self.columns.astype(np.int64, copy=False) * height + self.rows
        order = np.argsort(keys)
        keys = keys[order]
        values = self.values[order]
        fresh = np.ones(len(keys), dtype=bool)
        fresh[1:] = keys[1:] != keys[:-1]
        if not fresh.all():
            keys = keys[fresh]
            values = np.add.reduceat(values, np.flatnonzero(fresh))
        firsts = np.arange(width + 1, dtype=np.int64) * height
        return np.searchsorted(keys, firsts), keys % height, values

    def merged(self, width: int) -> Affine:
        """The same functions, with repeated entries added up and zeros left out."""
        matrix = self.to_sparse(width)
        matrix.eliminate_zeros()
        return Affine.matrix(matrix, np.arange(width), self.constant)

    def to_sparse(self, width: int) -> sparse.csr_array:
        """`A` as a SciPy matrix."""
        return sparse.csr_array((self.values, (self.rows, self.columns)), shape=(len(self), width))
