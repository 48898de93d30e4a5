"""Factors `r` and `s` for which the entries of `diag(r) B diag(s)` are near 1, block by block.

They come from a block's own matrices alone, and are powers of two, so that scaling rounds nothing.
Geometric means undo the user's units, and a last pass brings each line's largest entry to 1.
A matrix fixes its factors only up to one number for each of its connected components.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Vector, group_max
from pyomo_adc.convex.equilibration import geometric_exponents
from pyomo_adc.inner.matrices import (
    Blocks,
    Matrix,
    applied,
    block_count,
    pick,
    tiled,
    times,
    transposed,
)

NEGLIGIBLE = -40.0  # log2 of an entry beside its row and column: past any choice of units
MOST_PASSES = 40  # a pass carries a unit one row further


@dataclass(frozen=True)
class Scaling:
    """The factors `r` of the rows and `s` of the columns. Each array has a row for each block, or
    one for all."""

    rows: Vector
    columns: Vector
    curvature: Vector  # the diagonal of `R'R`, scaled

    @staticmethod
    def of(B: Matrix, R: Matrix) -> Scaling:
        """Equilibrate `B`. The norms of `R`'s columns count as one more row of it, since they
        should be alike too."""
        height, width = B.shape[-2:]
        diagonal = times(transposed(R * R), np.ones((1, R.shape[-2])))
        count, entries = _entries(tiled([[B], [np.sqrt(diagonal)[:, None, :]]]))
        rows, columns = _exponents(entries, count * width)
        factors = np.exp2(columns.reshape(count, width))
        by_row = np.exp2(rows.reshape(count, height + 1)[:, :height])
        return Scaling(by_row, factors, diagonal * factors**2)

    def take(self, which: Blocks) -> Scaling:
        """The factors of some blocks."""
        return Scaling(
            pick(self.rows, which), pick(self.columns, which), pick(self.curvature, which)
        )


@dataclass(frozen=True)
class Components:
    """The independent parts of each block: a label for each variable, and then for each row."""

    labels: Indices  # a row for each block, or one for all; below the length of a row

    @staticmethod
    def of(B: Matrix, R: Matrix) -> Components:
        """The connected components of the graph in which each row of `B` or `R` joins the variables
        that it contains."""
        height, width = B.shape[-2:]
        count, entries = _entries(tiled([[B], [R]]))
        lines = height + R.shape[-2]
        found = entries.components(count * width)
        by_row = found[count * width :].reshape(count, lines)[:, :height]
        labels = np.hstack([found[: count * width].reshape(count, width), by_row])
        members = np.zeros(len(found), dtype=np.intp)  # any one member stands for its component
        members[labels] = np.arange(width + height)
        return Components(members[labels])

    def take(self, which: Blocks) -> Components:
        """The labels of some blocks."""
        return Components(pick(self.labels, which))

    def largest(self, values: Vector, initial: float = 0.0) -> Vector:
        """For each variable and row, the largest of `values` in its component."""
        if (self.labels == self.labels[:, :1]).all():
            largest = values.max(axis=1, initial=initial, keepdims=True)
            return np.repeat(largest, values.shape[1], axis=1)
        groups = self.labels + values.shape[1] * np.arange(len(values))[:, None]
        return group_max(groups.ravel(), values.ravel(), values.size, initial)[groups]

    def least_positive(self, values: Vector) -> Vector:
        """For each variable and row, the least positive value in its component, or zero."""
        least = -self.largest(np.where(values > 0, -values, -np.inf), -np.inf)
        return np.where(np.isfinite(least), least, 0.0)


def _entries(matrix: Matrix) -> tuple[int, Affine]:
    """How many matrices there are, and their nonzeros as one block-diagonal matrix."""
    count = block_count(matrix)
    width = matrix.shape[-1]
    entries = applied(matrix, np.arange(count * width).reshape(count, width))
    return count, entries.entries(entries.values != 0)


def _exponents(entries: Affine, width: int) -> tuple[Vector, Vector]:
    """Whole numbers to add to `log2 |entry|`, by row and by column."""
    height = len(entries)
    logs = np.log2(np.abs(entries.values))

    def levelled(columns: Vector) -> tuple[Vector, Vector]:
        """Bring the largest entry of each row to 1, and then that of each column."""
        rows = -_highest(entries.rows, logs + columns[entries.columns], height)
        return rows, -_highest(entries.columns, logs + rows[entries.rows], width)

    rows, columns = levelled(np.zeros(width))
    kept = logs + rows[entries.rows] + columns[entries.columns] > NEGLIGIBLE
    free = np.full(width, np.nan)
    columns = geometric_exponents(entries.entries(kept), free, columns, MOST_PASSES)[1]
    rows, columns = levelled(columns)
    return np.round(rows), np.round(columns)


def _highest(groups: Indices, values: Vector, count: int) -> Vector:
    """The largest value in each of `count` groups, or zero for an empty group."""
    found = group_max(groups, values, count, -np.inf)
    return np.where(np.isfinite(found), found, 0.0)
