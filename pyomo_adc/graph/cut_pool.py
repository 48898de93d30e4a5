"""The tangents of one layer's terms at earlier points."""

from __future__ import annotations

import numpy as np

from pyomo_adc.convex.affine import NO_INDICES, Affine, Indices, Mask, Vector
from pyomo_adc.graph.sample import Sample
from pyomo_adc.graph.surrogate import Surrogate

NEW = 1e-9  # of a term's parts: a tangent that the others reach to within this adds nothing


class CutPool:
    """Its cuts lie below a convex term and above a concave one. So where the pool stands in for the
    evaluator of such terms, a step is a relaxation."""

    def __init__(self) -> None:
        self.cuts = Affine.stack([])  # as functions of slots
        self.terms = NO_INDICES  # by cut, as is the next
        self.origins = NO_INDICES  # its place in `points`
        self.points: list[Vector] = []  # the variables at which cuts were taken
        self._dropped = 0  # so that each cut keeps its label, and a solver its basis
        self._seen: set[bytes] = set()

    def __len__(self) -> int:
        return len(self.terms)

    def add(self, x: Vector, terms: Indices, cuts: Affine) -> None:
        """Keep a cut for each of the `terms`."""
        if len(terms):
            self.cuts = Affine.stack([self.cuts, cuts])
            self.terms = np.append(self.terms, terms)
            self.origins = np.append(self.origins, np.full(len(terms), len(self.points)))
            self.points.append(x)

    def learn(self, x: Vector, values: Vector, sample: Sample) -> None:
        """Keep the tangent of each term whose value no cut gives, where the slots have `values`."""
        if x.tobytes() in self._seen:
            return
        self._seen.add(x.tobytes())
        tangents = sample.slopes + (sample.values - sample.slopes.along(values))
        errors = np.full(len(tangents), np.inf)
        np.minimum.at(errors, self.terms, np.abs(self.cuts(values) - sample.values[self.terms]))
        is_new = errors > NEW * tangents.magnitudes(np.abs(values))
        terms = np.flatnonzero(is_new & np.isfinite(tangents.constant))
        self.add(x, terms, tangents.take(terms))

    def keep_last(self, count: int) -> None:
        """Drop all cuts but those of the last `count` points."""
        first = max(len(self.points) - count, 0)
        kept = np.flatnonzero(self.origins >= first)
        self._dropped += len(self) - len(kept)
        self.cuts = self.cuts.take(kept)
        self.terms = self.terms[kept]
        self.origins = self.origins[kept] - first
        del self.points[:first]

    def upper(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        self.write(model, which, bound, 1.0)

    def lower(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        self.write(model, which, bound, -1.0)

    def write(
        self,
        model: Surrogate,
        which: Indices,
        bound: Affine,
        sign: float,
        usable: Mask | bool = True,
        shifts: Vector | float = 0.0,
    ) -> None:
        """Write `sign * (cut - bound) + shift <= 0` for each usable cut of the terms `which`."""
        kept = np.flatnonzero(usable & np.isin(self.terms, which))
        bounds = bound.take(np.searchsorted(which, self.terms[kept]))
        body = (model.above((self.cuts + sign * shifts).take(kept)) - bounds) * sign
        model.program.nonpositive(model.key(f"pool{sign}"), body, self._dropped + kept)
