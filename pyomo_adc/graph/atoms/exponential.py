"""`exp(a)`, `log(a)` and `log(exp(a_1) + ... + exp(a_m))`."""

from __future__ import annotations

import sys
from collections.abc import Sequence

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector, group_max, group_sum
from pyomo_adc.convex.program import Kind
from pyomo_adc.graph import intervals
from pyomo_adc.graph.atoms.atom import Atom, AtomSample, Interval, Scalar
from pyomo_adc.graph.atoms.euclidean import first_ids
from pyomo_adc.graph.formula import Formula
from pyomo_adc.graph.local import Bends
from pyomo_adc.graph.surrogate import Surrogate


class Exp(Scalar):
    """`exp(a)`."""

    noun = "exp"

    @staticmethod
    def image(arguments: Sequence[Interval], parameter: object) -> Interval:
        """Its lower end stays positive even after underflow, since other rules rely on the sign."""
        with np.errstate(over="ignore"):
            low, high = np.exp(arguments[0])
        return max(float(low), sys.float_info.min), float(high)

    @staticmethod
    def formula(arguments: Sequence[Formula], parameter: object) -> Formula | None:
        return Formula.of("exp", *arguments)

    def function(self, arguments: Vector) -> Vector:
        return np.exp(arguments)

    def linearise(self, arguments: Vector, values: Vector) -> tuple[Vector, float]:
        return values, 0.0

    def second_derivatives(self, sample: AtomSample) -> Vector:
        return sample.values

    def validity(self, sample: AtomSample) -> Vector:
        """Over a distance of 1, the second derivative changes by a factor of `e`."""
        return np.ones(len(self.owners))

    def secant(self, sample: AtomSample, radius: Vector) -> Vector:
        # Far to the left the slope vanishes, yet one step can leave that flat.
        ahead = np.exp(np.minimum(sample.arguments + radius, 0.0))
        return np.maximum(sample.values, ahead) * np.minimum(radius, 1.0)

    def cone(
        self, model: Surrogate, arguments: Affine, owners: Indices, bound: Affine, ids: Indices
    ) -> None:
        model.program.convex(model.key("exp"), Kind.EXP, arguments, bound, ids=ids)


class Log(Atom):
    """`log(a)`."""

    noun = "log"

    @staticmethod
    def is_convex(parameter: object) -> bool:
        return False

    @staticmethod
    def image(arguments: Sequence[Interval], parameter: object) -> Interval:
        return intervals.image("log", arguments[0])

    @staticmethod
    def formula(arguments: Sequence[Formula], parameter: object) -> Formula | None:
        return Formula.of("log", *arguments)

    def function(self, arguments: Vector) -> Vector:
        return np.log(arguments)

    def linearise(self, arguments: Vector, values: Vector) -> tuple[Vector, float]:
        return 1 / arguments, 0.0

    def second_derivatives(self, sample: AtomSample) -> Vector:
        return -(sample.derivatives**2)

    def validity(self, sample: AtomSample) -> Vector:
        """The distance to the pole at zero."""
        return sample.arguments

    def poles(self, sample: AtomSample, radius: Vector) -> Mask:
        return sample.arguments <= radius

    def secant(self, sample: AtomSample, radius: Vector) -> Vector:
        """`log(a + radius) - log(a)`."""
        return np.log1p(radius * sample.derivatives)

    def cone(
        self, model: Surrogate, arguments: Affine, owners: Indices, bound: Affine, ids: Indices
    ) -> None:
        """`bound <= log(a)` is `exp(bound) <= a`."""
        model.program.convex(model.key("log"), Kind.EXP, bound, arguments, ids=ids)


class LogSumExp(Atom):
    """`log(exp(a_1) + ... + exp(a_m))`."""

    noun = "log"

    @staticmethod
    def image(arguments: Sequence[Interval], parameter: object) -> Interval:
        low, high = np.logaddexp.reduce(arguments, axis=0)
        return float(low), float(high)

    @staticmethod
    def formula(arguments: Sequence[Formula], parameter: object) -> Formula | None:
        exponentials = (Formula.of("exp", argument) for argument in arguments)
        return Formula.of("log", Formula.of("add", *exponentials))

    def function(self, arguments: Vector) -> Vector:
        """The largest argument is taken out first, so that nothing overflows."""
        largest = group_max(self.owners, arguments, len(self.slots), -np.inf)
        is_below = arguments < largest[self.owners]
        parts = np.where(is_below, np.exp(arguments - largest[self.owners]), 0.0)
        ties = group_sum(self.owners, ~is_below * 1.0, len(largest)) - 1
        return largest + np.log1p(ties + group_sum(self.owners, parts, len(largest)))

    def linearise(self, arguments: Vector, values: Vector) -> tuple[Vector, float]:
        """The softmax weights `p_i = exp(a_i - value)`."""
        return np.exp(arguments - values[self.owners]), 0.0

    def second_derivatives(self, sample: AtomSample) -> Vector:
        """Only the part `diag(p)` of the Hessian; `bends` adds the rest."""
        return sample.derivatives

    def validity(self, sample: AtomSample) -> Vector:
        return np.ones(len(self.owners))

    def bends(self, sample: AtomSample) -> Bends:
        """The Hessian by the arguments is `diag(p) - p p'`, with the slopes `p`."""
        factors = Affine.stack([self.arguments, sample.slopes])
        owners = np.append(self.owners, np.arange(len(self.slots)))
        weights = np.append(sample.derivatives, np.full(len(self.slots), -1.0))
        return Bends(owners, factors, factors, weights, np.ones(len(owners)))

    def secant(self, sample: AtomSample, radius: Vector) -> Vector:
        """The largest `p_i * radius_i`, where each weight `p_i` is taken after its own move."""
        ahead = np.exp(np.minimum(sample.arguments - sample.values[self.owners] + radius, 0.0))
        return group_max(self.owners, ahead * radius, len(self.slots))

    def cone(
        self, model: Surrogate, arguments: Affine, owners: Indices, bound: Affine, ids: Indices
    ) -> None:
        """The shares `exp(argument - bound)` add up to at most 1."""
        program = model.program
        logs = arguments - bound.take(owners)
        centre = np.exp(np.minimum(logs(program.columns.centre), 0.0))
        shares = Affine.of(program.add_columns(model.key("share"), ids, centre=centre))
        program.convex(model.key("share"), Kind.EXP, logs, shares, ids=ids)
        total = shares.gathered(owners, len(bound)) - 1.0
        program.nonpositive(model.key("shares"), total, first_ids(owners, ids, len(bound)))
