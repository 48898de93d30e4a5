"""The graph at a point: values, and what is carried up or down the layers from them."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector, group_sum
from pyomo_adc.graph.family import Context, Evaluator
from pyomo_adc.graph.graph import Graph
from pyomo_adc.graph.protocols import (
    Approximating,
    Curved,
    Expandable,
    Linearised,
    Restricted,
    Singular,
    is_decomposed,
)
from pyomo_adc.graph.sample import ROUNDING, Sample, finite

#: A kink in n variables needs n + 1 gradients. So a few are kept for each variable, within limits.
SAMPLES_PER_VARIABLE = 3
FEWEST_SAMPLES = 20
MOST_SAMPLES = 300
#: Past this many entries, repeated ones are added up, or they would multiply layer by layer.
UNMERGED_ENTRIES = 1000
POLE_BLURS = 100.0  # nearer to a pole, a slope changes by over a percent within the blur

#: The slots' values at earlier points, each with a layer's sample there.
Memory = deque[tuple[Vector, Sample]]


def memory_length(graph: Graph) -> int:
    """How many earlier gradients are worth keeping."""
    return min(FEWEST_SAMPLES + SAMPLES_PER_VARIABLE * len(graph.variables), MOST_SAMPLES)


def is_sampled(evaluator: Evaluator) -> bool:
    """Whether an evaluator's kinks are known only from its gradients at other points."""
    return is_decomposed(evaluator) or not isinstance(evaluator, Expandable)


class OpenGraph:
    """A graph with one run's evaluators, and the earlier samples of the layers that need them."""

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
        """Evaluate every layer at the variables `x`.

        `gamma` is the loop's: one number, or one for each slot. Zero gives the true values.
        """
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
        """How many rows `domain` has at present."""
        return sum(len(evaluator.domain()[1]) for evaluator in self._restricted)


@dataclass(eq=False)
class Evaluation:
    """The graph at the point `x`: every slot's value, and one sample for each layer."""

    source: OpenGraph
    x: Vector
    gamma: float | Vector
    values: Vector  # by slot
    samples: list[Sample]

    @property
    def graph(self) -> Graph:
        return self.source.graph

    def layers(self) -> Iterator[tuple[Indices, Evaluator, Sample]]:
        """The slots, the evaluator and the sample of each layer, from the bottom up."""
        slots = (layer.slots for layer in self.graph.layers)
        return zip(slots, self.source.evaluators, self.samples, strict=True)

    def sample_of(self, evaluator: Evaluator) -> Any:
        """The sample of that evaluator's layer, in the evaluator's own subclass of `Sample`."""
        return self.samples[self.source.evaluators.index(evaluator)]

    @cached_property
    def is_finite(self) -> bool:
        """Whether every slot has a finite value."""
        return bool(np.isfinite(self.values).all())

    @cached_property
    def is_true(self) -> bool:
        """Whether no term is approximated."""
        return not any(sample.gamma.any() for sample in self.samples)

    def undefined(self) -> str:
        """A message on the lowest term that has no finite value; empty if all have one."""
        for _, evaluator, sample in self.layers():
            for term in np.flatnonzero(~np.isfinite(sample.values))[:1]:
                return evaluator.explain(sample, int(term))
        return ""

    def change(self, radius: Vector, error: float = 0.0) -> Vector:
        """The size of each slot's change, when each variable changes by its `radius` and each node
        errs by the share `error` of its value."""
        sizes = np.zeros(self.graph.size)
        sizes[self.graph.variables] = radius
        for slots, evaluator, sample in self.layers():
            own = evaluator.change(sample, sizes)
            sizes[slots] = finite(own + error * np.abs(sample.values) if error else own)
        return sizes

    @cached_property
    def rounding(self) -> Vector:
        """The rounding error that each slot's value may have."""
        return self.change(ROUNDING * np.abs(self.x), ROUNDING)

    def inexact(self) -> Vector:
        """1 for each slot that is approximated or linearised, or that reads such a slot; else 0."""
        marks = np.zeros(self.graph.size)
        for slots, evaluator, sample in self.layers():
            own = sample.gamma > 0
            if isinstance(evaluator, Linearised):
                own = own | evaluator.linearised
            reads = replace(sample.slopes, values=np.ones(len(sample.slopes.values)))
            marks[slots] = np.maximum(own, reads.largest(marks))
        return marks

    def at_poles(self, blurs: Vector) -> Mask:
        """The nodes that could reach a pole, if each slot changed by a few of its `blurs`."""
        marks = np.zeros(self.graph.size, dtype=bool)
        for slots, evaluator, sample in self.layers():
            if isinstance(evaluator, Singular):
                marks[slots] = evaluator.reaches_pole(sample, POLE_BLURS * blurs)
        return marks

    def variables_behind(self, marks: Mask) -> Mask:
        """The variables that are among the marked slots, or that those read."""
        marks = marks.copy()
        for slots, _, sample in reversed(list(self.layers())) if marks.any() else ():
            marks[sample.slopes.columns[marks[slots][sample.slopes.rows]]] = True
        return marks[self.graph.variables]

    def influence(self, weights: Vector) -> Vector:
        """For each slot, a bound on the size of the derivative of `weights @ slots` by it."""
        total = np.abs(weights)
        for slots, _, sample in reversed(list(self.layers())):
            slopes = sample.slopes
            passed = finite(np.abs(slopes.values) * total[slots][slopes.rows])
            np.add.at(total, slopes.columns, passed)
        return total

    def tangents(self, functions: Affine, lowest: int = 0) -> Affine:
        """The gradients of some functions of slots, by the variables and by the nodes in the layers
        below `lowest`."""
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
        return functions.linear_part

    def gaps(self, new: Evaluation) -> Vector:
        """`upper - f` and `f - lower` at `new`, for each slot's own models centred here."""
        gaps = np.zeros((2, self.graph.size))
        step = new.values - self.values
        for (slots, evaluator, sample), later in zip(self.layers(), new.samples, strict=True):
            gaps[0, slots], gaps[1, slots] = evaluator.gaps(sample, later, step)
        return gaps

    def turns(self, new: Evaluation, lengths: Vector) -> Vector:
        """The `l` of Assumption 3 times the length of the step to `new`, for each side and slot.
        The variables are measured in `lengths`."""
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
        """Add to each slot's errors those of its inputs, to first order and in place.

        `errors[0]` holds the upward errors, and `errors[1]` the downward ones.
        """
        if errors.any():
            for slots, _, sample in self.layers():
                errors[0, slots] += error_above(sample.slopes, errors)
                errors[1, slots] += error_above(-sample.slopes, errors)
        return errors


def error_above(functions: Affine, errors: Vector) -> Vector:
    """How far functions may rise when slots rise by `errors[0]` or fall by `errors[1]`."""
    each = errors[(functions.values < 0).astype(np.intp), functions.columns]
    weighted = np.where(each == 0, 0.0, np.abs(functions.values) * each)
    return group_sum(functions.rows, weighted, len(functions))
