"""An atom is a convex or concave function that declares its curvature, monotonicity, range,
derivatives and cone form. Its exact side is its cone form, and its other side is its tangent.

An even atom of an argument `t` that is neither affine nor of one sign is composed by Lemma 1, as
that function of `max(t, 0)` and `max(-t, 0)`.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector, group_max, group_sum
from pyomo_adc.graph.curvature import AFFINE, CONCAVE, CONVEX, MIRRORED, UNKNOWN
from pyomo_adc.graph.expansion import Expansion
from pyomo_adc.graph.family import Context, Evaluator, Family
from pyomo_adc.graph.form import Form, stack
from pyomo_adc.graph.formula import Formula
from pyomo_adc.graph.local import Bends
from pyomo_adc.graph.protocols import Curved, Expandable
from pyomo_adc.graph.sample import ROUNDING, Sample, finite
from pyomo_adc.graph.surrogate import Surrogate

Interval = tuple[float, float]


class Call(NamedTuple):
    """An item of an atom's layer."""

    arguments: Sequence[Form]
    parameter: Any = None
    signed: bool = False  # for an even atom: whether the arguments may have either sign


@dataclass
class AtomSample(Sample):
    arguments: Vector
    derivatives: Vector  # by argument
    offsets: Vector  # the tangent at the centre, less the value: not 0 at a cusp


class Atom(Family, Evaluator, Expandable, Curved):
    """A layer of nodes of one function."""

    nests = True
    smooth = True
    #: Whether it depends only on its arguments' absolute values, and rises with them.
    even: ClassVar[bool] = False

    @staticmethod
    def is_convex(parameter: Any) -> bool:
        """Otherwise it is concave."""
        return True

    @staticmethod
    def is_rising(parameter: Any) -> bool:
        """Otherwise it is falling."""
        return True

    @staticmethod
    @abstractmethod
    def image(arguments: Sequence[Interval], parameter: Any) -> Interval:
        """An interval that holds its values."""

    @staticmethod
    def formula(arguments: Sequence[Formula], parameter: Any) -> Formula | None:
        """The function in Pyomo's own functions, for `adc.exact`, which refuses it if None."""
        return None

    @abstractmethod
    def function(self, arguments: Vector) -> Vector: ...

    @abstractmethod
    def linearise(self, arguments: Vector, values: Vector) -> tuple[Vector, Vector | float]:
        """The derivative by each argument, and each tangent's offset."""

    @abstractmethod
    def second_derivatives(self, sample: AtomSample) -> Vector:
        """By argument."""

    @abstractmethod
    def cone(
        self, model: Surrogate, arguments: Affine, owners: Indices, bound: Affine, ids: Indices
    ) -> None:
        """Rows for `function <= bound` if it is convex, and `bound <= function` if concave."""

    def validity(self, sample: AtomSample) -> Vector:
        """By argument, the change over which its second derivative keeps its size."""
        return np.full(len(self.owners), np.inf)

    def secant(self, sample: AtomSample, radius: Vector) -> Vector:
        """The size of each node's change when each argument changes by its `radius`."""
        return group_max(self.owners, radius, len(self.slots))

    @classmethod
    def composed_curvature(cls, item: Call, curvature: Callable[[Form], int]) -> int:
        own = CONVEX if cls.is_convex(item.parameter) else CONCAVE
        needed = own if cls.is_rising(item.parameter) else MIRRORED[own]
        needed = AFFINE if item.signed else needed
        return own if all(curvature(f) & needed == needed for f in item.arguments) else UNKNOWN

    def __init__(self, items: Sequence[Call], slots: Indices, names: Sequence[Any]) -> None:
        super().__init__([], slots, names)
        self.parameter = items[0].parameter
        self.arguments = stack([form for item in items for form in item.arguments])
        self.owners = np.repeat(np.arange(len(items)), [len(item.arguments) for item in items])
        self._signed = np.array([item.signed for item in items])[self.owners]
        self._entry_owners = self.owners[self.arguments.rows]
        self._zeros = np.zeros(len(slots))

    def open(self, context: Context) -> Evaluator:
        return self

    def explain(self, sample: Sample, term: int) -> str:
        return f"the {self.noun} in '{self.names[term]}' has no finite value"

    def evaluate(self, point: Vector, gamma: Vector) -> AtomSample:
        arguments = self.arguments(point)
        values = self.function(arguments)
        derivatives, offsets = self.linearise(arguments, values)
        return AtomSample(
            values, self.slopes(derivatives), gamma, arguments, derivatives, self._zeros + offsets
        )

    def slopes(self, derivatives: Vector) -> Affine:
        """The chain rule: each node's slope by slots, from that by its arguments."""
        entries = self.arguments.values * derivatives[self.arguments.rows]
        return Affine(self._entry_owners, self.arguments.columns, entries, self._zeros)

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

    def smoothness(self, centre: Sample, new: Sample, lengths: Vector) -> Vector:
        """The change of the gradient, on the side that is a tangent."""
        assert isinstance(centre, AtomSample)
        assert isinstance(new, AtomSample)
        turns = np.zeros((2, len(self.slots)))
        if self.smooth:
            turn = self.slopes(finite(new.derivatives - centre.derivatives))
            squares = group_sum(turn.rows, (turn.values * lengths[turn.columns]) ** 2, len(turn))
            turns[int(self.is_convex(self.parameter))] = np.sqrt(squares)
        return turns

    def change(self, sample: Sample, radius: Vector) -> Vector:
        assert isinstance(sample, AtomSample)
        return self.secant(sample, self.arguments.largest(radius))

    def smooth_within(self, sample: Sample, radius: Vector) -> Mask | None:
        assert isinstance(sample, AtomSample)
        beyond = ~(self.arguments.largest(radius) <= self.validity(sample))
        return group_sum(self.owners, beyond * 1.0, len(self.slots)) == 0

    def expand(self, expansion: Expansion, sample: Sample) -> Affine:
        assert isinstance(sample, AtomSample)
        bends = self.bends(sample)
        if not expansion.local.kinks:  # a trial step keeps the cones of the other nodes
            smooth = self.smooth_within(sample, expansion.blur)
            assert smooth is not None
            bends = bends._replace(weights=bends.weights * smooth[bends.owners])
        # An argument that is zero but for rounding must not hold back every step.
        rounding = ROUNDING**0.75 * bends.left.magnitudes.along(np.abs(finite(expansion.values)))
        bends = bends._replace(validity=np.maximum(bends.validity, rounding))
        return expansion.of(sample.slopes) + expansion.bent(len(self.slots), bends)

    def bends(self, sample: AtomSample) -> Bends:
        weights = self.second_derivatives(sample)
        return Bends(self.owners, self.arguments, self.arguments, weights, self.validity(sample))

    def _tangent(self, model: Surrogate, sample: Sample, which: Indices) -> Affine:
        assert isinstance(sample, AtomSample)
        return model.tangent(sample, which) + sample.offsets[which]

    def _exact(self, model: Surrogate, which: Indices, bound: Affine, above: bool) -> None:
        place = np.full(len(self.slots), -1)
        place[which] = np.arange(len(which))
        ids = np.flatnonzero(place[self.owners] >= 0)
        owners = place[self.owners[ids]]
        arguments = self.arguments.take(ids)
        split = self._signed[ids] & model.reads_nodes(arguments)
        if split.any():
            arguments, order = with_halves(model, arguments, split, ids)
            self.cone(model, arguments, owners[order], bound, 2 * ids[order] + _repeats(order))
            return
        arguments = model.above(arguments) if above else model.below(arguments)
        self.cone(model, arguments, owners, bound, 2 * ids)


def with_halves(
    model: Surrogate, arguments: Affine, split: Mask, ids: Indices
) -> tuple[Affine, Indices]:
    """The arguments' columns, with two nonnegative halves for each one that is `split`; and the
    argument that each came from."""
    whole = np.flatnonzero(~split)
    halved = np.flatnonzero(split)
    parts = [model.above(arguments.take(whole))]
    for sign in (1.0, -1.0):
        signed = arguments.take(halved) * sign
        key = model.key(f"half{sign}")
        centre = np.maximum(signed(model.centre), 0.0)
        scale = signed.largest(model.radius)
        halves = Affine.of(model.program.add_columns(key, ids[halved], 0.0, np.inf, centre, scale))
        model.program.nonpositive(key, model.above(signed) - halves, ids[halved])
        parts.append(halves)
    origins = np.concatenate([whole, halved, halved])
    order = np.argsort(origins, kind="stable")
    return Affine.stack(parts).take(order), origins[order]


def _repeats(ascending: Indices) -> Mask:
    return np.append(False, ascending[1:] == ascending[:-1])
