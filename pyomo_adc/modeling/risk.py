"""`ValueAtRisk` and `ConditionalValueAtRisk`."""

from __future__ import annotations

from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.expr.numvalue import NumericValue
from scipy import sparse

from pyomo_adc.convex.affine import Vector
from pyomo_adc.errors import ModelError
from pyomo_adc.families.risk.family import Risk, Risks
from pyomo_adc.graph.form import Form, add, unstack
from pyomo_adc.modeling.given import level_number
from pyomo_adc.modeling.laws import Law, Normal
from pyomo_adc.modeling.outcomes import Outcomes
from pyomo_adc.reading.reader import Reader
from pyomo_adc.reading.term import Term, TermData, register_term


class Distribution(NamedTuple):
    """Of the losses, or of the negated gains, at the variables' current values."""

    labels: Any
    losses: Vector
    probabilities: Vector
    value_at_risk: float
    conditional: float


class RiskData(Outcomes):
    _conditional = False
    _parameter = "level"
    _keywords = _assignable = ("loss", "gain", "level", "probabilities")
    _numbers = ("level", "probabilities")

    def beyond(self) -> list[Any]:
        """The scenarios whose loss is above the VaR (or gain below it) at the variables' current
        values, worst first. Scenarios without labels are numbered from 0."""
        found = self._distribution()
        order = np.argsort(-found.losses, kind="stable")
        # Scenarios that bind at an optimum tie with the VaR but for rounding.
        above = found.losses > found.value_at_risk + 1e-9 * np.abs(found.losses).max()
        return [
            found.labels[at] for at in order[(above & (found.probabilities > 0))[order]].tolist()
        ]

    def _check_parameter(self) -> None:
        if not isinstance(self._parts[1], NumericValue):
            self._level()

    def _level(self) -> float:
        level = level_number(self._parts[1], f"The level of '{self.name}'")
        if not 0 < level <= 1:
            mend = (
                f"Give {level / 100:g} for {level:g}%."
                if 1 < level <= 100
                else "Give one such as 0.95."
            )
            raise ModelError(f"The level of '{self.name}' is {level:g}, not in (0, 1]. {mend}")
        return level

    def _read(self, reader: Reader) -> Form:
        if isinstance(self._parts[0], Normal):
            return self._normal(reader).scaled(self._sign)
        scenarios = self._scenarios(reader)[1]
        risk = Risk(scenarios, self._level(), self._conditional)
        if not len(scenarios.slots):
            losses = scenarios.at(np.empty(0))
            at, shares = risk.band(losses, 0.0)
            return Form(self._sign * float(losses.values[at] @ shares))
        curvature = Risks.composed_curvature(risk, reader.builder.curvature)
        node = reader.builder.term(Risks, risk, self, scenarios.slots.tolist(), curvature)
        return node.scaled(self._sign)

    def _value(self) -> float:
        with self._frozen() as reader:
            return self._read(reader).constant

    def _range(self, reader: Reader) -> tuple[float, float]:
        """A quantile, or a mean beyond one, lies between the least and the largest loss."""
        if isinstance(self._parts[0], Normal):
            return reader.builder.interval(self._read(reader))
        scenarios = self._scenarios(reader)[1]
        matrix = sparse.csr_array(scenarios.matrix)
        ends = [reader.builder.nodes[slot].interval for slot in scenarios.slots]
        box = np.reshape(ends, (-1, 2))
        rising = matrix.multiply(matrix > 0)
        falling = matrix.multiply(matrix < 0)
        losses = rising @ box + falling @ box[:, ::-1] + scenarios.constants[:, None]
        return float(np.min(self._sign * losses)), float(np.max(self._sign * losses))

    def _like(self) -> Any:
        outcomes = self._parts[0]
        return 1.0 if isinstance(outcomes, Law | TermData) else self._expressions()[1][0]

    def _distribution(self) -> Distribution:
        if isinstance(self._parts[0], Normal):
            raise ModelError(f"'{self.name}' has a Normal distribution, so no scenarios.")
        with self._frozen(self._standing) as reader:
            labels, scenarios = self._scenarios(reader)
        losses = scenarios.at(np.empty(0))
        bands = [Risk(scenarios, self._level(), mean).band(losses, 0.0) for mean in (False, True)]
        measures = (float(losses.values[at] @ shares) for at, shares in bands)
        return Distribution(
            labels or range(scenarios.count), losses.values, scenarios.probabilities, *measures
        )

    def _normal(self, reader: Reader) -> Form:
        level = self._level()
        (mean, spread) = self._parts[0]._moments(reader)
        centre = unstack(mean)[0].scaled(self._sign)
        if not spread.values.any() and not spread.constant.any():
            return centre
        if level == 1:
            raise ModelError(
                f"'{self.name}' is infinite: a Normal distribution has no worst case. Give a "
                "level below 1."
            )
        quantile = NormalDist().inv_cdf(level)
        factor = NormalDist().pdf(quantile) / (1 - level) if self._conditional else quantile
        return (
            add([centre, reader.builder.call("norm", unstack(spread)).scaled(factor)])
            if factor
            else centre
        )


class ConditionalRiskData(RiskData):
    _conditional = True


class RiskTerm(Term):
    def __init__(
        self,
        *sets: Any,
        loss: Any = None,
        gain: Any = None,
        level: Any,
        probabilities: Any = None,
        **block: Any,
    ) -> None:
        rule = block.pop("rule", None)  # as a decorator
        loss = rule if loss is None else loss
        super().__init__(
            *sets, loss=loss, gain=gain, level=level, probabilities=probabilities, **block
        )


@register_term(RiskData)
class ValueAtRisk(RiskTerm):
    """`min{t : P(loss <= t) >= level}`, or `max{t : P(gain >= t) >= level}`.

    `loss` or `gain` is a list, dict or indexed Expression of scenario values, an indexed or
    stacked term, or a distribution (`Sampled`, a `maximum` of those, or `Normal`).
    `probabilities` default to equal, or to a stacked term's weights.
    """


@register_term(ConditionalRiskData)
class ConditionalValueAtRisk(RiskTerm):
    """The mean of the worst `1 - level` of the losses or gains. Arguments as `ValueAtRisk`."""
