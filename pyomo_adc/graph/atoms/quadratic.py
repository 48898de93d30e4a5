"""`v'Hv / 2` of some variables. With `H = P'P - N'N`, its models at the centre are

    upper(d) = tangent + |P d|^2 / 2        lower(d) = tangent - |N d|^2 / 2

The split is by eigenvalues, in the variables' own scales, so that neither side is needlessly steep.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Vector, group_max, group_sum
from pyomo_adc.convex.program import Kind
from pyomo_adc.graph.family import Context, Evaluator, Family, Sample
from pyomo_adc.graph.graph import AFFINE, CONCAVE, CONVEX, UNKNOWN
from pyomo_adc.graph.surrogate import Surrogate

FLAT = 1e-11  # an eigenvalue this small beside the largest is a rounding error


def root(matrix: Any, tolerance: float = 1e-9) -> Any:
    """`R` with `R'R = matrix` and no zero rows; None unless it is positive semidefinite."""
    diagonal = np.diagonal(matrix)
    used = diagonal > 0
    if (diagonal < 0).any() or matrix[~used].any():
        return None
    sizes, inside = np.sqrt(diagonal[used]), matrix[np.ix_(used, used)]
    if np.count_nonzero(inside) == len(sizes):
        return np.diag(np.sqrt(diagonal))[used]
    values, vectors = np.linalg.eigh(inside / np.outer(sizes, sizes))
    if values[0] < -tolerance * values[-1]:
        return None
    kept = values > FLAT * values[-1]
    factor = np.zeros((kept.sum(), len(matrix)))
    factor[:, used] = (vectors[:, kept] * np.sqrt(values[kept])).T * sizes
    return factor


def curvature(matrix: Any) -> int:
    if not matrix.any():
        return AFFINE
    if root(matrix) is not None:
        return CONVEX
    return UNKNOWN if root(-matrix) is None else CONCAVE


class Quadratic(Family, Evaluator):
    """An item is `(slots of v, H, its curvature)`."""

    noun = "quadratic form"

    def __init__(self, items: Sequence[Any], slots: Indices, names: Sequence[Any]) -> None:
        super().__init__(items, slots, names)
        self._inputs = np.concatenate([item[0] for item in items])
        self._owners = np.repeat(np.arange(len(items)), [len(item[0]) for item in items])
        self._gradient = Affine.stack([Affine.matrix(item[1], item[0]) for item in items])
        self._split_at = np.full(len(self._inputs), np.nan)

    def open(self, context: Context) -> Evaluator:
        opened = copy.copy(self)
        opened._split(context.scales)
        return opened

    def evaluate(self, point: Vector, gamma: Vector) -> Sample:
        gradient, count = self._gradient(point), len(self.slots)
        values = group_sum(self._owners, gradient * point[self._inputs] / 2, count)
        return Sample(values, Affine(self._owners, self._inputs, gradient, np.zeros(count)), gamma)

    def upper(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        self._bend(model, 0, which, bound - model.above(model.tangent(sample, which)))

    def lower(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        self._bend(model, 1, which, model.above(model.tangent(sample, which)) - bound)

    def gaps(self, centre: Sample, new: Sample, step: Vector) -> tuple[Vector, Vector]:
        up, down = (group_sum(o, f.along(step) ** 2, len(self.slots)) for f, o in self._factors)
        return down, up

    def spread(self, sample: Sample, reach: Vector) -> Vector:
        bend = self._gradient.largest(reach) * reach[self._inputs] / 2
        return sample.slopes.largest(reach) + group_max(self._owners, bend, len(self.slots))

    def ties(self, sample: Sample, upper: Indices, lower: Indices, reach: Vector) -> int:
        """A side that is cut off hides descent wherever the slope vanishes."""
        steep = np.abs(sample.slopes.values) > self._gradient.largest(reach)
        flat = group_sum(self._owners, ~steep * 1.0, len(self.slots)) > 0
        hidden = [
            np.intersect1d(upper, self._factors[1][1]),
            np.intersect1d(lower, self._factors[0][1]),
        ]
        return 2 * int(flat[np.union1d(*hidden)].sum())

    def _bend(self, model: Surrogate, side: int, which: Indices, room: Affine) -> None:
        self._split(model.reach)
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

    def _split(self, scales: Vector) -> None:
        """Split anew only when the scales' proportions have changed much."""
        ratios = scales[self._inputs] / self._split_at
        if ratios.max() <= 4 * ratios.min():
            return
        self._split_at = scales[self._inputs]
        pairs = [_factors(matrix, scales[slots], bits) for slots, matrix, bits in self.items]
        self._factors = []
        for side in (0, 1):
            parts = [Affine.matrix(p[side], i[0]) for p, i in zip(pairs, self.items, strict=True)]
            owners = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
            self._factors.append((Affine.stack(parts) * 0.5**0.5, owners))


def _factors(matrix: Any, scales: Vector, bits: int) -> tuple[Any, Any]:
    if bits != UNKNOWN:
        return (root(matrix), matrix[:0]) if bits == CONVEX else (matrix[:0], root(-matrix))
    values, vectors = np.linalg.eigh(matrix * np.outer(scales, scales))
    factor, tiny = (vectors * np.sqrt(np.abs(values))).T / scales, FLAT * np.abs(values).max()
    return factor[values > tiny], factor[values < -tiny]
