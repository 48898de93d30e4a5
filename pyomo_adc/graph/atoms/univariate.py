"""The smooth functions of one argument that have no cone of their own, each with its gauge.

They are Pyomo's trigonometric and hyperbolic functions, the normal distribution function, and whole
powers of a base of either sign. `gauge.py` turns a gauge into the two models.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector
from pyomo_adc.graph import intervals
from pyomo_adc.graph.atoms.atom import AtomSample, Interval
from pyomo_adc.graph.atoms.gauge import EXPONENTIAL, Gauge, Univariate
from pyomo_adc.graph.atoms.power import CUSP
from pyomo_adc.graph.formula import Formula
from pyomo_adc.graph.intervals import DOMAINS
from pyomo_adc.graph.sample import Sample
from pyomo_adc.graph.surrogate import Surrogate

#: The largest size of the second derivative, rounded up.
CURVATURES = {"sin": 1.0, "cos": 1.0, "tanh": 0.77, "atan": 0.65, "asinh": 0.385}
NORMAL_CURVATURE = 0.242  # the same for the normal distribution function
#: The largest ratio of the second derivative to that of the root of the distance to the edge.
ARCSINE_WEIGHT = math.sqrt(2)
ACOSH_WEIGHT = 1.54


class Wave(Univariate):
    """The functions in `CURVATURES`. Their second derivatives are bounded, so a square is a
    gauge."""

    def gauge(self, arguments: Vector, sign: float) -> Gauge:
        return Gauge(2, CURVATURES[self.parameter] / 2, 1.0, -arguments)

    def validity(self, sample: AtomSample) -> Vector:
        if self.parameter in ("atan", "asinh"):  # far out they behave as a power and a log
            return np.maximum(np.abs(sample.arguments), 1.0)
        return np.ones(len(self.owners))


class NormalShare(Univariate):
    """The standard normal distribution function."""

    @staticmethod
    def image(arguments: Sequence[Interval], parameter: object) -> Interval:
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
    """`sinh(a)`. The gauge of `sign * sinh` is its convex half, `exp(sign * a) / 2`."""

    def gauge(self, arguments: Vector, sign: float) -> Gauge:
        return Gauge(EXPONENTIAL, 0.5, sign)

    def validity(self, sample: AtomSample) -> Vector:
        return np.ones(len(self.owners))


class Arc(Univariate):
    """The functions in `DOMAINS`. Their slopes are infinite at the edges, so each gauge is a root
    or the reciprocal of the distance to an edge."""

    def gauge(self, arguments: Vector, sign: float) -> Gauge:
        if self.parameter == "acosh":
            return Gauge(0.5, ACOSH_WEIGHT * (sign < 0), 1.0, -1.0)
        if self.parameter == "atanh":
            return Gauge(-1, 0.5, -sign, 1.0)
        return Gauge(0.5, ARCSINE_WEIGHT, sign if self.parameter == "acos" else -sign, 1.0)

    def anchor(self, arguments: Vector) -> Vector:
        """The tangent is taken at least `CUSP` inside the domain, where the slope is finite."""
        low, high = DOMAINS[self.parameter]
        return np.clip(arguments, low + CUSP, high - CUSP)

    def validity(self, sample: AtomSample) -> Vector:
        """The distance to the nearest edge."""
        return np.abs(np.abs(sample.arguments) - 1)

    def poles(self, sample: AtomSample, radius: Vector) -> Mask:
        return (self.validity(sample) <= radius) & (self.parameter == "atanh")

    def edges(self, sample: AtomSample) -> Vector:
        return np.sign(self.anchor(sample.arguments) - sample.arguments)

    def secant(self, sample: AtomSample, radius: Vector) -> Vector:
        """The tangent's change, capped at that of a root, or at 1 for `atanh`."""
        tangent = np.abs(sample.derivatives) * radius
        return np.minimum(tangent, 1.0 if self.parameter == "atanh" else np.sqrt(2 * radius))


class WholePower(Univariate):
    """`a**p` for a whole `p`, which is the parameter. The base may have either sign."""

    noun = "power"

    @staticmethod
    def image(arguments: Sequence[Interval], parameter: float) -> Interval:
        return intervals.power(arguments[0], parameter)

    @staticmethod
    def formula(arguments: Sequence[Formula], parameter: float) -> Formula | None:
        return arguments[0].power(parameter)

    def function(self, arguments: Vector) -> Vector:
        return arguments**self.parameter

    def derivatives(self, arguments: Vector) -> tuple[Vector, Vector]:
        power = self.parameter
        second = power * (power - 1) * arguments ** (power - 2)
        return power * arguments ** (power - 1), second


class OddPower(WholePower):
    """`a**p` for an odd `p > 1`. The gauge of `sign * a**p` is `max(sign * a, 0)**p`."""

    def gauge(self, arguments: Vector, sign: float) -> Gauge:
        return Gauge(self.parameter, 1.0, sign)

    def secant(self, sample: AtomSample, radius: Vector) -> Vector:
        return np.maximum(np.abs(sample.derivatives) * radius, radius**self.parameter)


class Branched(Univariate):
    """A function with poles. Its models hold between the two poles next to the centre, and keep a
    step between them."""

    @abstractmethod
    def branch(self, arguments: Vector) -> tuple[Vector, Vector]:
        """The nearest pole below each argument, and the nearest above; infinite if there is
        none."""

    def validity(self, sample: AtomSample) -> Vector:
        """The distance to the nearest pole."""
        low, high = self.branch(sample.arguments)
        return np.minimum(sample.arguments - low, high - sample.arguments)

    def poles(self, sample: AtomSample, radius: Vector) -> Mask:
        return self.validity(sample) <= radius

    def smooth_within(self, sample: Sample, radius: Vector) -> Mask:
        """A tangent does not see the pole, so all inputs together must fall short of it."""
        assert isinstance(sample, AtomSample)
        return self.arguments.magnitudes.along(radius) < self.validity(sample)

    def majorize(
        self, model: Surrogate, sample: AtomSample, which: Indices, bound: Affine, sign: float
    ) -> None:
        """The usual model, and rows that keep each argument between its poles."""
        super().majorize(model, sample, which, bound, sign)
        for side, poles in zip((-1.0, 1.0), self.branch(sample.arguments), strict=True):
            kept = which[np.isfinite(poles[which])]
            past = model.above((self.arguments.take(kept) - poles[kept]) * side)
            model.program.nonpositive(model.key(f"pole{side}"), past, self.ids(kept, sign))


class Reciprocal(Branched, WholePower):
    """`a**p` for a whole `p < 0`. On a convex branch it is its own gauge; a concave one needs
    none."""

    noun = "ratio"

    def branch(self, arguments: Vector) -> tuple[Vector, Vector]:
        return np.where(arguments < 0, -np.inf, 0.0), np.where(arguments < 0, 0.0, np.inf)

    def gauge(self, arguments: Vector, sign: float) -> Gauge:
        side = np.where(arguments < 0, -1.0, 1.0)
        is_convex = sign * side**self.parameter > 0
        return Gauge(self.parameter, is_convex * 1.0, side)


class Tangent(Branched):
    """`tan(a)`, which is the sum of `1 / (pole - a)` over its poles.

    In the second derivative, the poles on the left outweigh all on the right but the nearest. So
    that pole's part is a gauge.
    """

    def branch(self, arguments: Vector) -> tuple[Vector, Vector]:
        middle = np.round(arguments / np.pi) * np.pi
        return middle - np.pi / 2, middle + np.pi / 2

    def gauge(self, arguments: Vector, sign: float) -> Gauge:
        """`1 / (pole - a)` for the pole above `a`; for `-tan`, the same with the pole below."""
        return Gauge(-1, 1.0, -sign, sign * self.branch(arguments)[sign > 0])
