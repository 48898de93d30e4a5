"""The composition rule (27): convex upper and concave lower models of affine maps of slots.

A positive weight on a slot takes the slot's model on the same side, and a negative weight the
other. Each side that is asked for gets one column, and `complete` has the slot's layer tie that
column to its model. Layers ask in turn for their own inputs, so only what is needed is built.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector
from pyomo_adc.convex.program import Program
from pyomo_adc.graph.family import Sample

if TYPE_CHECKING:
    from pyomo_adc.graph.evaluation import Evaluation

UPPER, LOWER = 0, 1


class Surrogate:
    """A convex program under construction, at one centre.

    `centre` holds each slot's value there, and `reach` how far the slot is expected to move.
    """

    def __init__(
        self,
        program: Program,
        evaluation: Evaluation,
        columns: Indices,
        reach: Vector,
        key: str = "",
    ) -> None:
        """`columns` are the program's columns for the graph's variables."""
        self.program = program
        self.evaluation = evaluation
        self.centre = np.where(np.isfinite(evaluation.values), evaluation.values, 0.0)
        self.reach = reach
        self._key = self._layer_key = key
        self._columns = np.full((2, len(self.centre)), -1, dtype=np.intp)
        self._columns[:, evaluation.graph.variables] = columns

    def above(self, functions: Affine) -> Affine:
        """Functions of columns that are at least `functions` of slots, and can equal their
        upper models. For functions of variables alone, `above` and `below` are exact."""
        return self._bounded(functions, functions.values < 0)

    def below(self, functions: Affine) -> Affine:
        return self._bounded(functions, functions.values > 0)

    def tangent(self, sample: Sample, which: Indices) -> Affine:
        """The tangents of some terms at the centre, as functions of slots."""
        slopes = sample.slopes if len(which) == len(sample.values) else sample.slopes.take(which)
        return slopes + (sample.values[which] - slopes.along(self.centre))

    def key(self, name: str) -> str:
        """A key for rows or columns that no other layer uses."""
        return f"{self._layer_key}{name}"

    @property
    def used(self) -> Mask:
        """By side and slot: whether that model is in use."""
        return self._columns >= 0

    def sides(self, slots: Indices) -> tuple[Indices, Indices]:
        """The positions in `slots` whose upper model, and whose lower model, is in use."""
        used = self._columns[:, slots] >= 0
        return np.flatnonzero(used[UPPER]), np.flatnonzero(used[LOWER])

    def complete(self, models: Sequence[Any] | None = None) -> None:
        """Build the models that were asked for, from the top layer down.

        `models` stand in for the layers' evaluators, as in a trial step.
        """
        evaluation = self.evaluation
        for depth in reversed(range(len(evaluation.samples))):
            evaluator, sample = evaluation.evaluators[depth], evaluation.samples[depth]
            source = evaluator if models is None else models[depth]
            slots = evaluation.graph.layers[depth].slots
            self._layer_key = f"{self._key}{depth}."
            evaluator.restrict(self)
            upper, lower = self.sides(slots)
            if len(upper):
                source.upper(self, sample, upper, Affine.of(self._columns[UPPER, slots[upper]]))
            if len(lower):
                evaluator.admit_lower(lower)
                source.lower(self, sample, lower, Affine.of(self._columns[LOWER, slots[lower]]))

    def _bounded(self, functions: Affine, lower: np.ndarray) -> Affine:
        rows, slots, values = functions.rows, functions.columns, functions.values
        if not values.all():
            kept = values != 0
            rows, slots, values, lower = rows[kept], slots[kept], values[kept], lower[kept]
        sides = lower.astype(np.intp)
        columns = self._columns[sides, slots]
        missing = columns < 0
        if missing.any():
            new = np.unique(2 * slots[missing] + sides[missing])
            where = new // 2
            self._columns[new % 2, where] = self.program.add_columns(
                f"{self._key}slot", new, centre=self.centre[where], scale=self.reach[where]
            )
            columns = self._columns[sides, slots]
        return Affine(rows, columns, values, functions.constant)
