"""`exp(a)` and `log(a)`."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Vector
from pyomo_adc.convex.program import Kind
from pyomo_adc.graph.atoms.atom import Atom, AtomSample, Interval
from pyomo_adc.graph.surrogate import Surrogate


class Exp(Atom):
    noun = "exp"

    @staticmethod
    def image(arguments: Sequence[Interval], parameter: Any) -> Interval:
        with np.errstate(over="ignore"):
            low, high = np.exp(arguments[0])
        return max(float(low), sys.float_info.min), float(high)

    def function(self, arguments: Vector) -> Vector:
        return np.exp(arguments)

    def linearise(self, arguments: Vector, values: Vector) -> tuple[Vector, float]:
        return values, 0.0

    def second_derivatives(self, sample: AtomSample) -> Vector:
        return sample.values

    def validity(self, sample: AtomSample) -> Vector:
        return np.ones(len(self.owners))

    def secant(self, sample: AtomSample, reach: Vector) -> Vector:
        # Far to the left the slope vanishes, yet one step can leave that flat.
        ahead = np.exp(np.minimum(sample.arguments + reach, 0.0))
        return np.maximum(sample.values, ahead) * np.minimum(reach, 1.0)

    def cone(
        self, model: Surrogate, arguments: Affine, owners: Indices, bound: Affine, ids: Indices
    ) -> None:
        model.program.convex(model.key("exp"), Kind.EXP, arguments, bound, ids=ids)


class Log(Atom):
    noun = "log"

    @staticmethod
    def is_convex(parameter: Any) -> bool:
        return False

    @staticmethod
    def image(arguments: Sequence[Interval], parameter: Any) -> Interval:
        with np.errstate(divide="ignore"):
            low, high = np.log(np.maximum(arguments[0], 0.0))
        return float(low), float(high)

    def function(self, arguments: Vector) -> Vector:
        return np.log(arguments)

    def linearise(self, arguments: Vector, values: Vector) -> tuple[Vector, float]:
        return 1 / arguments, 0.0

    def second_derivatives(self, sample: AtomSample) -> Vector:
        return -(sample.derivatives**2)

    def validity(self, sample: AtomSample) -> Vector:
        return sample.arguments

    def secant(self, sample: AtomSample, reach: Vector) -> Vector:
        return np.log1p(reach * sample.derivatives)

    def cone(
        self, model: Surrogate, arguments: Affine, owners: Indices, bound: Affine, ids: Indices
    ) -> None:
        model.program.convex(model.key("log"), Kind.EXP, bound, arguments, ids=ids)
