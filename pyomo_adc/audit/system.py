"""A problem's local model as matrices: `min c'd + d'Hd / 2` subject to `J d + residuals <= 0`."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector, group_sum, padded
from pyomo_adc.convex.nonnegative import DENSE_ENTRIES, Matrix, matrix_of, row_maxima, scaled
from pyomo_adc.graph.composition import expand
from pyomo_adc.graph.evaluation import Evaluation
from pyomo_adc.graph.local import Bends, LocalModel
from pyomo_adc.graph.problem import Problem

#: Sizes pass from columns through rows to other columns at most this often.
SWEEPS = 8
#: The Hessian's factors are multiplied as dense matrices up to this many entries.
DENSE_FACTORS = 1_000_000
#: Larger factors are dense too if they have at most this many cells for each nonzero.
CELLS_PER_ENTRY = 4
#: A slope below this share of its parts counts as zero. Such noise would buy any multiplier.
CANCELLED = 1e-12


@dataclass(frozen=True)
class Placed:
    """Where some of a problem's rows, or bounds, are among the local model's rows."""

    which: Indices
    rows: Indices


class Site:
    """The local model of a problem at a point, as rows are added to it."""

    def __init__(
        self,
        problem: Problem,
        point: Evaluation,
        blur: Vector,
        neighbourhood: Vector | None = None,
        idle: Mask | None = None,
    ) -> None:
        self.problem = problem
        self.point = point
        self.local = LocalModel(len(point.x), watch=point.source.watch)
        self.expansion = expand(point, self.local, blur, neighbourhood=neighbourhood, idle=idle)
        self.kink_rows = self.local.height
        self._blur = blur

    def add(self, rows: Affine, wanted: Mask, equal: Mask | None = None) -> Placed:
        """Add the `wanted` ones of some functions of slots, as at most zero."""
        which = np.flatnonzero(wanted)
        part = rows.take(which)
        body = self.expansion.of(part) + part(self.point.values)
        return Placed(which, self.local.add_rows(body, equal=equal is not None and equal[which]))

    def is_active(self, rows: Affine) -> Mask:
        """Whether each function `<= 0` of slots is violated, or within its blur of zero."""
        return rows(self.point.values) >= -self.expansion.blur_of(rows)

    def add_bounds(self, everywhere: bool = False) -> Placed:
        """Add the active bounds, or all. They are numbered with the lower ones first."""
        x = self.point.x
        gaps = np.concatenate([self.problem.lower - x, x - self.problem.upper])
        which = np.flatnonzero(gaps > -np.inf if everywhere else gaps >= -np.tile(self._blur, 2))
        body = Affine.of(which % max(len(x), 1), np.where(which < len(x), -1.0, 1.0), gaps[which])
        return Placed(which, self.local.add_rows(body))


class System:
    """`min c'd + d'Hd / 2` subject to `J d + residuals <= 0`, with `cost` for `c` and `jacobian`
    for `J`. Its columns are the local model's without the probes, and the variables come first."""

    def __init__(self, local: LocalModel, cost: Affine) -> None:
        self.local = local
        self.rows = rows = local.rows
        is_real = np.ones(local.width, dtype=bool)
        for probes in local.probes:
            is_real[probes] = False
        self.columns = np.flatnonzero(is_real)
        self._is_real = is_real
        self._places = np.cumsum(is_real) - 1
        self.width = len(self.columns)
        #: The rows that define the Hessian's long factors, and the column of each.
        self.factor_rows = np.fromiter(local.factors, np.intp)
        self.factor_columns = self._places[np.fromiter(local.factors.values(), np.intp)]
        self.dense = self.width * max(local.height, self.width) <= DENSE_ENTRIES
        self.objective = cost
        own = self._real(cost)
        self.cost = group_sum(own.columns, own.values, self.width)
        self.gross_cost = group_sum(own.columns, np.abs(own.values), self.width)
        body = self._real(rows.body)
        self.residuals = body.constant
        jacobian = matrix_of(body, self.width, self.dense)
        gross = matrix_of(body.magnitudes, self.width, self.dense)
        is_signal = abs(jacobian) > CANCELLED * gross
        self.jacobian = jacobian * is_signal
        self.sizes = abs(self.jacobian)
        #: The sizes of the parts that add up to each entry.
        self.gross = gross * is_signal

    def prices(self, multipliers: Vector) -> Vector:
        """The Lagrangian's derivative by every column of the local model."""
        width = self.local.width
        from_rows = self.rows.body.transposed(multipliers, width)
        return self.objective.transposed(np.ones(1), width) + from_rows

    def hessian(self, multipliers: Vector) -> Matrix:
        """The Hessian `H` of the Lagrangian at these multipliers. It is dense if the system is, or
        if its factors are."""
        shape = self.width, self.width
        if not self.local.bends:
            return np.zeros(shape) if self.dense else sparse.csr_array(shape)
        left, right = self._factors
        product = left.T @ scaled(right, self._weights(multipliers) / 2, np.ones(self.width))
        product = product + product.T
        if sparse.issparse(product):
            return product.toarray() if self.dense else sparse.csr_array(product)
        return product

    def leaves_validity(self, step: Vector, multipliers: Vector, share: float) -> bool:
        """Whether the step goes past `share` of the range in which some second derivative holds."""
        if not self.local.bends:
            return False
        beyond = np.abs(self._factors[0] @ step) > share * self._bends.validity
        return bool((beyond & (self._weights(multipliers) != 0)).any())

    def widened(self, direction: Vector) -> Vector:
        """The same direction over all columns of the local model, with zeros at the probes."""
        full = np.zeros(self.local.width)
        full[self.columns] = direction
        return full

    def carried(self, lengths: Vector, rows: Mask) -> Vector:
        """`lengths`, with each zero replaced by the length at which its column would weigh as much
        as the other columns do in one of `rows`."""
        for _ in range(SWEEPS):
            if lengths.all():
                break
            sizes = row_maxima(self.gross, lengths) * rows
            shares = row_maxima(self.gross.T, np.where(sizes > 0, 1 / sizes, 0.0))
            found = (lengths == 0) & (shares > 0)
            if not found.any():
                break
            lengths = np.where(found, 1 / shares, lengths)
        return lengths

    def completed(self, lengths: Vector) -> Vector:
        """Positive lengths for all columns, from those of the first ones. They guide the search
        for multipliers, and no test depends on them."""
        every = np.ones(len(self.residuals), dtype=bool)
        lengths = self.carried(padded(lengths, self.width), every)
        if not lengths.all():
            unit = (self.gross_cost * lengths).max() or 1.0
            costed = (lengths == 0) & (self.gross_cost > 0)
            lengths = self.carried(np.where(costed, unit / self.gross_cost, lengths), every)
        return np.where((lengths > 0) & np.isfinite(lengths), lengths, 1.0)

    def _real(self, functions: Affine) -> Affine:
        """The functions without their entries at probes, in this system's column numbers."""
        if self.local.probes:
            functions = functions.entries(self._is_real[functions.columns])
            return functions.renumbered(self._places)
        return functions

    def _weights(self, multipliers: Vector) -> Vector:
        """Each second derivative's weight in the Lagrangian: its own times its probe's price."""
        return self._bends.weights * self.prices(multipliers)[self._bends.owners]

    @cached_property
    def _bends(self) -> Bends:
        """All second derivatives of the local model, as one block."""
        owners, left, right, weights, validity = zip(*self.local.bends, strict=True)
        return Bends(
            np.concatenate(owners),
            Affine.stack(left),
            Affine.stack(right),
            np.concatenate(weights),
            np.concatenate(validity),
        )

    @cached_property
    def _factors(self) -> tuple[Matrix, Matrix]:
        """The matrices `L` and `R` for which `H` is the symmetric part of `L' diag(weights) R`."""
        bends = self._bends
        cells = len(bends.weights) * self.width
        dense = cells <= max(DENSE_FACTORS * self.dense, CELLS_PER_ENTRY * len(bends.right.values))
        left = matrix_of(self._real(bends.left), self.width, dense)
        right = matrix_of(self._real(bends.right), self.width, dense)
        return left, right

    def with_column(self, entries: Vector, cost: float) -> System:
        """The same rows without residuals, and one more column with these `entries` and this
        `cost`. It changes the local model in place."""
        local = self.local
        column = local.add_columns(1)
        body = self.rows.body + Affine.of(column.repeat(len(entries)), entries)
        local.replace_rows(body.linear_part)
        return System(local, self.objective + Affine.of(column, cost))
