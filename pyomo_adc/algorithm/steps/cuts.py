"""The cheap models of trial steps: a term's tangent, and earlier tangents as cuts at its kinks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector, group_sum
from pyomo_adc.graph.curvature import CONCAVE, CONVEX
from pyomo_adc.graph.evaluation import FEWEST_SAMPLES, MOST_SAMPLES, Evaluation, memory_length
from pyomo_adc.graph.family import Evaluator
from pyomo_adc.graph.protocols import Linearised, Models
from pyomo_adc.graph.sample import Sample
from pyomo_adc.graph.surrogate import Surrogate

DOWNSHIFT = 0.02  # times the squared distance: the least error of a cut that is not proved valid
MISPREDICTED = 0.1  # of the worst term's error: a term that errs less gets no cut


@dataclass
class Taken:
    """The tangents of some terms of one layer, at `x`."""

    x: Vector
    terms: Indices
    tangents: Affine
    ids: Indices  # label the cuts, so that a solver can keep its basis


class Bundles:
    """The cuts of each layer whose terms may be linearised."""

    def __init__(self, point: Evaluation) -> None:
        self._layers = {
            evaluator: depth
            for depth, evaluator in enumerate(point.source.evaluators)
            if isinstance(evaluator, Linearised) and evaluator.linearised.any()
        }
        self._taken: dict[Evaluator, list[Taken]] = {evaluator: [] for evaluator in self._layers}
        self._graph = point.graph
        self._count = 0
        layers = [point.graph.layers[depth] for depth in self._layers.values()]
        #: Whether all are groups of a convex sum, whose cuts hold everywhere.
        self.are_valid = bool(layers) and all(
            len(layer.slots) <= MOST_SAMPLES
            and (point.graph.curvature[layer.slots] == CONVEX).all()
            for layer in layers
        )

    def __bool__(self) -> bool:
        """Whether any term is linearised."""
        return bool(self._layers)

    def add(self, point: Evaluation, other: Evaluation, influence: Vector) -> float:
        """Keep the tangents at `point` of the terms whose tangents there and at `other` mispredict
        each other's values most. Errors are weighted by each slot's `influence`.

        Returns the error at `other` of the tangents at `point`. It is zero where `other` lies on a
        kink of the piece that `point` is on.
        """
        change = other.values - point.values
        missed = 0.0
        for evaluator, depth in self._layers.items():
            slots = self._graph.layers[depth].slots
            sample = point.samples[depth]
            own, others = (
                np.abs(change[slots] - each.slopes.along(change))
                * (influence[slots] * evaluator.linearised)
                for each in (sample, other.samples[depth])
            )
            missed += own.sum()
            errors = np.maximum(own, others)
            if self.are_valid:
                terms = np.flatnonzero(errors > 0)
            else:
                terms = np.flatnonzero((errors > 0) & (errors >= MISPREDICTED * errors.max()))
                terms = terms[np.argsort(-errors[terms])[:FEWEST_SAMPLES]]
            if len(terms):
                slopes = sample.slopes.take(terms)
                tangents = slopes + (sample.values[terms] - slopes.along(point.values))
                ids = self._count + np.arange(len(terms))
                self._count += len(terms)
                self._taken[evaluator].append(Taken(point.x, terms, tangents, ids))
        return missed

    def forget(self) -> None:
        """Drop the oldest cuts, if there are many."""
        for taken in self._taken.values():
            del taken[: -memory_length(self._graph)]

    def for_trial(self, lengths: Vector) -> dict[Evaluator, Models]:
        """The stand-ins for a trial step: tangents and cuts for every linearised term. `lengths`
        measure the distance to a cut's point."""
        return {
            evaluator: self._cuts(evaluator, depth, evaluator.linearised, lengths, np.inf)
            for evaluator, depth in self._layers.items()
        }

    def for_true_step(self, lengths: Vector, radius: float) -> dict[Evaluator, Models]:
        """The stand-ins for a true step. Only decomposed terms are replaced, with cuts that are
        valid or come from within `radius`."""
        return {
            evaluator: self._cuts(evaluator, depth, evaluator.decomposed, lengths, radius)
            for evaluator, depth in self._layers.items()
            if evaluator.decomposed.any()
        }

    def _cuts(
        self, evaluator: Evaluator, depth: int, replaced: Mask, lengths: Vector, radius: float
    ) -> Models:
        curvature = self._graph.curvature[self._graph.layers[depth].slots]
        taken = self._taken[evaluator]
        return Cuts(evaluator, taken, replaced, curvature, self._graph.variables, lengths, radius)


@dataclass
class Cuts:
    """It stands in for one layer's evaluator. The upper model of a `replaced` term is the maximum
    of its tangent and its cuts, and the lower model is their minimum."""

    evaluator: Evaluator
    taken: list[Taken]
    replaced: Mask  # by term, as is the next
    curvature: Indices
    variables: Indices
    lengths: Vector  # by variable; distances are measured in them
    radius: float  # a cut that is not proved valid must come from within this distance

    def upper(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        self._write(model, sample, which, bound, 1.0)

    def lower(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        self._write(model, sample, which, bound, -1.0)

    def _write(
        self, model: Surrogate, sample: Sample, which: Indices, bound: Affine, sign: float
    ) -> None:
        """Write `sign * (model - bound) <= 0` for the terms `which`."""
        replaced = self.replaced[which]
        if not replaced.all():
            own = self.evaluator.upper if sign > 0 else self.evaluator.lower
            own(model, sample, which[~replaced], Affine.of(bound.columns[~replaced]))
            which = which[replaced]
            bound = Affine.of(bound.columns[replaced])
        body = (model.above(model.tangent(sample, which)) - bound) * sign
        model.program.nonpositive(model.key(f"tangent{sign}"), body, which)
        if self.taken:
            self._write_cuts(model, sample, which, bound, sign)

    def _write_cuts(
        self, model: Surrogate, sample: Sample, which: Indices, bound: Affine, sign: float
    ) -> None:
        """Write the usable cuts. Each is shifted to miss the term at the centre by `|error|`, on
        the side that leaves the centre feasible; by at least a downshift, if it is not proved
        valid."""
        terms = np.concatenate([each.terms for each in self.taken])
        cuts = Affine.stack([each.tangents for each in self.taken])
        origins = np.repeat(np.arange(len(self.taken)), [len(each.terms) for each in self.taken])
        steps = model.centre[self.variables] - np.array([each.x for each in self.taken])
        distances = np.linalg.norm(steps / self.lengths, axis=1)[origins]
        errors = sign * (sample.values[terms] - cuts(model.centre))
        valid = self.curvature[terms] == (CONVEX if sign > 0 else CONCAVE)
        # A cut helps where the term's slope grows from the cut's point to the centre.
        turn = sample.slopes.take(terms) - cuts
        moves = steps[origins[turn.rows], np.searchsorted(self.variables, turn.columns)]
        helps = sign * group_sum(turn.rows, turn.values * moves, len(terms)) >= 0
        usable = valid | (helps & (distances <= self.radius))
        kept = np.flatnonzero(usable & np.isin(terms, which))
        by_slot = np.zeros(len(model.centre))
        by_slot[self.variables] = self.lengths
        least = ~valid * DOWNSHIFT * sample.slopes.largest(by_slot)[terms] * distances**2
        shifts = errors - np.maximum(np.abs(errors), least)
        bounds = Affine.of(bound.columns[np.searchsorted(which, terms[kept])])
        body = (model.above(cuts.take(kept)) - bounds) * sign + shifts[kept]
        ids = np.concatenate([each.ids for each in self.taken])[kept]
        model.program.nonpositive(model.key(f"cut{sign}"), body, ids)
