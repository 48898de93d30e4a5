"""The graph at a point: values, and what is carried up or down the layers from them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Vector
from pyomo_adc.graph.family import Context, Evaluator, Sample
from pyomo_adc.graph.graph import Graph


class OpenGraph:
    """A graph with one run's evaluators."""

    def __init__(self, graph: Graph, context: Context) -> None:
        self.graph = graph
        self.evaluators = [layer.open(context) for layer in graph.layers]

    def evaluate(self, x: Vector, gamma: float | Vector = 0.0) -> Evaluation:
        """`gamma` is the loop's: one number, or one per slot. Zero gives the true values."""
        values, gammas = np.zeros(self.graph.size), np.broadcast_to(gamma, self.graph.size)
        values[self.graph.variables] = x
        samples = []
        for layer, evaluator in zip(self.graph.layers, self.evaluators, strict=True):
            samples.append(evaluator.evaluate(values, evaluator.own_gamma(gammas[layer.slots])))
            values[layer.slots] = samples[-1].values
        return Evaluation(self.graph, self.evaluators, x, gamma, values, samples)

    @property
    def restrictions(self) -> int:
        return sum(evaluator.restrictions for evaluator in self.evaluators)


@dataclass
class Evaluation:
    graph: Graph
    evaluators: list[Evaluator]
    x: Vector
    gamma: float | Vector
    values: Vector  # by slot
    samples: list[Sample]

    def layers(self) -> Iterator[tuple[Indices, Evaluator, Sample]]:
        slots = (layer.slots for layer in self.graph.layers)
        return zip(slots, self.evaluators, self.samples, strict=True)

    @cached_property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.values).all())

    @cached_property
    def is_true(self) -> bool:
        return not any(sample.gamma.any() for sample in self.samples)

    def undefined(self) -> str:
        """Why the lowest term that has no finite value has none."""
        for _, evaluator, sample in self.layers():
            for term in np.flatnonzero(~np.isfinite(sample.values))[:1]:
                return evaluator.explain(sample, int(term))
        return ""

    def spread(self, reach: Vector) -> Vector:
        """By slot, the size of its change when each variable changes by its `reach`."""
        sizes = np.zeros(self.graph.size)
        sizes[self.graph.variables] = reach
        for slots, evaluator, sample in self.layers():
            own = evaluator.spread(sample, sizes)
            sizes[slots] = np.where(np.isfinite(own), own, 0.0)
        return sizes

    def sensitivity(self, reach: Vector) -> Vector:
        """Like `spread`, to first order only."""
        sizes = np.zeros(self.graph.size)
        sizes[self.graph.variables] = reach
        for slots, _, sample in self.layers():
            sizes[slots] = sample.slopes.largest(sizes)
        return sizes

    def inexact(self) -> Vector:
        """By slot: 1 if it, or a slot that it reads, is approximated or linearised."""
        marks = np.zeros(self.graph.size)
        for slots, evaluator, sample in self.layers():
            own = sample.gamma > 0 if evaluator.linearised is None else evaluator.linearised
            reads = replace(sample.slopes, values=np.ones(len(sample.slopes.values)))
            marks[slots] = np.maximum(own, reads.largest(marks))
        return marks

    def influence(self, weights: Vector) -> Vector:
        """By slot, a bound on the derivative of `weights @ slots` by that slot."""
        total = np.abs(weights)
        for slots, _, sample in reversed(list(self.layers())):
            slopes = sample.slopes
            np.add.at(total, slopes.columns, np.abs(slopes.values) * total[slots][slopes.rows])
        return total

    def tangents(self, functions: Affine) -> Affine:
        """The slopes of functions of slots, by the variables' slots alone."""
        place = np.empty(self.graph.size, dtype=np.intp)
        for slots, _, sample in reversed(list(self.layers())):
            place[:], place[slots] = -1, np.arange(len(slots))
            inside = place[functions.columns] >= 0
            outer = functions.entries(inside).renumbered(place)
            functions = functions.entries(~inside) + sample.slopes.through(outer)
            if len(functions.values) > 1000:  # repeated entries would multiply from layer to layer
                merged = functions.to_sparse(self.graph.size)
                functions = Affine.matrix(merged, np.arange(self.graph.size))
        return replace(functions, constant=np.zeros(len(functions)))

    def gaps(self, new: Evaluation) -> Vector:
        """By side and slot: how far the slot's own model, centred here, is from it at `new`."""
        gaps, step = np.zeros((2, self.graph.size)), new.values - self.values
        for (slots, evaluator, sample), later in zip(self.layers(), new.samples, strict=True):
            gaps[0, slots], gaps[1, slots] = evaluator.gaps(sample, later, step)
        return gaps

    def drift(self) -> Vector:
        """By side and slot: how far its true value may lie above, and below, this one."""
        own = np.zeros((2, self.graph.size))
        for slots, evaluator, sample in self.layers():
            own[0, slots], own[1, slots] = evaluator.drift(self.values, sample)
        return self.carried(own)

    def margin(self) -> Vector:
        own = np.zeros((2, self.graph.size))
        for slots, evaluator, sample in self.layers():
            own[:, slots] = evaluator.margin(self.values, sample)
        return self.carried(own)

    def carried(self, errors: Vector) -> Vector:
        """Each slot's errors, by side, with those of its inputs added."""
        if errors.any():
            for slots, _, sample in self.layers():
                errors[0, slots] += error_above(sample.slopes, errors)
                errors[1, slots] += error_above(-sample.slopes, errors)
        return errors


def error_above(functions: Affine, errors: Vector) -> Vector:
    """How far functions may rise when slots rise by `errors[0]` or fall by `errors[1]`."""
    each = errors[(functions.values < 0).astype(np.intp), functions.columns]
    weighted = np.where(each == 0, 0.0, np.abs(functions.values) * each)
    return np.bincount(functions.rows, weighted, len(functions)).astype(float)
