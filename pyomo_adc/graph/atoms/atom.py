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
from pyomo_adc.graph.intervals import Interval
from pyomo_adc.graph.local import Bends, Cusps
from pyomo_adc.graph.protocols import Curved, Expandable, Saturating, Singular
from pyomo_adc.graph.sample import ROUNDING, Sample, finite
from pyomo_adc.graph.surrogate import Surrogate

#: An argument below this share of its parts counts as zero but for rounding. It is well above the
#: rounding error itself, and well below any step that matters.
NEGLIGIBLE_SHARE = ROUNDING**0.75


class Call(NamedTuple):
    """One node of an atom: `atom(arguments)`, with a constant `parameter`."""

    arguments: Sequence[Form]
    parameter: Any = None  # any hashable constant; its meaning is up to the atom
    signed: bool = False  # for an even atom: whether the arguments may have either sign


@dataclass
class AtomSample(Sample):
    """A `Sample` that also keeps the arguments' values, and the derivatives by them."""

    arguments: Vector
    derivatives: Vector  # by argument
    offsets: Vector  # the tangent at the centre, less the value: not 0 at a cusp


class Atom(Family, Evaluator, Expandable, Curved, Singular):
    """A layer of nodes `f(a_1, ..., a_m)` of one function `f`, with each `a_i` affine in slots.

    The methods take the arguments of all nodes as one array, in which `owners` gives each one's
    node. CONTRIBUTING.md shows how to write a new atom.
    """

    nests = True
    smooth = True
    #: Whether it depends only on its arguments' absolute values, and rises with them.
    even: ClassVar[bool] = False

    @staticmethod
    def is_convex(parameter: Any) -> bool:
        """True if the function is convex, and False if it is concave."""
        return True

    @staticmethod
    def is_rising(parameter: Any) -> bool:
        """True if the function rises in every argument, and False if it falls."""
        return True

    @staticmethod
    @abstractmethod
    def image(arguments: Sequence[Interval], parameter: Any) -> Interval:
        """An interval that holds one node's value while its arguments lie in these intervals."""

    @staticmethod
    def formula(arguments: Sequence[Formula], parameter: Any) -> Formula | None:
        """The function in Pyomo's own functions, for `adc.exact`, which refuses it if None."""
        return None

    @abstractmethod
    def function(self, arguments: Vector) -> Vector:
        """The value of each node; NaN or infinite where it is undefined."""

    @abstractmethod
    def linearise(self, arguments: Vector, values: Vector) -> tuple[Vector, Vector | float]:
        """The derivative by each argument, and by node the tangent's value minus the function's.

        That offset is zero unless the slope is infinite, so that the tangent is taken nearby.
        """

    @abstractmethod
    def second_derivatives(self, sample: AtomSample) -> Vector:
        """The second derivative by each argument. For mixed ones, override `bends`."""

    @abstractmethod
    def cone(
        self, model: Surrogate, arguments: Affine, owners: Indices, bound: Affine, ids: Indices
    ) -> None:
        """Add rows for `function <= bound` if it is convex, and `bound <= function` if concave.

        `arguments` and `bound` are functions of the program's columns. For each argument, `owners`
        gives the position of its bound, and `ids` a label that stays the same from step to step.
        """

    def validity(self, sample: AtomSample) -> Vector:
        """For each argument, the distance over which its second derivative keeps its size."""
        return np.full(len(self.owners), np.inf)

    def poles(self, sample: AtomSample, radius: Vector) -> Mask:
        """The arguments that are within their `radius` of a pole."""
        return np.zeros(len(self.owners), dtype=bool)

    def edges(self, sample: AtomSample) -> Vector:
        """For each argument at an edge where the slope is unbounded, the sign of the way back into
        the domain. It is zero for all others."""
        return np.zeros(len(self.owners))

    def secant(self, sample: AtomSample, radius: Vector) -> Vector:
        """The size of each node's change when each argument changes by its `radius`."""
        return group_max(self.owners, radius, len(self.slots))

    @classmethod
    def composed_curvature(cls, item: Call, curvature: Callable[[Form], int]) -> int:
        """`f(a)` keeps the curvature of `f` if each `a_i` has it too and `f` rises, or has the
        opposite one and `f` falls. Arguments of either sign must be affine."""
        own = CONVEX if cls.is_convex(item.parameter) else CONCAVE
        needed = own if cls.is_rising(item.parameter) else MIRRORED[own]
        needed = AFFINE if item.signed else needed
        return own if all(curvature(f) & needed == needed for f in item.arguments) else UNKNOWN

    def __init__(self, items: Sequence[Call], slots: Indices, names: Sequence[object]) -> None:
        super().__init__([], slots, names)
        self.parameter = items[0].parameter
        #: The arguments of all nodes, in order, as functions of slots.
        self.arguments = stack([form for item in items for form in item.arguments])
        #: For each argument, the position of its node in the layer.
        self.owners = np.repeat(np.arange(len(items)), [len(item.arguments) for item in items])
        self._signed = np.array([item.signed for item in items])[self.owners]
        self._entry_owners = self.owners[self.arguments.rows]
        self._zeros = np.zeros(len(slots))

    def open(self, context: Context) -> Evaluator:
        return self

    def explain(self, sample: Sample, term: int) -> str:
        return f"the {self.noun} in '{self.names[term]}' has no finite value"

    def evaluate(self, point: Vector, gamma: Vector) -> AtomSample:
        """`f(A slots + b)` and its gradient. An atom is never approximated, so `gamma` has no
        effect."""
        arguments = self.arguments(point)
        values = self.function(arguments)
        derivatives, offsets = self.linearise(arguments, values)
        return AtomSample(
            values, self.slopes(derivatives), gamma, arguments, derivatives, self._zeros + offsets
        )

    def slopes(self, derivatives: Vector) -> Affine:
        """The chain rule: each node's gradient by slots, from the derivatives by its arguments."""
        entries = self.arguments.values * derivatives[self.arguments.rows]
        return Affine(self._entry_owners, self.arguments.columns, entries, self._zeros)

    def upper(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        """The upper model is the function itself if it is convex, and otherwise its tangent."""
        if self.is_convex(self.parameter):
            self._exact(model, which, bound, above=self.is_rising(self.parameter))
        else:
            tangent = model.above(self._tangent(model, sample, which))
            model.program.nonpositive(model.key("tangent"), tangent - bound, self.slots[which])

    def lower(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        """The lower model is the function itself if it is concave, and otherwise its tangent."""
        if self.is_convex(self.parameter):
            tangent = model.below(self._tangent(model, sample, which))
            model.program.nonpositive(model.key("tangent"), bound - tangent, self.slots[which])
        else:
            self._exact(model, which, bound, above=not self.is_rising(self.parameter))

    def gaps(self, centre: Sample, new: Sample, step: Vector) -> tuple[Vector, Vector]:
        """`|f - tangent|` on the side that is a tangent, and zero on the exact side."""
        assert isinstance(centre, AtomSample)
        gap = np.abs(new.values - centre.values - centre.offsets - centre.slopes.along(step))
        return (self._zeros, gap) if self.is_convex(self.parameter) else (gap, self._zeros)

    def smoothness(self, centre: Sample, new: Sample, lengths: Vector) -> Vector:
        """The norm of the gradient's change, on the side that is a tangent."""
        assert isinstance(centre, AtomSample)
        assert isinstance(new, AtomSample)
        turns = np.zeros((2, len(self.slots)))
        if self.smooth:
            turn = self.slopes(finite(new.derivatives - centre.derivatives))
            squares = group_sum(turn.rows, (turn.values * lengths[turn.columns]) ** 2, len(turn))
            turns[int(self.is_convex(self.parameter))] = np.sqrt(squares)
        return turns

    def change(self, sample: Sample, radius: Vector) -> Vector:
        """The `secant`, with each argument moved by the largest change of one of its parts."""
        assert isinstance(sample, AtomSample)
        return self.secant(sample, self.arguments.largest(radius))

    def smooth_within(self, sample: Sample, radius: Vector) -> Mask | None:
        """The nodes none of whose arguments moves further than its `validity`."""
        assert isinstance(sample, AtomSample)
        beyond = ~(self.arguments.largest(radius) <= self.validity(sample))
        return group_sum(self.owners, beyond * 1.0, len(self.slots)) == 0

    def reaches_pole(self, sample: Sample, radius: Vector) -> Mask:
        assert isinstance(sample, AtomSample)
        is_near = self.poles(sample, self.arguments.magnitudes.along(radius))
        return group_sum(self.owners, is_near * 1.0, len(self.slots)) > 0

    def expand(self, expansion: Expansion, sample: Sample) -> Affine:
        """Each node's change to first order, plus the probe that carries its Hessian."""
        assert isinstance(sample, AtomSample)
        bends = self.bends(sample)
        if not expansion.local.kinks:  # in a trial step, the nodes that are not smooth keep cones
            smooth = self.smooth_within(sample, expansion.blur)
            assert smooth is not None
            bends = bends._replace(weights=bends.weights * smooth[bends.owners])
        # An argument that is zero but for rounding must not hold back every step.
        rounding = NEGLIGIBLE_SHARE * bends.left.magnitudes.along(np.abs(finite(expansion.values)))
        bends = bends._replace(validity=np.maximum(bends.validity, rounding))
        return self._expanded(expansion, sample, bends)

    def _expanded(self, expansion: Expansion, sample: AtomSample, bends: Bends) -> Affine:
        """The tangents plus the probes for these second derivatives. Nodes at cusps are noted."""
        probes = expansion.bent(len(self.slots), bends)
        signs = self.edges(sample)
        at = np.flatnonzero(signs)
        if len(at):
            nodes = self.owners[at]
            rises = np.sign(sample.derivatives[at]) * signs[at]
            inward = self.arguments.take(at) * signs[at]
            cusps = Cusps(self.slots[nodes], probes.columns[nodes], inward, rises)
            expansion.local.cusps.append(cusps)
        return expansion.of(sample.slopes) + probes

    def bends(self, sample: AtomSample) -> Bends:
        """The Hessian by slots, `sum_i f_ii da_i^2`, for a function without mixed derivatives."""
        weights = self.second_derivatives(sample)
        return Bends(self.owners, self.arguments, self.arguments, weights, self.validity(sample))

    def _tangent(self, model: Surrogate, sample: Sample, which: Indices) -> Affine:
        """The tangents of the nodes `which`, with their offsets, as functions of slots."""
        assert isinstance(sample, AtomSample)
        return model.tangent(sample, which) + sample.offsets[which]

    def _exact(self, model: Surrogate, which: Indices, bound: Affine, above: bool) -> None:
        """Write the cones of the nodes `which`. Their arguments are replaced by upper models if
        `above`, and otherwise by lower ones."""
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
    """Bound the arguments from above by columns, as in Lemma 1.

    An argument `t` that is `split` gives two, at least `max(t, 0)` and `max(-t, 0)`. The second
    result is the position of the argument that each came from.
    """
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
    """Which entries equal the one before."""
    return np.append(False, ascending[1:] == ascending[:-1])


class Scalar(Atom, Saturating):
    """An atom of one argument. Between any argument at which it is too flat for floating point and
    the nearer of 1 and -1, neither it nor its slope changes sign."""

    def unsaturated(self, point: Vector) -> Sample:
        sample = self.evaluate(point, self._zeros)
        is_flat = (sample.derivatives == 0) | (sample.values == 0)
        arguments = np.where(is_flat, np.sign(sample.arguments), sample.arguments)
        values = self.function(arguments)
        return Sample(values, self.slopes(self.linearise(arguments, values)[0]), self._zeros)
