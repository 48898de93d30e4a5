"""The cheap models of trial steps: a term's tangent, and earlier tangents as cuts at its kinks."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_adc.convex.affine import NO_INDICES, Affine, Indices, Mask, Vector, group_sum
from pyomo_adc.graph.curvature import CONCAVE, CONVEX
from pyomo_adc.graph.cut_pool import CutPool
from pyomo_adc.graph.evaluation import FEWEST_SAMPLES, MOST_SAMPLES, Evaluation, memory_length
from pyomo_adc.graph.family import Evaluator
from pyomo_adc.graph.protocols import Linearised, Models
from pyomo_adc.graph.sample import Sample
from pyomo_adc.graph.surrogate import Surrogate

DOWNSHIFT = 0.02  # times the squared distance: the least error of a cut that is not proved valid
MISPREDICTED = 0.1  # of the worst term's error: a term that errs less gets no cut


class Errors(NamedTuple):
    """How far the tangents at one point and at another miss each other's values, in all."""

    kept: float  # of those that became cuts; zero if the other point is on a kink of their piece
    other: float


class Bundles:
    """The cuts of each layer whose terms may be linearised.

    A layer of very many terms gets cuts for only a few in each step. A convex node that reads them,
    such as a CVaR, then gets cuts of its own, which stand for all.
    """

    def __init__(self, point: Evaluation) -> None:
        graph = point.graph
        evaluators = point.source.evaluators
        self._layers = {
            evaluator: depth
            for depth, evaluator in enumerate(evaluators)
            if isinstance(evaluator, Linearised) and evaluator.linearised.any()
        }
        self._graph = graph
        slots = [graph.layers[depth].slots for depth in self._layers.values()]
        many = np.concatenate([NO_INDICES, *(each for each in slots if len(each) > MOST_SAMPLES)])
        self._readers = {
            evaluator: own
            for own, evaluator, sample in point.layers()
            if np.isin(sample.slopes.columns, many).any() and (graph.curvature[own] == CONVEX).all()
        }
        self._pools = {evaluator: CutPool() for evaluator in (*self._layers, *self._readers)}
        #: Whether all terms are convex, and each step's cuts stand for all of them.
        self.are_valid = (
            bool(slots)
            and all((graph.curvature[each] == CONVEX).all() for each in slots)
            and (bool(self._readers) or not len(many))
        )

    def __bool__(self) -> bool:
        """Whether any term is linearised."""
        return bool(self._layers)

    def add(self, point: Evaluation, other: Evaluation, influence: Vector) -> Errors:
        """Keep the tangents at `point` of the terms whose tangents there and at `other` mispredict
        each other's values most. Errors are weighted by each slot's `influence`."""
        change = other.values - point.values
        totals = np.zeros(2)
        for evaluator, depth in self._layers.items():
            slots = self._graph.layers[depth].slots
            sample = point.samples[depth]
            ends = (sample, other.samples[depth])
            both = np.abs([change[slots] - each.slopes.along(change) for each in ends])
            both *= influence[slots] * evaluator.linearised
            totals += both.sum(axis=1)
            terms = self._worst(both.max(axis=0))
            cuts = _touching(point, slots[terms], sample.slopes.take(terms))
            self._pools[evaluator].add(point.x, terms, cuts)
        for reader, slots in self._readers.items():
            cuts = _touching(point, slots, point.tangents(Affine.of(slots)))
            self._pools[reader].add(point.x, np.arange(len(slots)), cuts)
        return Errors(*totals)

    def forget(self) -> None:
        """Drop the oldest cuts, if there are many."""
        for pool in self._pools.values():
            pool.keep_last(memory_length(self._graph))

    def _worst(self, errors: Vector) -> Indices:
        """The terms that get a cut."""
        if self.are_valid and len(errors) <= MOST_SAMPLES:
            return np.flatnonzero(errors > 0)
        terms = np.flatnonzero((errors > 0) & (errors >= MISPREDICTED * errors.max()))
        return terms[np.argsort(-errors[terms])[:FEWEST_SAMPLES]]

    def for_trial(self, lengths: Vector) -> dict[Evaluator, Models]:
        """The stand-ins for a trial step: tangents and cuts for every linearised term. `lengths`
        measure the distance to a cut's point."""
        return self._with_readers() | {
            evaluator: self._cuts(evaluator, depth, evaluator.linearised, lengths, np.inf)
            for evaluator, depth in self._layers.items()
        }

    def _with_readers(self) -> dict[Evaluator, Models]:
        return {reader: WithTotals(reader, self._pools[reader]) for reader in self._readers}

    def for_true_step(self, lengths: Vector, radius: float) -> dict[Evaluator, Models]:
        """The stand-ins for a true step. Only decomposed terms are replaced, with cuts that are
        valid or come from within `radius`."""
        return self._with_readers() | {
            evaluator: self._cuts(evaluator, depth, evaluator.decomposed, lengths, radius)
            for evaluator, depth in self._layers.items()
            if evaluator.decomposed.any()
        }

    def _cuts(
        self, evaluator: Evaluator, depth: int, replaced: Mask, lengths: Vector, radius: float
    ) -> Models:
        curvature = self._graph.curvature[self._graph.layers[depth].slots]
        pool = self._pools[evaluator]
        return Cuts(evaluator, pool, replaced, curvature, self._graph.variables, lengths, radius)


def _touching(point: Evaluation, slots: Indices, slopes: Affine) -> Affine:
    """The functions with these slopes that have the values of the `slots` at the point."""
    return slopes + (point.values[slots] - slopes.along(point.values))


@dataclass
class WithTotals:
    """It stands in for a layer of convex nodes, and adds their cuts to their own upper models."""

    evaluator: Evaluator
    pool: CutPool

    def upper(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        self.evaluator.upper(model, sample, which, bound)
        self.pool.upper(model, sample, which, bound)

    def lower(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        self.evaluator.lower(model, sample, which, bound)


@dataclass
class Cuts:
    """It stands in for one layer's evaluator. The upper model of a `replaced` term is the maximum
    of its tangent and its cuts, and the lower model is their minimum."""

    evaluator: Evaluator
    pool: CutPool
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
        if self.pool:
            self._write_cuts(model, sample, which, bound, sign)

    def _write_cuts(
        self, model: Surrogate, sample: Sample, which: Indices, bound: Affine, sign: float
    ) -> None:
        """Write the usable cuts. Each is shifted to miss the term at the centre by `|error|`, on
        the side that leaves the centre feasible; by at least a downshift, if it is not proved
        valid."""
        terms, cuts, origins = self.pool.terms, self.pool.cuts, self.pool.origins
        steps = model.centre[self.variables] - np.array(self.pool.points)
        distances = np.linalg.norm(steps / self.lengths, axis=1)[origins]
        errors = sign * (sample.values[terms] - cuts(model.centre))
        valid = self.curvature[terms] == (CONVEX if sign > 0 else CONCAVE)
        # A cut helps where the term's slope grows from the cut's point to the centre.
        turn = sample.slopes.take(terms) - cuts
        moves = steps[origins[turn.rows], np.searchsorted(self.variables, turn.columns)]
        helps = sign * group_sum(turn.rows, turn.values * moves, len(terms)) >= 0
        usable = valid | (helps & (distances <= self.radius))
        by_slot = np.zeros(len(model.centre))
        by_slot[self.variables] = self.lengths
        least = ~valid * DOWNSHIFT * sample.slopes.largest(by_slot)[terms] * distances**2
        shifts = errors - np.maximum(np.abs(errors), least)
        self.pool.write(model, which, bound, sign, usable, shifts)
