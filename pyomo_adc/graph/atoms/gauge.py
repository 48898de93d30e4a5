"""Both models of a smooth function of one argument that has no cone of its own.

For `f` and for `-f`, the function names a *gauge*: a convex `g` that has a cone, and that curves
upward at least as much. Then `f - g` is concave, so `g` plus the tangent of `f - g` lies above `f`.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Vector
from pyomo_adc.convex.program import Kind
from pyomo_adc.graph import intervals
from pyomo_adc.graph.atoms.atom import AtomSample, Interval, Scalar
from pyomo_adc.graph.atoms.indefinite import Indefinite
from pyomo_adc.graph.formula import Formula
from pyomo_adc.graph.jet import DERIVATIVES
from pyomo_adc.graph.sample import Sample, finite, tangent_gap
from pyomo_adc.graph.surrogate import Surrogate

EXPONENTIAL = math.inf  # as a gauge's exponent


class Gauge(NamedTuple):
    """`weight * shape(t)`, with `t = slope * argument + shift`.

    The shape is `t**2`, `exp(t)`, `-sqrt(t)`, or another power of `max(t, 0)`.
    """

    exponent: float
    weight: Vector | float
    slope: Vector | float
    shift: Vector | float = 0.0

    def at(self, arguments: Vector) -> tuple[Vector, Vector]:
        """The gauge's values and derivatives at these arguments."""
        inside = self.slope * arguments + self.shift
        if self.exponent == EXPONENTIAL:
            values = slopes = np.exp(inside)
        else:
            inside = inside if self.exponent == 2 else np.maximum(inside, 0.0)
            sign = -1.0 if 0 < self.exponent < 1 else 1.0
            values = sign * inside**self.exponent
            slopes = sign * self.exponent * inside ** (self.exponent - 1)
        return self.weight * values, self.weight * self.slope * slopes


class Univariate(Indefinite, Scalar):
    """A smooth `f(a)` whose models come from gauges.

    The parameter is the function's name in `DERIVATIVES`, unless a subclass overrides `function`
    and `derivatives`.
    """

    @abstractmethod
    def gauge(self, arguments: Vector, sign: float) -> Gauge:
        """A gauge of `sign * function`, for models centred at these arguments."""

    def anchor(self, arguments: Vector) -> Vector:
        """Where the tangent is taken: at the arguments, unless the slope is infinite there."""
        return arguments

    def derivatives(self, arguments: Vector) -> tuple[Vector, Vector]:
        """The first and the second derivatives."""
        return DERIVATIVES[self.parameter][1](arguments, self.function(arguments))

    @staticmethod
    def image(arguments: Sequence[Interval], parameter: Any) -> Interval:
        return intervals.image(parameter, arguments[0])

    @staticmethod
    def formula(arguments: Sequence[Formula], parameter: Any) -> Formula | None:
        return Formula.of(parameter, *arguments) if parameter in DERIVATIVES else None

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
        """`|f'| r + |f''| r^2`, where `r` is the radius, cut to the `validity`."""
        near = np.minimum(radius, self.validity(sample))
        return near * (np.abs(sample.derivatives) + np.abs(self.second_derivatives(sample)) * near)

    def majorize(
        self, model: Surrogate, sample: AtomSample, which: Indices, bound: Affine, sign: float
    ) -> None:
        """`g + tangent of (sign * f - g) <= bound`, with the gauge `g`."""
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
        """On each side, the gauge's excess over its tangent, minus that of `sign * f`."""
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
        """Add rows that say `shape(inside) <= room`, for the shape with this exponent."""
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
