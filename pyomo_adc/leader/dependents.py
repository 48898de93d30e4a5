"""The followers' variables and duals as nodes, which depend on the leader's variables."""

from __future__ import annotations

from collections.abc import Callable
from typing import NoReturn

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Vector
from pyomo_adc.graph.expansion import Expansion
from pyomo_adc.graph.family import Context, Evaluator, Family
from pyomo_adc.graph.protocols import Expandable, Substituted
from pyomo_adc.graph.sample import Sample


class Dependents(Family, Evaluator, Expandable, Substituted):
    """Nodes that steps and the audit take for their tangents. `sample` gives those at a point."""

    noun = "follower"
    smooth = True

    def __init__(self, slots: Indices, sample: Callable[[Vector], Sample]) -> None:
        super().__init__([], slots, [])
        self._sample = sample

    def open(self, context: Context) -> Evaluator:
        return self

    def evaluate(self, point: Vector, gamma: Vector) -> Sample:
        return self._sample(point)

    def expand(self, expansion: Expansion, sample: Sample) -> Affine:
        return expansion.of(sample.slopes)

    def gaps(self, centre: Sample, new: Sample, step: Vector) -> tuple[Vector, Vector]:
        gap = np.abs(new.values - centre.values - centre.slopes.along(step))
        return gap, gap

    def explain(self, sample: Sample, term: int) -> str:
        return "a follower has no optimum"

    def upper(self, *arguments: object, **keywords: object) -> NoReturn:
        raise NotImplementedError("A substituted node has no model of its own.")

    lower = upper
