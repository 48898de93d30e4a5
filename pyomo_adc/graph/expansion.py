"""Forward differentiation of one graph into a local model."""

from __future__ import annotations

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Vector, group_sum
from pyomo_adc.convex.long_squares import are_long
from pyomo_adc.graph.local import Bends, LocalModel
from pyomo_adc.graph.sample import ROUNDING, finite

#: With more variables than this, long factors get columns of their own to keep the Hessian sparse.
FEW_VARIABLES = 1000


class Expansion:
    """Each slot's change as a function of the local model's columns.

    Positive and negative contributions to a derivative stay separate entries, so that the size of
    its rounding error is known. `blur` is how far each slot is uncertain: pieces of a kink that
    are closer than that count as tied.
    """

    def __init__(self, local: LocalModel, values: Vector, blur: Vector) -> None:
        self.local = local
        self.values = values
        self.blur = blur
        #: By slot: nothing depends on it here, so its kinks may be left out.
        self.idle = np.zeros(len(values), dtype=bool)
        self._starts = np.zeros(len(values), dtype=np.intp)
        self._counts = np.zeros(len(values), dtype=np.intp)
        self._columns = np.empty(0, dtype=np.intp)
        self._slopes = np.empty(0)
        self._filled = 0

    def of(self, functions: Affine) -> Affine:
        """The changes of some functions of slots, as functions of the local model's columns."""
        counts = self._counts[functions.columns]
        ends = np.cumsum(counts)
        places = np.repeat(self._starts[functions.columns] - ends + counts, counts)
        places += np.arange(len(places))
        slopes = self._slopes[places] * np.repeat(finite(functions.values), counts)
        rows = np.repeat(functions.rows, counts)
        return Affine(rows, self._columns[places], slopes, np.zeros(len(functions)))

    def blur_of(self, functions: Affine) -> Vector:
        """`|A| blur`, plus the rounding of `b`: how far the functions `A slots + b` are
        uncertain."""
        return functions.magnitudes.along(self.blur) + ROUNDING * np.abs(functions.constant)

    def bent(self, count: int, bends: Bends) -> Affine:
        """Record second derivatives by slots, and give the probes to add to the `count` terms."""
        probes = self.local.add_probes(count)
        left = self._factor(bends.left)
        right = left if bends.right is bends.left else self._factor(bends.right)
        self.local.bends.append(
            Bends(probes[bends.owners], left, right, finite(bends.weights), bends.validity)
        )
        return Affine.of(probes)

    def define(self, slots: Indices, changes: Affine) -> None:
        """Store the changes of some slots, so that `of` can use them."""
        changes = changes.entries(changes.values != 0)
        # A key holds the row, the column and the sign, so only entries of one sign are added up.
        width = 2 * self.local.width
        keys = (
            changes.rows.astype(np.int64, copy=False) * width
            + 2 * changes.columns
            + (changes.values < 0)
        )
        keys, places = np.unique(keys, return_inverse=True)
        counts = np.bincount(keys // width, minlength=len(slots))
        first = self._filled
        self._filled += len(keys)
        if self._filled > len(self._slopes):
            self._columns = np.resize(self._columns, 2 * self._filled)
            self._slopes = np.resize(self._slopes, 2 * self._filled)
        self._columns[first : self._filled] = keys % width // 2
        self._slopes[first : self._filled] = group_sum(places, changes.values, len(keys))
        self._starts[slots] = first + np.cumsum(counts) - counts
        self._counts[slots] = counts

    def _factor(self, functions: Affine) -> Affine:
        """The changes of a Hessian's factors. In a large model, a long one becomes a column."""
        changes = self.of(functions)
        if not self.local.kinks or self.local.variables <= FEW_VARIABLES:
            return changes
        is_long = are_long(changes)
        long = np.flatnonzero(is_long)
        own = Affine.of(self.local.add_columns(len(long)))
        rows = self.local.add_rows(changes.take(long) - own, equal=True)
        self.local.factors.update(zip(rows.tolist(), own.columns.tolist(), strict=True))
        return changes.entries(~is_long[changes.rows]) + own.gathered(long, len(changes))
