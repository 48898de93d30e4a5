"""`a**p` on `a >= 0`: convex and rising for p > 1, concave for 0 < p < 1, falling for p < 0."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector
from pyomo_adc.convex.program import Kind
from pyomo_adc.graph import intervals
from pyomo_adc.graph.atoms.atom import AtomSample, Interval, Scalar
from pyomo_adc.graph.formula import Formula
from pyomo_adc.graph.surrogate import Surrogate

#: A root's slope is infinite at 0, so its tangent is taken this far to the right, beside the
#: constant in its argument; and at least `TINY` to the right, where the slope is still finite.
CUSP = 1e-14
TINY = 1e-30


class Power(Scalar):
    """`a**p` on `a >= 0`, where `p` is the parameter."""

    noun = "power"

    @staticmethod
    def is_convex(parameter: float) -> bool:
        return not 0 < parameter < 1

    @staticmethod
    def is_rising(parameter: float) -> bool:
        return bool(parameter > 0)

    @staticmethod
    def image(arguments: Sequence[Interval], parameter: float) -> Interval:
        low, high = arguments[0]
        return intervals.power((max(low, 0.0), max(high, 0.0)), parameter)

    @staticmethod
    def formula(arguments: Sequence[Formula], parameter: float) -> Formula | None:
        return arguments[0].power(parameter)

    @cached_property
    def _cusp(self) -> Vector:
        """For each argument, the least value at which a root's tangent is taken."""
        return np.maximum(CUSP * np.abs(self.arguments.constant), TINY)

    def function(self, arguments: Vector) -> Vector:
        return np.where(arguments < 0, np.nan, np.abs(arguments) ** self.parameter)

    def linearise(self, arguments: Vector, values: Vector) -> tuple[Vector, Vector | float]:
        """`p a**(p - 1)`. A root's tangent is taken no nearer to zero than `_cusp`."""
        power = self.parameter
        if self.is_convex(power):
            return power * arguments ** (power - 1), 0.0
        at = np.maximum(arguments, self._cusp)
        slopes = power * at ** (power - 1)
        return slopes, at**power + slopes * (arguments - at) - values

    def second_derivatives(self, sample: AtomSample) -> Vector:
        """`p (p - 1) a**(p - 2)`, and zero at a root's cusp."""
        power = self.parameter
        regular = (sample.arguments > self._cusp) | self.is_convex(power)
        return np.where(regular, power * (power - 1) * sample.arguments ** (power - 2), 0.0)

    def validity(self, sample: AtomSample) -> Vector:
        """Below a power of 2 the second derivative blows up at zero, so it holds only that far."""
        return sample.arguments if self.parameter < 2 else super().validity(sample)

    def poles(self, sample: AtomSample, radius: Vector) -> Mask:
        return (sample.arguments <= radius) & (self.parameter < 0)

    def edges(self, sample: AtomSample) -> Vector:
        return 1.0 * (sample.arguments <= self._cusp) * (not self.is_convex(self.parameter))

    def secant(self, sample: AtomSample, radius: Vector) -> Vector:
        """The tangent's change. It is at least `radius**p` for `p > 1`, at most that for a root,
        and at most the value for `p < 0`."""
        tangent = np.abs(sample.derivatives) * radius
        if self.parameter < 0:
            return np.minimum(tangent, sample.values)
        alone = radius**self.parameter
        return np.maximum(tangent, alone) if self.parameter > 1 else np.minimum(tangent, alone)

    def cone(
        self, model: Surrogate, arguments: Affine, owners: Indices, bound: Affine, ids: Indices
    ) -> None:
        bound = bound if self.is_convex(self.parameter) else -bound
        exponents = np.full(len(ids), float(self.parameter))
        model.program.convex(
            model.key("power"), Kind.POWER, arguments, bound, ids=ids, exponents=exponents
        )
