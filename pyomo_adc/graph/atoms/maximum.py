"""`max(a_1, ..., a_m)`. With it come `minimum`, `abs` and the 1- and infinity-norms."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Vector, group_max, group_sum
from pyomo_adc.graph.atoms.atom import Atom, AtomSample, Interval
from pyomo_adc.graph.surrogate import Surrogate

TIE = 1e-7  # arguments this close, relative to their size, count as equal


class Maximum(Atom):
    noun = "maximum or abs"

    @staticmethod
    def image(arguments: Sequence[Interval], parameter: Any) -> Interval:
        return max(low for low, _ in arguments), max(high for _, high in arguments)

    def prepare(self, scales: Vector) -> None:
        self._starts = np.searchsorted(self.owners, np.arange(len(self.slots)))
        sizes = self.arguments.largest(np.minimum(scales, 1.0))
        self._tie = TIE * np.maximum.reduceat(sizes, self._starts)[self.owners]

    def function(self, arguments: Vector) -> Vector:
        return np.maximum.reduceat(arguments, self._starts)

    def linearise(self, arguments: Vector, values: Vector) -> tuple[Vector, Vector]:
        # Tied arguments share the slope, so that their order does not decide the path.
        shortfall = np.fmin(arguments - values[self.owners], 0.0)
        tied = (shortfall >= -self._tie).astype(float)
        shares = tied / np.add.reduceat(tied, self._starts)[self.owners]
        return shares, np.add.reduceat(np.where(tied, shortfall, 0.0) * shares, self._starts)

    def cone(
        self, model: Surrogate, arguments: Affine, owners: Indices, bound: Affine, ids: Indices
    ) -> None:
        bounds = Affine.of(bound.columns[owners])
        model.program.nonpositive(model.key("maximum"), arguments - bounds, ids)

    def tied(self, sample: AtomSample, reach: Vector) -> Vector:
        count = len(self.slots)
        floor = sample.values - group_max(self.owners, reach, count)
        near = group_sum(self.owners, (sample.arguments >= floor[self.owners]) * 1.0, count)
        return np.where(near > 1, near, 0.0)
