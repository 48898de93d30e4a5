"""A sum of products of affine forms, `sum_k w_k l_k(v) r_k(v)`.

Values and slopes come from the factors as written, since expanding them loses digits. With the
Hessian `H = P'P - N'N`, the models at the centre are

    upper(d) = tangent + |P d|^2 / 2        lower(d) = tangent - |N d|^2 / 2

A semidefinite Hessian is factored by Cholesky's method. Any other is split by eigenvalues, in the
step's own radii, so that neither side is needlessly steep. A large form has a sparse one, which is
split entry by entry. Its long factors are coordinates of their own, so that they fill nothing in.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector, group_max, group_sum
from pyomo_adc.convex.elimination import eigenpairs
from pyomo_adc.convex.factors import root, sparse_split
from pyomo_adc.convex.program import Kind
from pyomo_adc.graph.curvature import AFFINE, CONCAVE, CONVEX, UNKNOWN
from pyomo_adc.graph.expansion import Expansion
from pyomo_adc.graph.family import Context, Evaluator, Family
from pyomo_adc.graph.local import Bends
from pyomo_adc.graph.protocols import Curved, Expandable, Saturating
from pyomo_adc.graph.sample import Sample
from pyomo_adc.graph.surrogate import LOWER, UPPER, Surrogate

RESPLIT = 4.0  # the factor by which the radii's proportions change before the split does

Matrix: TypeAlias = Vector | sparse.sparray


def curvature(matrix: Matrix) -> int:
    """The curvature of `v' matrix v`."""
    if not abs(matrix).sum():
        return AFFINE
    if root(matrix) is not None:
        return CONVEX
    return UNKNOWN if root(-matrix) is None else CONCAVE


class Products(NamedTuple):
    """One quadratic form, `sum_k left_k * right_k`, with its Hessian."""

    left: Affine  # each times its weight
    right: Affine
    inputs: Indices  # ascending
    hessian: Matrix  # by the coordinates
    curvature: int
    long: Affine | None = None  # linear functions of slots

    @property
    def coordinates(self) -> Affine:
        """The inputs, and then the long factors."""
        inputs = Affine.of(self.inputs)
        return inputs if self.long is None else Affine.stack([inputs, self.long])

    def by_slots(self, matrix: Matrix) -> Affine:
        """`matrix @ coordinates`."""
        if isinstance(matrix, np.ndarray):
            return Affine.matrix(matrix, self.inputs)
        return self.coordinates.through(matrix)


class Quadratic(Family, Evaluator, Expandable, Curved, Saturating):
    """A layer of quadratic forms, each given as `Products`."""

    noun = "quadratic form"
    smooth = True

    def __init__(self, items: Sequence[Products], slots: Indices, names: Sequence[object]) -> None:
        super().__init__(items, slots, names)
        terms = np.arange(len(items))
        self._left = Affine.stack([item.left for item in items])
        self._right = Affine.stack([item.right for item in items])
        self._product_owners = np.repeat(terms, [len(item.left) for item in items])
        self._inputs = np.concatenate([item.inputs for item in items])
        self._owners = np.repeat(terms, [len(item.inputs) for item in items])
        self._hessian = Affine.stack([item.by_slots(item.hessian) for item in items])
        self._coordinates = Affine.stack([item.coordinates for item in items])
        self._coordinate_owners = np.repeat(terms, [item.hessian.shape[0] for item in items])
        # For each entry of the factors, find the place of its (term, slot) among the inputs.
        base = np.int64(self._inputs.max()) + 1
        keys = self._owners.astype(np.int64) * base + self._inputs
        factors = self._left + self._right
        wanted = self._product_owners[factors.rows].astype(np.int64) * base + factors.columns
        self._places = np.searchsorted(keys, wanted)
        self._split_at = np.full(len(self._inputs), np.nan)  # the radii at the last split

    def open(self, context: Context) -> Evaluator:
        """Each run gets a copy, since the split of the Hessian follows that run's radii."""
        return copy.copy(self)

    def evaluate(self, point: Vector, gamma: Vector) -> Sample:
        """The values and the gradients, from the factors as they were written."""
        left = self._left(point)
        right = self._right(point)
        count = len(self.slots)
        gradient = group_sum(self._places, self._slope_parts(left, right), len(self._inputs))
        slopes = Affine(self._owners, self._inputs, gradient, np.zeros(count))
        return Sample(group_sum(self._product_owners, left * right, count), slopes, gamma)

    def unsaturated(self, point: Vector) -> Sample:
        return self.evaluate(point, np.zeros(len(self.slots)))

    def upper(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        """`tangent + |P d|^2 / 2 <= bound`."""
        self._bend(model, UPPER, which, bound - model.above(model.tangent(sample, which)))

    def lower(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        """`bound <= tangent - |N d|^2 / 2`."""
        self._bend(model, LOWER, which, model.above(model.tangent(sample, which)) - bound)

    def gaps(self, centre: Sample, new: Sample, step: Vector) -> tuple[Vector, Vector]:
        """The upper model errs by `|N d|^2 / 2`, and the lower one by `|P d|^2 / 2`."""
        if np.isnan(self._split_at).any():  # no subproblem has needed its models yet
            self._split(np.ones(len(step)))
        rising, falling = (
            group_sum(owners, factor.along(step) ** 2, len(self.slots))
            for factor, owners in self._factors
        )
        return falling, rising

    def smoothness(self, centre: Sample, new: Sample, lengths: Vector) -> Vector:
        """The change of the gradient, on each side that leaves some curvature out."""
        turn = (new.slopes.values - centre.slopes.values) * lengths[self._inputs]
        turns = np.sqrt(group_sum(self._owners, turn**2, len(self.slots)))
        bits = np.array([item.curvature for item in self.items])
        return np.array([turns * (bits != CONVEX), turns * (bits != CONCAVE)])

    def change(self, sample: Sample, radius: Vector) -> Vector:
        """The largest change of one linear part, plus that of one quadratic part."""
        bend = self._hessian.largest(radius) * self._coordinates.largest(radius) / 2
        bends = group_max(self._coordinate_owners, bend, len(self.slots))
        return sample.slopes.largest(radius) + bends

    def smooth_within(self, sample: Sample, radius: Vector) -> Mask:
        return np.ones(len(self.slots), dtype=bool)

    def expand(self, expansion: Expansion, sample: Sample) -> Affine:
        """The slopes keep the sizes of the parts that cancelled, which set their rounding error."""
        size = len(self._inputs)
        parts = self._slope_parts(self._left(expansion.values), self._right(expansion.values))
        cancelled = group_sum(self._places, np.abs(parts), size) - np.abs(sample.slopes.values)
        slopes = sample.slopes.with_cancelled(cancelled / 2)
        ones = np.ones(len(self._hessian))
        bends = Bends(
            self._coordinate_owners, self._coordinates, self._hessian, ones, np.inf * ones
        )
        return expansion.of(slopes) + expansion.bent(len(self.slots), bends)

    def hessian(self, weights: Vector) -> sparse.csr_array:
        """The Hessian by slots of `weights @ slots`, as far as it comes from these nodes."""
        size = len(weights)
        left = self._left * weights[self.slots][self._product_owners]
        half = left.to_sparse(size).T @ self._right.to_sparse(size)
        return sparse.csr_array(half + half.T)

    def couples_alike(self, marks: Mask) -> bool:
        """Whether some product is of two marked slots, or of two that are not marked."""
        entries = self.hessian(np.ones(len(marks))).tocoo()
        return bool((marks[entries.row] == marks[entries.col])[entries.data != 0].any())

    def _slope_parts(self, left: Vector, right: Vector) -> Vector:
        """The product rule, entry by entry of the factors."""
        by_left = self._left.values * right[self._left.rows]
        return np.concatenate([by_left, self._right.values * left[self._right.rows]])

    def _bend(self, model: Surrogate, side: int, which: Indices, room: Affine) -> None:
        """Add rows that say `|P d|^2 / 2 <= room`, or the same with `N` for the lower side."""
        self._split(model.radius)
        factor, owners = self._factors[side]
        bent = np.isin(which, owners)
        flat = np.flatnonzero(~bent)
        model.program.nonpositive(model.key(f"flat{side}"), -room.take(flat), which[flat])
        kept = np.flatnonzero(np.isin(owners, which))
        steps = factor.take(kept)
        model.program.convex(
            model.key(f"bent{side}"),
            Kind.SQUARES,
            model.above(steps - steps.along(model.centre)),
            room.take(np.flatnonzero(bent)),
            np.searchsorted(which[bent], owners[kept]),
            which[bent],
        )

    def _split(self, radius: Vector) -> None:
        """Split each Hessian anew, if the radii's proportions have changed by over `RESPLIT`."""
        ratios = radius[self._inputs] / self._split_at
        if ratios.max() <= RESPLIT * ratios.min():
            return
        self._split_at = radius[self._inputs]
        pairs = [_factors(item, radius) for item in self.items]
        self._factors = []
        for side in (UPPER, LOWER):
            parts = [pair[side] for pair in pairs]
            owners = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
            self._factors.append((Affine.stack(parts) * 0.5**0.5, owners))


def _factors(item: Products, radius: Vector) -> tuple[Affine, Affine]:
    """`P` and `N` with `Hessian = P'P - N'N`, as functions of slots."""
    matrix = item.hessian
    if item.curvature == CONVEX:
        rising = root(matrix)
        falling = matrix[:0]
    elif item.curvature == CONCAVE:
        rising = matrix[:0]
        falling = root(-matrix)
    elif sparse.issparse(matrix):
        rising, falling = sparse_split(matrix, item.coordinates.largest(radius))
    else:
        rising, falling = _eigen_split(matrix, radius[item.inputs])
    assert rising is not None
    assert falling is not None
    return item.by_slots(rising), item.by_slots(falling)


def _eigen_split(matrix: Vector, radius: Vector) -> tuple[Vector, Vector]:
    """`P` and `N` from the eigenvalues of the matrix, with each variable in units of its radius."""
    values, vectors = eigenpairs(matrix * np.outer(radius, radius))
    factor = (vectors * np.sqrt(np.abs(values))).T / radius
    # The radii may differ by many orders, so only what the eigenvalues cannot resolve is flat.
    tiny = np.finfo(float).eps * np.abs(values).max()
    return factor[values > tiny], factor[values < -tiny]
