"""The node of a nonlinear inner problem's value, until `WriteOut` replaces it."""

from __future__ import annotations

from typing import NoReturn

import numpy as np

from pyomo_adc.convex.affine import Affine, Vector
from pyomo_adc.graph.family import Context, Evaluator, Family
from pyomo_adc.graph.sample import Sample
from pyomo_adc.nonlinear.solving import solved


class NonlinearValues(Family, Evaluator):
    """The optimal value of each item, which is a `Parametric`. It has no slopes and no models."""

    noun = "optimal value"

    def open(self, context: Context) -> Evaluator:
        """It has no hot starts, so it is its own evaluator."""
        self._watch = context.watch
        return self

    def evaluate(self, point: Vector, gamma: Vector) -> Sample:
        """Solve each problem at `point`. The slopes are left at zero."""
        values = [solved(each, each.inputs_at(point), self._watch).value for each in self.items]
        return Sample(np.array(values), Affine.constants(np.zeros(len(values))), gamma)

    def upper(self, *arguments: object, **keywords: object) -> NoReturn:
        raise NotImplementedError("A nonlinear optimal value has no model until it is written out.")

    lower = gaps = upper
