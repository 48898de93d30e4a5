"""`Probability`."""

from __future__ import annotations

from numbers import Real
from statistics import NormalDist
from typing import Any

import numpy as np
from pyomo.core.expr.numvalue import NumericValue

from pyomo_adc.convex.affine import NO_INDICES
from pyomo_adc.errors import ModelError
from pyomo_adc.families.risk.chance import Chance, Chances
from pyomo_adc.families.risk.scenarios import Scenarios
from pyomo_adc.graph.atoms.univariate import NormalShare
from pyomo_adc.graph.form import Form, add, unstack
from pyomo_adc.modeling.laws import Normal
from pyomo_adc.modeling.outcomes import Outcomes
from pyomo_adc.reading.reader import Reader
from pyomo_adc.reading.term import Term, register_term


class ProbabilityData(Outcomes):
    _parameter = "threshold"
    _keywords = _assignable = ("loss", "gain", "threshold", "probabilities")
    _numbers = ("probabilities",)

    def _check_parameter(self) -> None:
        threshold = self._parts[1]
        if not isinstance(threshold, Real | NumericValue):
            raise ModelError(
                f"The threshold of '{self.name}' is {threshold!r}. Give a number or an expression."
            )

    def _read(self, reader: Reader) -> Form:
        limit = reader.form(self._parts[1], self).scaled(-self._sign)
        if isinstance(self._parts[0], Normal):
            return self._normal(reader, limit)
        return self._counted(reader, self._scenarios(reader)[1].plus(limit))

    def _counted(self, reader: Reader, scenarios: Scenarios) -> Form:
        if not len(scenarios.slots):
            return Form(scenarios.probability(scenarios.at(np.empty(0)).values <= 0))
        item = Chance(scenarios)
        node = reader.builder.term(Chances, item, self, scenarios.slots.tolist(), interval=(-1, 0))
        return node.scaled(-1.0)

    def _normal(self, reader: Reader, limit: Form) -> Form:
        builder = reader.builder
        mean, spread = self._parts[0]._moments(reader)
        excess = add([unstack(mean)[0].scaled(self._sign), limit])
        if not spread.values.any() and not spread.constant.any():
            owners = np.zeros(1, dtype=np.intp)
            certain = Scenarios(np.empty((1, 0)), NO_INDICES, np.zeros(1), owners, np.ones(1))
            return self._counted(reader, certain.plus(excess))
        deviation = builder.call("norm", unstack(spread))
        score = builder.lowered(builder.call("over", [excess.scaled(-1.0), deviation]))
        if score.is_constant:
            return Form(NormalDist().cdf(score.constant))
        node = builder.atom(NormalShare, [score], "Normal distribution")
        builder.normals[next(iter(node.linear))] = excess, deviation
        return node

    def _value(self) -> float:
        with self._frozen() as reader:
            return self._read(reader).constant

    def _range(self, reader: Reader) -> tuple[float, float]:
        return 0.0, 1.0


@register_term(ProbabilityData)
class Probability(Term):
    """`P(loss <= threshold)`, or `P(gain >= threshold)`.

    `loss`, `gain` and `probabilities` are as for `ValueAtRisk`. `threshold` may be an expression.
    """

    def __init__(
        self,
        *sets: Any,
        loss: Any = None,
        gain: Any = None,
        threshold: Any = 0,
        probabilities: Any = None,
        **block: Any,
    ) -> None:
        rule = block.pop("rule", None)  # as a decorator
        loss = rule if loss is None else loss
        super().__init__(
            *sets, loss=loss, gain=gain, threshold=threshold, probabilities=probabilities, **block
        )
