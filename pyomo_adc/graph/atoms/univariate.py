"""Smooth functions of one argument that have no cone of their own.

For `f` and for `-f`, each names a *gauge*: a convex `g` that has a cone, and that curves upward at
least as much. Then `f - g` is concave, so `g` plus the tangent of `f - g` lies above `f`.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector
from pyomo_adc.convex.program import Kind
from pyomo_adc.graph.atoms.atom import AtomSample, Interval
from pyomo_adc.graph.atoms.indefinite import Indefinite
from pyomo_adc.graph.atoms.power import CUSP
from pyomo_adc.graph.jet import DERIVATIVES
from pyomo_adc.graph.sample import ROUNDING, Sample, finite, tangent_gap
from pyomo_adc.graph.surrogate import Surrogate

#: The largest size of the second derivative, rounded up.
CURVATURES = {"sin": 1.0, "cos": 1.0, "tanh": 0.77, "atan": 0.65, "asinh": 0.385}
NORMAL_CURVATURE = 0.242
#: Where the functions with a bounded domain are defined.
DOMAINS = {"asin": (-1.0, 1.0), "acos": (-1.0, 1.0), "atanh": (-1.0, 1.0), "acosh": (1.0, math.inf)}
#: The largest ratio of the second derivative to that of the root of the distance to the edge.
ARCSINE_WEIGHT = math.sqrt(2)
ACOSH_WEIGHT = 1.54
EXPONENTIAL = math.inf  # as a gauge's exponent


class Gauge(NamedTuple):
    """`weight * shape(t)`, with `t = slope * argument + shift`.

    The shape is `t**2`, `exp(t)`, `-sqrt(t)`, or another power of `max(t, 0)`.
    """

    exponent: float
    weight: Any
    slope: Any
    shift: Any = 0.0

    def at(self, arguments: Vector) -> tuple[Vector, Vector]:
        """Its values and derivatives."""
        inside = self.slope * arguments + self.shift
        if self.exponent == EXPONENTIAL:
            values = slopes = np.exp(inside)
        else:
            inside = inside if self.exponent == 2 else np.maximum(inside, 0.0)
            sign = -1.0 if 0 < self.exponent < 1 else 1.0
            values = sign * inside**self.exponent
            slopes = sign * self.exponent * inside ** (self.exponent - 1)
        return self.weight * values, self.weight * self.slope * slopes


class Univariate(Indefinite):
    """The parameter is the function's name, unless a subclass has other derivatives."""

    @abstractmethod
    def gauge(self, arguments: Vector, sign: float) -> Gauge:
        """That of `sign * function`, for models centred at these arguments."""

    def anchor(self, arguments: Vector) -> Vector:
        """Where the tangent is taken."""
        return arguments

    def derivatives(self, arguments: Vector) -> tuple[Vector, Vector]:
        return DERIVATIVES[self.parameter][1](arguments, self.function(arguments))

    @staticmethod
    def image(arguments: Sequence[Interval], parameter: Any) -> Interval:
        """For a monotone function."""
        with np.errstate(all="ignore"):
            ends = np.clip(arguments[0], *DOMAINS.get(parameter, (-np.inf, np.inf)))
            low, high = np.sort(DERIVATIVES[parameter][0](ends))
        return float(low), float(high)

    def explain(self, sample: Sample, term: int) -> str:
        noun = self.parameter if isinstance(self.parameter, str) else self.noun
        return f"the {noun} in '{self.names[term]}' has no finite value"

    def function(self, arguments: Vector) -> Vector:
        return DERIVATIVES[self.parameter][0](arguments)

    def linearise(self, arguments: Vector, values: Vector) -> tuple[Vector, Vector | float]:
        at = self.anchor(arguments)
        slopes = self.derivatives(at)[0]
        if at is arguments:
            return slopes, 0.0
        return slopes, self.function(at) + slopes * (arguments - at) - values

    def second_derivatives(self, sample: AtomSample) -> Vector:
        at = self.anchor(sample.arguments)
        return np.where(at == sample.arguments, self.derivatives(at)[1], 0.0)

    def secant(self, sample: AtomSample, radius: Vector) -> Vector:
        near = np.minimum(radius, self.validity(sample))
        return near * (np.abs(sample.derivatives) + np.abs(self.second_derivatives(sample)) * near)

    def majorize(
        self, model: Surrogate, sample: AtomSample, which: Indices, bound: Affine, sign: float
    ) -> None:
        at = self.anchor(finite(sample.arguments))
        gauge = self.gauge(at, sign)
        ids = self.ids(which, sign)
        ones = np.ones(len(at))
        values, slopes = gauge.at(at)
        # One coefficient, so that a nonlinear argument is modelled on one side only.
        rest = (self.arguments - at) * (sign * sample.derivatives - slopes)
        room = bound - model.above((rest + (sign * self.function(at) - values)).take(which))
        weights = (ones * gauge.weight)[which]
        flat = np.flatnonzero(weights == 0)
        model.program.nonpositive(model.key("flat"), -room.take(flat), ids[flat])
        bent = np.flatnonzero(weights)
        inside = (self.arguments * (ones * gauge.slope) + gauge.shift).take(which[bent])
        self._shape(model, gauge.exponent, inside, room.take(bent) * (1 / weights[bent]), ids[bent])

    def gaps(self, centre: Sample, new: Sample, step: Vector) -> tuple[Vector, Vector]:
        assert isinstance(centre, AtomSample)
        assert isinstance(new, AtomSample)
        at = self.anchor(centre.arguments)
        beyond = tangent_gap(centre, new, step) - centre.offsets
        gaps = []
        for sign in (1.0, -1.0):
            gauge = self.gauge(at, sign)
            values, slopes = gauge.at(at)
            remainder = gauge.at(new.arguments)[0] - values - slopes * (new.arguments - at)
            gaps.append(np.abs(finite(remainder) - sign * beyond))
        return gaps[0], gaps[1]

    def _shape(
        self, model: Surrogate, exponent: float, inside: Affine, room: Affine, ids: Indices
    ) -> None:
        program = model.program
        if exponent == 2:
            self.cone(model, inside, np.arange(len(ids)), room, ids)
            return
        if exponent == EXPONENTIAL:
            program.convex(model.key("exp"), Kind.EXP, model.above(inside), room, ids=ids)
            return
        if exponent > 1:
            key = model.key("positive part")
            centre = np.maximum(inside(model.centre), 0.0)
            scale = inside.largest(model.radius)
            base = Affine.of(program.add_columns(key, ids, 0.0, np.inf, centre, scale))
            program.nonpositive(key, model.above(inside) - base, ids)
        else:
            base = model.below(inside)
        exponents = np.full(len(ids), float(exponent))
        program.convex(model.key("power"), Kind.POWER, base, room, ids=ids, exponents=exponents)


class Wave(Univariate):
    """The functions in `CURVATURES`."""

    @staticmethod
    def image(arguments: Sequence[Interval], parameter: Any) -> Interval:
        if parameter not in ("sin", "cos"):
            return Univariate.image(arguments, parameter)
        low, high = arguments[0]
        if not high - low < 2 * math.pi:
            return -1.0, 1.0
        # The extremes lie at whole numbers of half turns from a peak: peaks at the even ones.
        peak = math.pi / 2 * (parameter == "sin")
        turns = range(math.ceil((low - peak) / math.pi), math.floor((high - peak) / math.pi) + 1)
        values = [*Univariate.image(arguments, parameter), *((-1.0) ** (n % 2) for n in turns)]
        return min(values), max(values)

    def gauge(self, arguments: Vector, sign: float) -> Gauge:
        return Gauge(2, CURVATURES[self.parameter] / 2, 1.0, -arguments)

    def validity(self, sample: AtomSample) -> Vector:
        if self.parameter in ("atan", "asinh"):  # far out they behave as a power and a log
            return np.maximum(np.abs(sample.arguments), 1.0)
        return np.ones(len(self.owners))


class NormalShare(Univariate):
    """The standard normal distribution function."""

    @staticmethod
    def image(arguments: Sequence[Interval], parameter: Any) -> Interval:
        low, high = ndtr(arguments[0])
        return float(low), float(high)

    def function(self, arguments: Vector) -> Vector:
        return ndtr(arguments)

    def derivatives(self, arguments: Vector) -> tuple[Vector, Vector]:
        density = np.exp(-(arguments**2) / 2) / math.sqrt(2 * math.pi)
        return density, -arguments * density

    def gauge(self, arguments: Vector, sign: float) -> Gauge:
        return Gauge(2, NORMAL_CURVATURE / 2, 1.0, -arguments)

    def validity(self, sample: AtomSample) -> Vector:
        return 1 / np.maximum(np.abs(sample.arguments), 1.0)


class Sinh(Univariate):
    def gauge(self, arguments: Vector, sign: float) -> Gauge:
        return Gauge(EXPONENTIAL, 0.5, sign)

    def validity(self, sample: AtomSample) -> Vector:
        return np.ones(len(self.owners))


class Arc(Univariate):
    """The functions in `DOMAINS`. Their slopes are infinite at the edges."""

    def gauge(self, arguments: Vector, sign: float) -> Gauge:
        if self.parameter == "acosh":
            return Gauge(0.5, ACOSH_WEIGHT * (sign < 0), 1.0, -1.0)
        if self.parameter == "atanh":
            return Gauge(-1, 0.5, -sign, 1.0)
        return Gauge(0.5, ARCSINE_WEIGHT, sign if self.parameter == "acos" else -sign, 1.0)

    def anchor(self, arguments: Vector) -> Vector:
        low, high = DOMAINS[self.parameter]
        return np.clip(arguments, low + CUSP, high - CUSP)

    def validity(self, sample: AtomSample) -> Vector:
        return np.abs(np.abs(sample.arguments) - 1)

    def secant(self, sample: AtomSample, radius: Vector) -> Vector:
        """At an edge they change as a root does."""
        tangent = np.abs(sample.derivatives) * radius
        return np.minimum(tangent, 1.0 if self.parameter == "atanh" else np.sqrt(2 * radius))


class WholePower(Univariate):
    """The parameter is the exponent, and the base may have either sign."""

    noun = "power"

    def function(self, arguments: Vector) -> Vector:
        return arguments**self.parameter

    def derivatives(self, arguments: Vector) -> tuple[Vector, Vector]:
        power = self.parameter
        second = power * (power - 1) * arguments ** (power - 2)
        return power * arguments ** (power - 1), second


class OddPower(WholePower):
    @staticmethod
    def image(arguments: Sequence[Interval], parameter: Any) -> Interval:
        with np.errstate(over="ignore"):
            low, high = np.array(arguments[0]) ** parameter
        return float(low), float(high)

    def gauge(self, arguments: Vector, sign: float) -> Gauge:
        return Gauge(self.parameter, 1.0, sign)

    def secant(self, sample: AtomSample, radius: Vector) -> Vector:
        return np.maximum(np.abs(sample.derivatives) * radius, radius**self.parameter)


class Branched(Univariate):
    """It has poles. Its models hold between those next to the centre, and keep a step there."""

    @staticmethod
    def image(arguments: Sequence[Interval], parameter: Any) -> Interval:
        return -math.inf, math.inf

    @abstractmethod
    def branch(self, arguments: Vector) -> tuple[Vector, Vector]:
        """The poles on either side; infinite where there is none."""

    def validity(self, sample: AtomSample) -> Vector:
        low, high = self.branch(sample.arguments)
        return np.minimum(sample.arguments - low, high - sample.arguments)

    def smooth_within(self, sample: Sample, radius: Vector) -> Mask:
        """A tangent does not see the pole, so all inputs together must fall short of it."""
        assert isinstance(sample, AtomSample)
        return self.arguments.magnitudes.along(radius) < self.validity(sample)

    def majorize(
        self, model: Surrogate, sample: AtomSample, which: Indices, bound: Affine, sign: float
    ) -> None:
        super().majorize(model, sample, which, bound, sign)
        for side, poles in zip((-1.0, 1.0), self.branch(sample.arguments), strict=True):
            kept = which[np.isfinite(poles[which])]
            past = model.above((self.arguments.take(kept) - poles[kept]) * side)
            model.program.nonpositive(model.key(f"pole{side}"), past, self.ids(kept, sign))


class Reciprocal(Branched, WholePower):
    """A negative whole power."""

    noun = "ratio"

    @staticmethod
    def image(arguments: Sequence[Interval], parameter: Any) -> Interval:
        return -math.inf if parameter % 2 else 0.0, math.inf

    def branch(self, arguments: Vector) -> tuple[Vector, Vector]:
        return np.where(arguments < 0, -np.inf, 0.0), np.where(arguments < 0, 0.0, np.inf)

    def gauge(self, arguments: Vector, sign: float) -> Gauge:
        side = np.where(arguments < 0, -1.0, 1.0)
        return Gauge(self.parameter, (sign * side**self.parameter > 0) * 1.0, side)


class Tangent(Branched):
    """`tan` is the sum of `1 / (pole - a)` over its poles. In the second derivative, those on the
    left outweigh all on the right but the nearest."""

    @staticmethod
    def image(arguments: Sequence[Interval], parameter: Any) -> Interval:
        if Tangent.has_pole(arguments[0]):
            return Branched.image(arguments, parameter)
        return Univariate.image(arguments, parameter)

    @staticmethod
    def has_pole(interval: Interval) -> bool:
        low, high = interval
        room = ROUNDING * max(abs(low), abs(high))
        if not high - low < math.pi:
            return True
        return round((low - room) / math.pi) != round((high + room) / math.pi)

    def branch(self, arguments: Vector) -> tuple[Vector, Vector]:
        middle = np.round(arguments / np.pi) * np.pi
        return middle - np.pi / 2, middle + np.pi / 2

    def gauge(self, arguments: Vector, sign: float) -> Gauge:
        return Gauge(-1, 1.0, -sign, sign * self.branch(arguments)[sign > 0])
