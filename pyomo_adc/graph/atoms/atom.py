"""An atom is a convex or concave function that declares its curvature, monotonicity, domain
and cone form. Its exact side is its cone form, and its other side is its tangent.

`Builder` gives an atom arguments that are affine, or in which the atom is monotone. It gets there
by Lemma 1: an even function of `t` is that function of `max(t, 0)` plus that of `max(-t, 0)`.
"""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Vector, group_max
from pyomo_adc.graph.family import Context, Evaluator, Family, Sample
from pyomo_adc.graph.form import Form, stack
from pyomo_adc.graph.surrogate import Surrogate

Interval = tuple[float, float]


@dataclass
class AtomSample(Sample):
    arguments: Vector
    derivatives: Vector  # by argument
    offsets: Vector  # the tangent at the centre, less the value: not 0 at a near tie or a cusp


class Atom(Family, Evaluator):
    """A layer of nodes of one function. An item is `(argument forms, parameter)`."""

    @staticmethod
    def is_convex(parameter: Any) -> bool:
        """Otherwise it is concave."""
        return True

    @staticmethod
    def is_rising(parameter: Any) -> bool:
        """Otherwise it is falling, on the arguments that are not affine."""
        return True

    @staticmethod
    @abstractmethod
    def image(arguments: Sequence[Interval], parameter: Any) -> Interval:
        """An interval that holds its values."""

    @abstractmethod
    def function(self, arguments: Vector) -> Vector: ...

    @abstractmethod
    def linearise(self, arguments: Vector, values: Vector) -> tuple[Vector, Vector | float]:
        """The derivative by each argument, and each tangent's offset."""

    @abstractmethod
    def cone(
        self, model: Surrogate, arguments: Affine, owners: Indices, bound: Affine, ids: Indices
    ) -> None:
        """Rows for `function <= bound` if it is convex, and `bound <= function` if concave."""

    def __init__(
        self, items: Sequence[tuple[Sequence[Form], Any]], slots: Indices, names: Sequence[Any]
    ) -> None:
        self.slots, self.names = slots, names
        self.parameter = items[0][1]
        self.arguments = stack([form for forms, _ in items for form in forms])
        self.owners = np.repeat(np.arange(len(items)), [len(forms) for forms, _ in items])
        self._entry_owners = self.owners[self.arguments.rows]
        self._zeros = np.zeros(len(slots))

    def open(self, context: Context) -> Evaluator:
        opened = copy.copy(self)
        opened.prepare(context.scales)
        return opened

    def evidence(self) -> Affine:
        return self.arguments

    def explain(self, sample: Sample, term: int) -> str:
        return f"the {self.noun} in '{self.names[term]}' has no finite value"

    def prepare(self, scales: Vector) -> None:
        """Work out what stays the same through a run."""

    def evaluate(self, point: Vector, gamma: Vector) -> AtomSample:
        arguments = self.arguments(point)
        values = self.function(arguments)
        derivatives, offsets = self.linearise(arguments, values)
        entries = self.arguments.values * derivatives[self.arguments.rows]
        slopes = Affine(self._entry_owners, self.arguments.columns, entries, self._zeros)
        return AtomSample(values, slopes, gamma, arguments, derivatives, self._zeros + offsets)

    def upper(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        if self.is_convex(self.parameter):
            self._exact(model, which, bound, above=self.is_rising(self.parameter))
        else:
            tangent = model.above(self._tangent(model, sample, which))
            model.program.nonpositive(model.key("tangent"), tangent - bound, self.slots[which])

    def lower(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        if self.is_convex(self.parameter):
            tangent = model.below(self._tangent(model, sample, which))
            model.program.nonpositive(model.key("tangent"), bound - tangent, self.slots[which])
        else:
            self._exact(model, which, bound, above=not self.is_rising(self.parameter))

    def gaps(self, centre: Sample, new: Sample, step: Vector) -> tuple[Vector, Vector]:
        assert isinstance(centre, AtomSample)
        gap = np.abs(new.values - centre.values - centre.offsets - centre.slopes.along(step))
        return (self._zeros, gap) if self.is_convex(self.parameter) else (gap, self._zeros)

    def spread(self, sample: Sample, reach: Vector) -> Vector:
        assert isinstance(sample, AtomSample)
        return self.change(sample, self.arguments.largest(reach))

    def change(self, sample: AtomSample, reach: Vector) -> Vector:
        """The size of each node's change when each argument changes by its `reach`."""
        return group_max(self.owners, reach, len(self.slots))

    def ties(self, sample: Sample, upper: Indices, lower: Indices, reach: Vector) -> int:
        assert isinstance(sample, AtomSample)
        which = lower if self.is_convex(self.parameter) else upper
        if not len(which):
            return 0
        return int(self.tied(sample, self.arguments.largest(reach))[which].sum())

    def tied(self, sample: AtomSample, reach: Vector) -> Vector:
        """By node: the number of other tangents. A flat tangent hides descent both ways."""
        return 2.0 * (
            group_max(self.owners, np.abs(sample.arguments) - reach, len(self.slots)) <= 0
        )

    def _tangent(self, model: Surrogate, sample: Sample, which: Indices) -> Affine:
        assert isinstance(sample, AtomSample)
        return model.tangent(sample, which) + sample.offsets[which]

    def _exact(self, model: Surrogate, which: Indices, bound: Affine, above: bool) -> None:
        arguments, owners, ids = self.arguments, self.owners, np.arange(len(self.owners))
        if len(which) < len(self.slots):
            place = np.full(len(self.slots), -1)
            place[which] = np.arange(len(which))
            ids = np.flatnonzero(place[owners] >= 0)
            arguments, owners = arguments.take(ids), place[owners[ids]]
        arguments = model.above(arguments) if above else model.below(arguments)
        self.cone(model, arguments, owners, bound, ids)
