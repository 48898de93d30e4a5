"""`a` itself: the node that takes the slot of a variable which an equality defines."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Vector
from pyomo_adc.graph.atoms.atom import AtomSample, Call, Interval
from pyomo_adc.graph.atoms.maximum import Piecewise
from pyomo_adc.graph.expansion import Expansion
from pyomo_adc.graph.form import Form
from pyomo_adc.graph.sample import Sample
from pyomo_adc.graph.surrogate import Surrogate


class Identity(Piecewise):
    """`a` itself. It has the curvature of its argument, and the argument's models."""

    noun = "defined variable"

    @staticmethod
    def image(arguments: Sequence[Interval], parameter: object) -> Interval:
        return arguments[0]

    @classmethod
    def composed_curvature(cls, item: Call, curvature: Callable[[Form], int]) -> int:
        return curvature(item.arguments[0])

    def function(self, arguments: Vector) -> Vector:
        return arguments

    def linearise(self, arguments: Vector, values: Vector) -> tuple[Vector, float]:
        return np.ones(len(arguments)), 0.0

    def expand(self, expansion: Expansion, sample: Sample) -> Affine:
        """The argument's change, plus a probe that gives the multiplier of the equality."""
        assert isinstance(sample, AtomSample)
        probes = expansion.local.add_probes(len(self.slots))
        expansion.local.defined.update(zip(self.slots.tolist(), probes.tolist(), strict=True))
        return expansion.of(sample.slopes) + Affine.of(probes)

    def lower(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        """`bound <= lower model of a`."""
        below = model.below(self.arguments.take(which))
        model.program.nonpositive(model.key("below"), bound - below, which)

    def cone(
        self, model: Surrogate, arguments: Affine, owners: Indices, bound: Affine, ids: Indices
    ) -> None:
        """`upper model of a <= bound`."""
        model.program.nonpositive(model.key("above"), arguments - bound, ids)
