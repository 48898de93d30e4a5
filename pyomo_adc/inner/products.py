"""A sum of products of affine forms of `v = (u, y)`, as the matrices of a stack's cost.

    sum_k w_k (a_k'v + alpha_k)(b_k'v + beta_k) = value + gradient'(v - v0) + (v - v0)'H(v - v0) / 2

The reference `v0` makes the factors as small as it can. Expanding about zero instead would give
`(y - 1e6)**2` parts of 1e12, which cancel. Large matrices stay sparse.
"""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lstsq
from scipy.sparse.linalg import lsmr

from pyomo_adc.convex.affine import Affine, Mask, Vector, group_sum
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.convex.factors import root
from pyomo_adc.convex.nonnegative import matrix_of
from pyomo_adc.inner.accuracy import ROUNDING, cleaned
from pyomo_adc.inner.matrices import DENSE_ENTRIES, Matrix, stored
from pyomo_adc.inner.roots import compressed

WEAK = 1e-5  # a direction that moves the factors less than this would put the reference far away

#: A stack's `R` and `C`, and the part of `H` by the inputs alone.
SecondOrder = tuple[Matrix, Matrix, Matrix]


class Products:
    """`sum_k weights_k left_k(v) right_k(v)`, where `v` has `width` entries and the first `inputs`
    of them are `u`. `squares` marks the products whose factors differ only by a constant."""

    def __init__(
        self, weights: Vector, left: Affine, right: Affine, squares: Mask, inputs: int, width: int
    ) -> None:
        self._weights = weights
        self._factors = left, right
        self._squares = squares
        self._inputs = inputs
        self._width = width
        self._dense = max(width - inputs, inputs) ** 2 <= DENSE_ENTRIES

    @property
    def key(self) -> Hashable:
        """It is equal for sums that differ only in their factors' constants, and so share `H`."""
        arrays = [array for f in self._factors for array in (f.rows, f.columns, f.values)]
        return self._inputs, self._width, *[array.tobytes() for array in (self._weights, *arrays)]

    @cached_property
    def _matrices(self) -> list[Matrix]:
        return [matrix_of(each, self._width, self._dense) for each in self._factors]

    def reference(self, lower: Vector, upper: Vector) -> Vector:
        """`v0`: the least-squares zero of the weighted factors, clipped to these bounds."""
        point = np.minimum(np.maximum(lower, 0.0), upper)
        weights = np.sqrt(np.abs(self._weights))
        factors = Affine.stack([each * weights for each in self._factors])
        if not factors(point).any():
            return point
        movable = factors.entries((lower < upper)[factors.columns])
        norms = positive(np.sqrt(group_sum(movable.columns, movable.values**2, self._width)))
        matrix = matrix_of(movable, self._width, self._dense) * (1 / norms)
        if self._dense:
            step = lstsq(matrix, -factors(point), WEAK, lapack_driver="gelsy")[0]
        else:
            step = lsmr(matrix, -factors(point), atol=ROUNDING, btol=ROUNDING, conlim=1 / WEAK)[0]
        return np.minimum(np.maximum(point + step / norms, lower), upper)

    def at(self, point: Vector) -> tuple[float, Vector]:
        """The sum's value at `point`, and its gradient, both from the factors."""
        left, right = self._factors
        first = left(point)
        second = right(point)
        gradient = left.transposed(self._weights * second, self._width)
        gradient += right.transposed(self._weights * first, self._width)
        return float(self._weights @ (first * second)), gradient

    def second_order(self) -> SecondOrder | None:
        """The parts of `H`; None if that by the variables is not semidefinite."""
        R = self._root()
        if R is None:
            return None
        inputs, own = slice(self._inputs), slice(self._inputs, None)
        return stored(R), stored(self._hessian(own, inputs)), self._hessian(inputs, inputs)

    def _root(self) -> Matrix | None:
        """`R`, where `R'R` is the part of `H` by the variables; None if it is not semidefinite.

        A sum of squares is its own root.
        """
        own = slice(self._inputs, None)
        left, right = (
            group_sum(each.rows, np.abs(each.values) * (each.columns >= self._inputs), len(each))
            for each in self._factors
        )
        curved = np.flatnonzero(left * right * self._weights)
        if not (self._squares[curved] & (self._weights[curved] > 0)).all():
            return root(self._hessian(own, own))
        factor = self._matrices[0][curved][:, own] * np.sqrt(2 * self._weights[curved])[:, None]
        return compressed(factor) if self._dense else sparse.csr_array(factor)

    def _hessian(self, rows: slice, columns: slice) -> Matrix:
        """A submatrix of `H = sum_k w_k (a_k b_k' + b_k a_k')`, without the entries that cancel."""
        left, right = self._matrices
        left = left * self._weights[:, None]
        left = left if self._dense else sparse.csr_array(left)
        pairs = (left[:, rows], right[:, columns]), (right[:, rows], left[:, columns])
        total = sum(first.T @ second for first, second in pairs)
        parts = sum(abs(first).T @ abs(second) for first, second in pairs)
        return cleaned(total, parts)
