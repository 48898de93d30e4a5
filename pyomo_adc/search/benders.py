"""Benders' cuts: every tangent that the run has seen of a term that is too large to write out."""

from __future__ import annotations

import numpy as np

from pyomo_adc.algorithm.run import Run
from pyomo_adc.convex.affine import Affine, Indices, Vector
from pyomo_adc.graph.family import Evaluator
from pyomo_adc.graph.protocols import Models, is_decomposed
from pyomo_adc.graph.sample import Sample
from pyomo_adc.graph.surrogate import Surrogate

NEW = 1e-9  # of a term's parts: a tangent that the others reach to within this adds nothing


class Tangents:
    """The tangents of one layer's terms, which stand in for its evaluator. They lie below a convex
    term and above a concave one, so a step on them is a relaxation."""

    def __init__(self) -> None:
        self._cuts = Affine.stack([])
        self._terms: Indices = np.empty(0, dtype=np.intp)
        self._seen: set[bytes] = set()

    def learn(self, values: Vector, sample: Sample) -> None:
        """Keep the tangent at `values` of each term whose value no earlier tangent gives there."""
        if values.tobytes() in self._seen:
            return
        self._seen.add(values.tobytes())
        tangents = sample.slopes + (sample.values - sample.slopes.along(values))
        errors = np.full(len(tangents), np.inf)
        np.minimum.at(errors, self._terms, np.abs(self._cuts(values) - sample.values[self._terms]))
        is_new = errors > NEW * tangents.magnitudes(np.abs(values))
        terms = np.flatnonzero(is_new & np.isfinite(tangents.constant))
        self._cuts = Affine.stack([self._cuts, tangents.take(terms)])
        self._terms = np.append(self._terms, terms)

    def __len__(self) -> int:
        return len(self._terms)

    def upper(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        self._write(model, which, bound, 1.0)

    def lower(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        self._write(model, which, bound, -1.0)

    def _write(self, model: Surrogate, which: Indices, bound: Affine, sign: float) -> None:
        """Write `sign * (tangent - bound) <= 0` for each tangent of the terms `which`."""
        kept = np.flatnonzero(np.isin(self._terms, which))
        bounds = bound.take(np.searchsorted(which, self._terms[kept]))
        body = (model.above(self._cuts.take(kept)) - bounds) * sign
        model.program.nonpositive(model.key(f"cut{sign}"), body, kept)


class BendersCuts:
    """The `Tangents` of each layer that has decomposed terms. Its length is their number of
    cuts."""

    def __init__(self, run: Run) -> None:
        self._graph = run.graph
        self._layers = {
            depth: Tangents()
            for depth, evaluator in enumerate(run.graph.evaluators)
            if is_decomposed(evaluator)
        }

    def __len__(self) -> int:
        return sum(map(len, self._layers.values()))

    def learn(self) -> None:
        """Add the tangents at the points that the graph remembers."""
        for depth, tangents in self._layers.items():
            for values, sample in reversed(self._graph.memories[depth]):
                tangents.learn(values, sample)

    @property
    def stand_ins(self) -> dict[Evaluator, Models]:
        """The cuts by evaluator, as a `Plan` takes them."""
        return {self._graph.evaluators[depth]: each for depth, each in self._layers.items()}
