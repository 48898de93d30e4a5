"""`max(a_1, ..., a_m)` and `|a|`. With them come `minimum` and the 1- and infinity-norms."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector
from pyomo_adc.graph import kinks
from pyomo_adc.graph.atoms.atom import Atom, AtomSample, Interval
from pyomo_adc.graph.atoms.euclidean import first_ids, magnitude
from pyomo_adc.graph.expansion import Expansion
from pyomo_adc.graph.sample import ROUNDING, Sample
from pyomo_adc.graph.surrogate import Surrogate

TIE = 1e-8  # of a step's radius: what a solver leaves between arguments that are equal


class Piecewise(Atom):
    """An atom that is linear between its kinks."""

    smooth = False

    def second_derivatives(self, sample: AtomSample) -> Vector:
        return np.zeros(len(self.owners))

    def smooth_within(self, sample: Sample, radius: Vector) -> Mask | None:
        """None, since no second-order expansion describes a kink."""
        return None


class Maximum(Piecewise):
    """`max(a_1, ..., a_m)`. The absolute value of an affine `a` is `max(a, -a)`."""

    noun = "maximum or abs"

    @staticmethod
    def image(arguments: Sequence[Interval], parameter: object) -> Interval:
        return max(low for low, _ in arguments), max(high for _, high in arguments)

    @cached_property
    def _starts(self) -> Indices:
        """The position of each node's first argument."""
        return np.searchsorted(self.owners, np.arange(len(self.slots)))

    def function(self, arguments: Vector) -> Vector:
        return np.maximum.reduceat(arguments, self._starts)

    def linearise(self, arguments: Vector, values: Vector) -> tuple[Vector, float]:
        """A subgradient: the arguments that are tied within rounding share the slope equally."""
        return self._shares(arguments, values, ROUNDING * np.abs(values)), 0.0

    def lower(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        """The mean of the largest arguments. Those within a solver's error count as tied."""
        assert isinstance(sample, AtomSample)
        near = TIE * np.maximum.reduceat(self.arguments.largest(model.radius), self._starts)
        self.mean_below(model, self._shares(sample.arguments, sample.values, near), which, bound)

    def mean_below(self, model: Surrogate, shares: Vector, which: Indices, bound: Affine) -> None:
        """Add rows that say `bound <= sum_i shares_i a_i`. Any such mean lies below the maximum."""
        means = (self.arguments * shares).gathered(self.owners, len(self.slots)).take(which)
        model.program.nonpositive(model.key("mean"), bound - model.below(means), which)

    def _shares(self, arguments: Vector, values: Vector, near: Vector) -> Vector:
        """Equal weights on the arguments within `near` of the maximum, so that their order does not
        decide the path."""
        tied = ~(arguments < (values - near)[self.owners]) * 1.0
        return tied / np.add.reduceat(tied, self._starts)[self.owners]

    def secant(self, sample: AtomSample, radius: Vector) -> Vector:
        """`max_i (a_i + radius_i) - max_i a_i`."""
        return np.maximum.reduceat(
            sample.arguments - sample.values[self.owners] + radius, self._starts
        )

    def expand(self, expansion: Expansion, sample: Sample) -> Affine:
        """The maximum of the changes of those arguments that are tied within their blurs."""
        assert isinstance(sample, AtomSample)
        if not expansion.local.kinks:
            return expansion.of(sample.slopes)
        gaps = np.fmin(sample.arguments - sample.values[self.owners], 0.0)
        blur = expansion.blur_of(self.arguments)
        blur += np.maximum.reduceat(blur * (gaps == 0), self._starts)[self.owners]
        near = np.flatnonzero(gaps >= -blur)
        pieces = expansion.of(self.arguments.take(near)) + gaps[near]
        return kinks.maximum(expansion.local, pieces, self.owners[near], len(self.slots))

    def cone(
        self, model: Surrogate, arguments: Affine, owners: Indices, bound: Affine, ids: Indices
    ) -> None:
        """`a_i <= bound` for every argument."""
        bounds = Affine.of(bound.columns[owners])
        model.program.nonpositive(model.key("maximum"), arguments - bounds, ids)


class Absolute(Piecewise):
    """`|a|` of an argument that is not affine. Its upper model is the sum of its halves (27)."""

    noun = "abs"
    even = True

    @staticmethod
    def image(arguments: Sequence[Interval], parameter: object) -> Interval:
        return magnitude(arguments[0])

    def function(self, arguments: Vector) -> Vector:
        return np.abs(arguments)

    def linearise(self, arguments: Vector, values: Vector) -> tuple[Vector, float]:
        return np.sign(arguments), 0.0

    def expand(self, expansion: Expansion, sample: Sample) -> Affine:
        """The change of `sign(a) * a`; or of `max(a, -a)`, where `a` is within its blur of zero."""
        assert isinstance(sample, AtomSample)
        if not expansion.local.kinks:
            return expansion.of(sample.slopes)
        count = len(self.slots)
        changes = expansion.of(self.arguments) * np.where(sample.arguments < 0, -1.0, 1.0)
        near = np.flatnonzero(sample.values <= expansion.blur_of(self.arguments))
        pieces = Affine.stack([changes, -changes.take(near) - 2 * sample.values[near]])
        owners = np.append(np.arange(count), near)
        order = np.argsort(owners, kind="stable")
        return kinks.maximum(expansion.local, pieces.take(order), owners[order], count)

    def cone(
        self, model: Surrogate, arguments: Affine, owners: Indices, bound: Affine, ids: Indices
    ) -> None:
        """`max(a, 0) + max(-a, 0) <= bound`, from the two halves."""
        firsts = first_ids(owners, ids, len(bound))
        halves = arguments.gathered(owners, len(bound))
        model.program.nonpositive(model.key("abs"), halves - bound, firsts)
