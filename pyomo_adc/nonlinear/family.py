"""The node of such a problem's value, until `WriteOut` replaces it. It can only be evaluated."""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np

from pyomo_adc.convex.affine import Affine, Vector
from pyomo_adc.graph.family import Context, Evaluator, Family
from pyomo_adc.graph.sample import Sample
from pyomo_adc.nonlinear.solving import solved


class NonlinearValues(Family, Evaluator):
    """Each item is a `Parametric`."""

    noun = "optimal value"

    def open(self, context: Context) -> Evaluator:
        self._watch = context.watch
        return self

    def evaluate(self, point: Vector, gamma: Vector) -> Sample:
        values = [
            solved(problem, {slot: point[slot] for slot in problem.inputs}, self._watch).value
            for problem in self.items
        ]
        return Sample(np.array(values), Affine.constants(np.zeros(len(values))), gamma)

    def upper(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise NotImplementedError("It has models only once it is written out.")

    lower = gaps = upper
