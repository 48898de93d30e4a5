"""Functions that scale with their arguments: `a log(a / b)`, `|a|^2 / b` and `a^p b^(1 - p)`.

Written as products they would hide their curvature. Each has a cone of its own.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector, group_max, group_sum
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.convex.program import Kind
from pyomo_adc.graph.atoms.atom import Atom, AtomSample, Call, Interval
from pyomo_adc.graph.atoms.power import TINY
from pyomo_adc.graph.curvature import AFFINE, CONCAVE, CONVEX, UNKNOWN
from pyomo_adc.graph.expansion import Expansion
from pyomo_adc.graph.form import Form
from pyomo_adc.graph.formula import Formula
from pyomo_adc.graph.kinks import INSIDE
from pyomo_adc.graph.local import Bends, LocalModel
from pyomo_adc.graph.sample import Sample
from pyomo_adc.graph.surrogate import Surrogate


class Perspective(Atom):
    """A function with `f(t a) = t f(a)` for `t > 0`.

    Unless a subclass says otherwise, it is convex and falls in its last argument, and the other
    arguments are affine in variables.
    """

    nests = False

    @staticmethod
    def is_rising(parameter: object) -> bool:
        return False

    @classmethod
    def composed_curvature(cls, item: Call, curvature: Callable[[Form], int]) -> int:
        """It is convex if its last argument is concave and the others are affine."""
        *others, last = map(curvature, item.arguments)
        return CONVEX if last & CONCAVE and set(others) == {AFFINE} else UNKNOWN

    def expand(self, expansion: Expansion, sample: Sample) -> Affine:
        """Second derivatives are left out within the blur of zero, where they are unbounded."""
        assert isinstance(sample, AtomSample)
        smooth = self.smooth_within(sample, expansion.blur)
        assert smooth is not None
        bends = self.bends(sample)
        bends = bends._replace(weights=np.where(smooth[bends.owners], bends.weights, 0.0))
        return self._expanded(expansion, sample, bends)

    def poles(self, sample: AtomSample, radius: Vector) -> Mask:
        """The last argument is near a pole if it is near zero, and some other one is not."""
        is_zero = np.abs(sample.arguments) <= radius
        others = group_sum(self.owners, ~is_zero * 1.0, len(self.slots))[self.owners]
        return is_zero & (others > 0) & np.append(np.diff(self.owners) > 0, True)

    def validity(self, sample: AtomSample) -> Vector:
        """Each argument's distance to zero."""
        return sample.arguments

    def secant(self, sample: AtomSample, radius: Vector) -> Vector:
        """The largest change of the tangent by one argument."""
        return group_max(self.owners, np.abs(sample.derivatives) * radius, len(self.slots))


class Paired(Perspective):
    """A perspective of two arguments, whose Hessian is `weight * (da / a - db / b)^2`.

    Its `second_derivatives` gives that weight, by node.
    """

    def bends(self, sample: AtomSample) -> Bends:
        count = len(self.slots)
        factors = np.tile([1.0, -1.0], count) / np.maximum(sample.arguments, TINY)
        turn = (self.arguments * factors).gathered(self.owners, count)
        weights = self.second_derivatives(sample)
        return Bends(np.arange(count), turn, turn, weights, np.ones(count))


class Entropy(Paired):
    """`a log(a / b)`. Like the log that it was written with, it has no value at zero."""

    noun = "log"

    @staticmethod
    def image(arguments: Sequence[Interval], parameter: object) -> Interval:
        """It is at least `-b / e`, and largest at the least `b` and an end of the range of `a`."""
        (low, high), (least, most) = (np.maximum(ends, 0.0) for ends in arguments)
        with np.errstate(all="ignore"):
            top = np.max([a * np.log(a / least) if a else 0.0 for a in (low, high)])
        return -float(most) / math.e, float(top) if top < math.inf else math.inf

    @staticmethod
    def formula(arguments: Sequence[Formula], parameter: object) -> Formula | None:
        ratio = Formula.of("over", *arguments)
        return Formula.of("times", arguments[0], Formula.of("log", ratio))

    def function(self, arguments: Vector) -> Vector:
        return arguments[::2] * (np.log(arguments[::2]) - np.log(arguments[1::2]))

    def linearise(self, arguments: Vector, values: Vector) -> tuple[Vector, float]:
        """`log(a / b) + 1` by `a`, and `-a / b` by `b`."""
        ratios = arguments[::2] / arguments[1::2]
        return np.column_stack([np.log(ratios) + 1, -ratios]).ravel(), 0.0

    def second_derivatives(self, sample: AtomSample) -> Vector:
        return sample.arguments[::2]

    def secant(self, sample: AtomSample, radius: Vector) -> Vector:
        """The tangent's change or the bend's, whichever is larger, since the slope can vanish."""
        bend = radius[::2] * np.log1p(radius[::2] / np.maximum(sample.arguments[::2], TINY))
        return np.fmax(super().secant(sample, radius), bend)

    def cone(
        self, model: Surrogate, arguments: Affine, owners: Indices, bound: Affine, ids: Indices
    ) -> None:
        model.program.convex(model.key("entropy"), Kind.ENTROPY, arguments, bound, owners, ids[::2])


class GeometricMean(Paired):
    """`a^p b^(1 - p)`, with the parameter `p`. At zero its tangent is that of a point nearby."""

    noun = "geometric mean"
    nests = True

    @staticmethod
    def is_convex(parameter: float) -> bool:
        return False

    @staticmethod
    def is_rising(parameter: object) -> bool:
        return True

    @classmethod
    def composed_curvature(cls, item: Call, curvature: Callable[[Form], int]) -> int:
        """It is concave if both arguments are."""
        return CONCAVE if all(curvature(form) & CONCAVE for form in item.arguments) else UNKNOWN

    @staticmethod
    def image(arguments: Sequence[Interval], parameter: float) -> Interval:
        ends = np.maximum(arguments, 0.0).T.tolist()
        low, high = (a**parameter * b ** (1 - parameter) if a and b else 0.0 for a, b in ends)
        return low, high

    @staticmethod
    def formula(arguments: Sequence[Formula], parameter: float) -> Formula | None:
        first, second = arguments
        return Formula.of("times", first.power(parameter), second.power(1 - parameter))

    @cached_property
    def _powers(self) -> Vector:
        """The exponent of each argument."""
        return np.tile([self.parameter, 1 - self.parameter], len(self.slots))

    def function(self, arguments: Vector) -> Vector:
        powers = arguments**self._powers
        return powers[::2] * powers[1::2]

    def linearise(self, arguments: Vector, values: Vector) -> tuple[Vector, Vector]:
        """The tangent is taken where both arguments are at least `TINY`, so that it is finite."""
        at = np.maximum(arguments, TINY)
        slopes = self._powers * self.function(at)[self.owners] / at
        return slopes, group_sum(self.owners, slopes * arguments, len(values)) - values

    def second_derivatives(self, sample: AtomSample) -> Vector:
        return -self.parameter * (1 - self.parameter) * sample.values

    def poles(self, sample: AtomSample, radius: Vector) -> Mask:
        return np.zeros(len(self.owners), dtype=bool)

    def edges(self, sample: AtomSample) -> Vector:
        """An argument that is zero while the other is not. Both at zero make a kink."""
        is_zero = (sample.arguments <= TINY).reshape(-1, 2)
        return 1.0 * (is_zero & ~is_zero[:, ::-1]).ravel()

    def secant(self, sample: AtomSample, radius: Vector) -> Vector:
        """The tangent's change, capped at the value after the move, as slopes are huge near
        zero."""
        rise = self.function(np.maximum(sample.arguments, 0.0) + radius)
        return np.fmin(super().secant(sample, radius), rise)

    def expand(self, expansion: Expansion, sample: Sample) -> Affine:
        """A node with both arguments within their blurs of zero is a kink."""
        assert isinstance(sample, AtomSample)
        is_zero = sample.arguments <= expansion.blur_of(self.arguments)
        at_apex = is_zero[::2] & is_zero[1::2] & expansion.local.kinks
        changes = super().expand(expansion, sample) * ~at_apex
        nodes = np.flatnonzero(at_apex)
        arguments = expansion.of(self.arguments)
        apexes = [self._apex(expansion.local, arguments.take(2 * n + np.arange(2))) for n in nodes]
        return changes + Affine.stack(apexes).gathered(nodes, len(self.slots))

    def cone(
        self, model: Surrogate, arguments: Affine, owners: Indices, bound: Affine, ids: Indices
    ) -> None:
        exponents = np.full(len(bound), float(self.parameter))
        model.program.convex(
            model.key("mean"), Kind.MEAN, arguments, -bound, owners, ids[::2], exponents=exponents
        )

    def _apex(self, local: LocalModel, pair: Affine) -> Affine:
        """The change where both arguments are zero: anything from zero up to the tangents."""
        value = Affine.of(local.add_columns(1))
        local.add_rows(Affine.stack([-value, value - (pair * self._powers[:2]).total()]))
        local.separators.append(partial(self._separate, local, pair, value))
        return value

    def _separate(self, local: LocalModel, pair: Affine, value: Affine, direction: Vector) -> bool:
        """Add the tangent along `direction`, if that direction violates it. True if so."""
        moved = np.maximum(pair.along(direction), 0.0)
        moved = np.maximum(moved, INSIDE * moved.max())
        mean = (moved ** self._powers[:2]).prod()
        if not mean or value.along(direction)[0] <= mean * (1 + INSIDE):
            return False
        local.add_rows(value - (pair * (self._powers[:2] * mean / moved)).total())
        return True


class SquaresOverLinear(Perspective):
    """`(a_1^2 + ... + a_m^2) / b`, where `b` is the last argument and positive."""

    noun = "ratio"

    @staticmethod
    def image(arguments: Sequence[Interval], parameter: object) -> Interval:
        least = arguments[-1][0]
        top = sum(max(low * low, high * high) for low, high in arguments[:-1])
        return 0.0, top / least if least > 0 else math.inf

    @staticmethod
    def formula(arguments: Sequence[Formula], parameter: object) -> Formula | None:
        return Formula.of("over", Formula.sum_of_squares(arguments[:-1]), arguments[-1])

    def __init__(self, items: Sequence[Call], slots: Indices, names: Sequence[object]) -> None:
        super().__init__(items, slots, names)
        self._is_divisor = np.append(np.diff(self.owners) > 0, True)
        self._divisors = np.flatnonzero(self._is_divisor)

    def function(self, arguments: Vector) -> Vector:
        squares = group_sum(self.owners, arguments**2 * ~self._is_divisor, len(self.slots))
        divisors = arguments[self._divisors]
        return np.where(divisors > 0, squares / divisors, np.nan)

    def linearise(self, arguments: Vector, values: Vector) -> tuple[Vector, float]:
        """`2 a_i / b` by each `a_i`, and `-value / b` by `b`."""
        slopes = np.where(self._is_divisor, -values[self.owners], 2 * arguments)
        return slopes / arguments[self._divisors][self.owners], 0.0

    def second_derivatives(self, sample: AtomSample) -> Vector:
        """`2 / b` by each `a_i`, and `2 value / b^2` by `b`."""
        parts = np.where(self._is_divisor, sample.values[self.owners], 1.0)
        divisors = sample.arguments[self._divisors][self.owners]
        return 2 * parts / divisors ** (1 + self._is_divisor)

    def validity(self, sample: AtomSample) -> Vector:
        """Only `b` has a limit, which is its distance to zero."""
        return np.where(self._is_divisor, sample.arguments, np.inf)

    def bends(self, sample: AtomSample) -> Bends:
        """The Hessian's diagonal, and then the mixed derivatives by `b` and each `a_i`."""
        count = len(self.slots)
        divisors = sample.arguments[self._divisors]
        mixed = self.arguments * (sample.derivatives * ~self._is_divisor)
        return Bends(
            np.append(self.owners, np.arange(count)),
            Affine.stack([self.arguments, self.arguments.take(self._divisors)]),
            Affine.stack([self.arguments, mixed.gathered(self.owners, count)]),
            np.append(self.second_derivatives(sample), -2 / divisors),
            np.append(self.validity(sample), divisors),
        )

    def secant(self, sample: AtomSample, radius: Vector) -> Vector:
        divisors = sample.arguments[self._divisors][self.owners]
        bend = radius**2 / np.maximum(divisors, radius[self._divisors][self.owners])
        slope = np.abs(sample.derivatives) * radius
        own = np.where(
            self._is_divisor, np.minimum(slope, sample.values[self.owners]), slope + bend
        )
        return group_max(self.owners, np.nan_to_num(own), len(self.slots))

    def cone(
        self, model: Surrogate, arguments: Affine, owners: Indices, bound: Affine, ids: Indices
    ) -> None:
        """`|a|^2 <= t b` is `|(2 a, t - b)| <= t + b`, once `t` and `b` are of one size."""
        is_divisor = np.append(np.diff(owners) > 0, True)
        divisors = arguments.take(np.flatnonzero(is_divisor))
        columns = model.program.columns
        bound_size, divisor_size = (
            positive(np.maximum(np.abs(each(columns.centre)), each.largest(columns.scale)))
            for each in (bound, divisors)
        )
        balance = np.sqrt(bound_size / divisor_size)
        bound = bound * (1 / balance)
        entries = arguments * np.where(is_divisor, -balance[owners], 2.0)
        entries = entries + bound.gathered(np.flatnonzero(is_divisor), len(owners))
        total = bound + divisors * balance
        model.program.convex(model.key("ratio"), Kind.NORM, entries, total, owners, ids[is_divisor])
