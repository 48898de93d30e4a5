"""The graph at a point: values, and what is carried up or down the layers from them."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Vector
from pyomo_adc.graph.family import Context, Evaluator
from pyomo_adc.graph.graph import Graph
from pyomo_adc.graph.protocols import Approximating, Curved, Expandable, Linearised, Restricted
from pyomo_adc.graph.sample import ROUNDING, Sample, finite

#: A kink in n variables needs n + 1 gradients; this many are kept for each, up to a limit.
SAMPLES_PER_VARIABLE = 3
FEWEST_SAMPLES = 20
MOST_SAMPLES = 300
#: Past this many entries, repeated ones are added up, or they would multiply layer by layer.
UNMERGED_ENTRIES = 1000

#: The slots' values at earlier points, each with a layer's sample there.
Memory = deque[tuple[Vector, Sample]]


def memory_length(graph: Graph) -> int:
    """How many earlier gradients are worth keeping."""
    return min(FEWEST_SAMPLES + SAMPLES_PER_VARIABLE * len(graph.variables), MOST_SAMPLES)


def is_sampled(evaluator: Evaluator) -> bool:
    """Whether its kinks are known only from the gradients at other points."""
    if isinstance(evaluator, Linearised) and evaluator.decomposed.any():
        return True
    return not isinstance(evaluator, Expandable)


class OpenGraph:
    """A graph with one run's evaluators."""

    def __init__(self, graph: Graph, context: Context) -> None:
        self.graph = graph
        self.watch = context.watch
        self.evaluators = [layer.open(context) for layer in graph.layers]
        self.memories: dict[int, Memory] = {
            depth: deque(maxlen=memory_length(graph))
            for depth, evaluator in enumerate(self.evaluators)
            if is_sampled(evaluator)
        }
        self._approximating = [e if isinstance(e, Approximating) else None for e in self.evaluators]
        self._restricted = [e for e in self.evaluators if isinstance(e, Restricted)]

    def evaluate(self, x: Vector, gamma: float | Vector = 0.0) -> Evaluation:
        """`gamma` is the loop's: one number, or one per slot. Zero gives the true values."""
        values = np.zeros(self.graph.size)
        values[self.graph.variables] = x
        samples = []
        for layer, evaluator, approximating in zip(
            self.graph.layers, self.evaluators, self._approximating, strict=True
        ):
            own: Vector = np.zeros(len(layer.slots))
            if approximating is not None:
                given = gamma[layer.slots] if isinstance(gamma, np.ndarray) else own + gamma
                own = approximating.own_gamma(given)
            samples.append(evaluator.evaluate(values, own))
            values[layer.slots] = samples[-1].values
        for depth, memory in self.memories.items():
            memory.append((values, samples[depth]))
        return Evaluation(self, x, gamma, values, samples)

    def domain(self) -> tuple[Affine, list[str]]:
        """The rows known so far to hold wherever the terms are finite, and their names."""
        parts = [evaluator.domain() for evaluator in self._restricted]
        return Affine.stack([rows for rows, _ in parts]), [n for _, names in parts for n in names]

    @property
    def restrictions(self) -> int:
        """How many such rows there are."""
        return sum(len(evaluator.domain()[1]) for evaluator in self._restricted)


@dataclass(eq=False)
class Evaluation:
    source: OpenGraph
    x: Vector
    gamma: float | Vector
    values: Vector  # by slot
    samples: list[Sample]

    @property
    def graph(self) -> Graph:
        return self.source.graph

    def layers(self) -> Iterator[tuple[Indices, Evaluator, Sample]]:
        slots = (layer.slots for layer in self.graph.layers)
        return zip(slots, self.source.evaluators, self.samples, strict=True)

    def sample_of(self, evaluator: Any) -> Any:
        return self.samples[self.source.evaluators.index(evaluator)]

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

    def change(self, radius: Vector, error: float = 0.0) -> Vector:
        """By slot, the size of its change when each variable changes by its `radius`, and each
        node errs by the share `error` of its value."""
        sizes = np.zeros(self.graph.size)
        sizes[self.graph.variables] = radius
        for slots, evaluator, sample in self.layers():
            own = evaluator.change(sample, sizes)
            sizes[slots] = finite(own + error * np.abs(sample.values) if error else own)
        return sizes

    @cached_property
    def rounding(self) -> Vector:
        """By slot, how far floating point leaves it uncertain."""
        return self.change(ROUNDING * np.abs(self.x), ROUNDING)

    def inexact(self) -> Vector:
        """By slot: 1 if it, or a slot that it reads, is approximated or linearised."""
        marks = np.zeros(self.graph.size)
        for slots, evaluator, sample in self.layers():
            own = sample.gamma > 0
            if isinstance(evaluator, Linearised):
                own = own | evaluator.linearised
            reads = replace(sample.slopes, values=np.ones(len(sample.slopes.values)))
            marks[slots] = np.maximum(own, reads.largest(marks))
        return marks

    def influence(self, weights: Vector) -> Vector:
        """By slot, a bound on the derivative of `weights @ slots` by that slot."""
        total = np.abs(weights)
        for slots, _, sample in reversed(list(self.layers())):
            slopes = sample.slopes
            passed = finite(np.abs(slopes.values) * total[slots][slopes.rows])
            np.add.at(total, slopes.columns, passed)
        return total

    def tangents(self, functions: Affine, lowest: int = 0) -> Affine:
        """The slopes of functions of slots, by the variables and the layers below `lowest`."""
        place = np.empty(self.graph.size, dtype=np.intp)
        for slots, _, sample in reversed(list(self.layers())[lowest:]):
            place[:] = -1
            place[slots] = np.arange(len(slots))
            inside = place[functions.columns] >= 0
            outer = functions.entries(inside).renumbered(place)
            functions = functions.entries(~inside) + sample.slopes.through(outer)
            if len(functions.values) > UNMERGED_ENTRIES:
                merged = functions.to_sparse(self.graph.size)
                functions = Affine.matrix(merged, np.arange(self.graph.size))
        return replace(functions, constant=np.zeros(len(functions)))

    def gaps(self, new: Evaluation) -> Vector:
        """By side and slot: how far the slot's own model, centred here, is from it at `new`."""
        gaps = np.zeros((2, self.graph.size))
        step = new.values - self.values
        for (slots, evaluator, sample), later in zip(self.layers(), new.samples, strict=True):
            gaps[0, slots], gaps[1, slots] = evaluator.gaps(sample, later, step)
        return gaps

    def turns(self, new: Evaluation, lengths: Vector) -> Vector:
        """By side and slot: the `l` of Assumption 3 times the length of the step to `new`, with
        the variables measured in `lengths`."""
        turns = np.zeros((2, self.graph.size))
        by_slot = self.change(lengths)
        for (slots, evaluator, sample), later in zip(self.layers(), new.samples, strict=True):
            if isinstance(evaluator, Curved):
                turns[:, slots] = evaluator.smoothness(sample, later, by_slot)
        return turns

    def tightening(self, rows: Affine) -> Vector:
        """How far the true value of each row may lie above this one: `sum alpha-hat` in (26)."""
        drift = np.zeros((2, self.graph.size))
        for slots, evaluator, sample in self.layers():
            if isinstance(evaluator, Approximating):
                drift[0, slots], drift[1, slots] = evaluator.drift(self.values, sample)
        return finite(error_above(rows, self.carried(drift)))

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
