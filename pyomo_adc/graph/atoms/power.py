"""`a**p` on `a >= 0`: convex and rising for p > 1, concave for 0 < p < 1, falling for p < 0."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Vector
from pyomo_adc.convex.program import Kind
from pyomo_adc.graph.atoms.atom import Atom, AtomSample, Interval
from pyomo_adc.graph.surrogate import Surrogate

CUSP = 1e-14  # a root's slope is infinite at 0, so its tangent is taken this far to the right


class Power(Atom):
    noun = "power"

    @staticmethod
    def is_convex(parameter: Any) -> bool:
        return not 0 < parameter < 1

    @staticmethod
    def is_rising(parameter: Any) -> bool:
        return bool(parameter > 0)

    @staticmethod
    def image(arguments: Sequence[Interval], parameter: Any) -> Interval:
        with np.errstate(all="ignore"):
            low, high = np.sort(np.maximum(arguments[0], 0.0) ** parameter)
        return float(low), float(high)

    def prepare(self, scales: Vector) -> None:
        self._cusp = CUSP * self.arguments.largest(scales)

    def function(self, arguments: Vector) -> Vector:
        return np.where(arguments < 0, np.nan, np.abs(arguments) ** self.parameter)

    def linearise(self, arguments: Vector, values: Vector) -> tuple[Vector, Vector | float]:
        power = self.parameter
        if self.is_convex(power):
            return power * arguments ** (power - 1), 0.0
        at = np.maximum(arguments, self._cusp)
        slopes = power * at ** (power - 1)
        return slopes, at**power + slopes * (arguments - at) - values

    def change(self, sample: AtomSample, reach: Vector) -> Vector:
        if self.parameter < 0:
            return np.minimum(np.abs(sample.derivatives) * reach, sample.values)
        secant = (sample.arguments + reach) ** self.parameter - sample.values
        return np.maximum(secant, 1e-15 * sample.values)

    def cone(
        self, model: Surrogate, arguments: Affine, owners: Indices, bound: Affine, ids: Indices
    ) -> None:
        bound = bound if self.is_convex(self.parameter) else -bound
        exponents = np.full(len(ids), float(self.parameter))
        model.program.convex(
            model.key("power"), Kind.POWER, arguments, bound, ids=ids, exponents=exponents
        )
