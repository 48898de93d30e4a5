"""The composition rule (27): convex upper and concave lower models of affine maps of slots.

A positive weight on a slot takes the slot's model on the same side, and a negative weight the
other. Each side that is asked for gets one column, and `composition.write_models` has the slot's
layer tie that column to its model. Layers ask in turn for their own inputs, so only what is needed
is built.
"""

from __future__ import annotations

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector
from pyomo_adc.convex.program import Program
from pyomo_adc.graph.sample import Sample, finite

UPPER = 0
LOWER = 1


class Surrogate:
    """A convex program under construction, at one centre.

    `centre` holds each slot's value there, and `radius` how far the slot is expected to move.
    """

    def __init__(
        self,
        program: Program,
        values: Vector,
        variables: Indices,
        columns: Indices,
        radius: Vector,
        key: str = "",
    ) -> None:
        """`columns` are the program's columns for the slots `variables`."""
        self.program = program
        self.centre = finite(values)
        self.radius = radius
        #: Whether smooth nodes are their tangents. The cost then carries their curvature.
        self.second_order = False
        #: By slot, what a second-order correction adds to such a tangent.
        self.corrections: Vector | None = None
        self._key = self._layer_key = key
        self._columns = np.full((2, len(values)), -1, dtype=np.intp)
        self._columns[:, variables] = columns
        self._is_node = (self._columns[UPPER] < 0) * 1.0
        #: By slot, its place among the tangents that are substituted, or -1; and those tangents.
        self._substitution: tuple[Indices, Affine] | None = None

    def substitute(self, slots: Indices, sample: Sample) -> None:
        """Take these nodes for their tangents, which must read only variables."""
        places = np.full(len(self.centre), -1)
        places[slots] = np.arange(len(slots))
        self._substitution = places, self.tangent(sample, places[slots])
        self._is_node[slots] = 0.0

    def above(self, functions: Affine) -> Affine:
        """Functions of columns that are at least these functions of slots, and can equal their
        upper models (27). For functions of variables alone they are exact."""
        functions = self._substituted(functions)
        return self._bounded(functions, functions.values < 0)

    def below(self, functions: Affine) -> Affine:
        """Functions of columns that are at most these functions of slots, and can equal their lower
        models."""
        functions = self._substituted(functions)
        return self._bounded(functions, functions.values > 0)

    def tangent(self, sample: Sample, which: Indices) -> Affine:
        """The tangents of some terms at the centre, as functions of slots."""
        slopes = sample.slopes if len(which) == len(sample.values) else sample.slopes.take(which)
        return slopes + (sample.values[which] - slopes.along(self.centre))

    def reads_nodes(self, functions: Affine) -> Mask:
        """Which of these functions of slots are not functions of variables alone."""
        return functions.largest(self._is_node) > 0

    def enter_layer(self, depth: int) -> None:
        """Make `key` give the keys of the layer at `depth`."""
        self._layer_key = f"{self._key}{depth}."

    def key(self, name: str) -> str:
        """A key for rows or columns that no other layer uses."""
        return f"{self._layer_key}{name}"

    @property
    def used(self) -> Mask:
        """Whether each slot's model is in use, for the upper side and then the lower."""
        return self._columns >= 0

    def asked(self, side: int, slots: Indices) -> tuple[Indices, Indices]:
        """The positions in `slots` whose model on that side is in use, and their columns."""
        columns = self._columns[side, slots]
        which = np.flatnonzero(columns >= 0)
        return which, columns[which]

    def _substituted(self, functions: Affine) -> Affine:
        if self._substitution is None:
            return functions
        places, tangents = self._substitution
        is_inside = places[functions.columns] >= 0
        if not is_inside.any():
            return functions
        inside = tangents.through(functions.entries(is_inside).renumbered(places))
        return (functions.entries(~is_inside) + inside).merged(len(places))

    def _bounded(self, functions: Affine, lower: Mask) -> Affine:
        """Replace each entry's slot by the column of its model: the lower one where `lower` is set,
        and otherwise the upper. Missing columns are added."""
        if not functions.values.all():
            kept = functions.values != 0
            functions = functions.entries(kept)
            lower = lower[kept]
        slots = functions.columns
        sides = lower.astype(np.intp)
        columns = self._columns[sides, slots]
        missing = columns < 0
        if missing.any():
            new = np.unique(2 * slots[missing] + sides[missing])
            where = new // 2
            self._columns[new % 2, where] = self.program.add_columns(
                f"{self._key}slot", new, centre=self.centre[where], scale=self.radius[where]
            )
            columns = self._columns[sides, slots]
        return Affine(functions.rows, columns, functions.values, functions.constant)
