"""The cheap models of trial steps: a term's tangent, and earlier tangents as cuts at its kinks."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_adc.algorithm.units import Units
from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector
from pyomo_adc.graph.evaluation import Evaluation
from pyomo_adc.graph.family import Evaluator, Sample
from pyomo_adc.graph.graph import CONCAVE, CONVEX
from pyomo_adc.graph.surrogate import Surrogate

DOWNSHIFT = 0.02  # times the squared distance: the least error of a cut that is not proved valid


@dataclass
class Taken:
    """The tangents of some terms of one layer, at `x`."""

    serial: int
    x: Vector
    terms: Indices
    tangents: Affine


class Cuts:
    """Stands in for one layer's evaluator when a subproblem is built."""

    def __init__(self, evaluator: Evaluator, slots: Indices, depth: int) -> None:
        self._evaluator, self._slots, self._depth = evaluator, slots, depth
        self._taken: list[Taken] = []
        self._serial = 0

    def add(self, point: Evaluation, other: Evaluation, influence: Vector) -> None:
        """Keep the tangents at `point` of the terms that it mispredicts most at `other`."""
        if self._evaluator.linearised is None:
            return
        sample = point.samples[self._depth]
        change = other.values - point.values
        errors = np.abs(change[self._slots] - sample.slopes.along(change)) * influence[self._slots]
        errors = errors * self._evaluator.linearised
        terms = np.flatnonzero((errors > 0) & (errors >= 0.1 * errors.max()))
        terms = terms[np.argsort(-errors[terms])[:20]]
        if len(terms):
            slopes = sample.slopes.take(terms)
            tangents = slopes + (sample.values[terms] - slopes.along(point.values))
            self._serial += 1
            self._taken.append(Taken(self._serial, point.x, terms, tangents))
            del self._taken[: -min(3 * len(point.x) + 10, 150)]

    def clear(self) -> None:
        self._taken = []

    def models(self, units: Units, radius: float | None) -> Any:
        """For a trial step; or, with a `radius`, for a true one. That takes cuts only for
        decomposed terms, and only those that are proved valid or were taken within the radius."""
        self._units, self._radius = units, radius
        self._replaced: Mask | None = (
            self._evaluator.linearised if radius is None else self._evaluator.decomposed
        )
        return self if self._replaced is not None and self._replaced.any() else self._evaluator

    def upper(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        self._write(model, sample, which, bound, 1.0)

    def lower(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        self._write(model, sample, which, bound, -1.0)

    def _write(
        self, model: Surrogate, sample: Sample, which: Indices, bound: Affine, sign: float
    ) -> None:
        assert self._replaced is not None
        replaced = self._replaced[which]
        if not replaced.all():
            own = self._evaluator.upper if sign > 0 else self._evaluator.lower
            own(model, sample, which[~replaced], Affine.of(bound.columns[~replaced]))
            which, bound = which[replaced], Affine.of(bound.columns[replaced])
        body = (model.above(model.tangent(sample, which)) - bound) * sign
        model.program.nonpositive(model.key(f"tangent{sign}"), body, which)
        if self._taken:
            self._write_cuts(model, sample, which, bound, sign)

    def _write_cuts(
        self, model: Surrogate, sample: Sample, which: Indices, bound: Affine, sign: float
    ) -> None:
        centre, taken = model.evaluation, self._taken
        sizes = [len(each.terms) for each in taken]
        terms, cuts = (
            np.concatenate([t.terms for t in taken]),
            Affine.stack([t.tangents for t in taken]),
        )
        distances = np.repeat([self._units.length(t.x - centre.x) for t in taken], sizes)
        ids = np.repeat([t.serial for t in taken], sizes) * len(self._slots) + terms
        errors = sign * (sample.values[terms] - cuts(model.centre))
        valid = centre.graph.curvature[self._slots[terms]] == (CONVEX if sign > 0 else CONCAVE)
        # A cut helps where the term's slope grows from the cut's point to the centre.
        steps = np.array([centre.x - t.x for t in taken])
        place = np.searchsorted(centre.graph.variables, cuts.columns)
        origin = np.repeat(np.arange(len(taken)), sizes)
        along = np.bincount(cuts.rows, cuts.values * steps[origin[cuts.rows], place], len(terms))
        own = sample.slopes.take(terms)
        place = np.searchsorted(centre.graph.variables, own.columns)
        along -= np.bincount(own.rows, own.values * steps[origin[own.rows], place], len(terms))
        usable = valid | (sign * along <= 0)
        if self._radius is not None:
            usable &= valid | (distances <= self._radius)
        kept = np.flatnonzero(usable & np.isin(terms, which))
        unit = sample.slopes.largest(centre.graph.by_slot(self._units.lengths))[terms]
        wanted = np.maximum(np.abs(errors), ~valid * DOWNSHIFT * unit * distances**2)
        body = model.above(cuts.take(kept)) - Affine.of(
            bound.columns[np.searchsorted(which, terms[kept])]
        )
        model.program.nonpositive(
            model.key(f"cut{sign}"), body * sign + (errors - wanted)[kept], ids[kept] % 2**31
        )


def true_models(point: Evaluation, units: Units) -> list[Any]:
    """The models of a true step before any cut is known."""
    return [
        Cuts(each, slots, at).models(units, 0.0)
        for at, (slots, each, _) in enumerate(point.layers())
    ]
