"""`ValueAtRisk` and `ConditionalValueAtRisk`."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from statistics import NormalDist
from typing import NamedTuple, NoReturn

import numpy as np
from pyomo.core.expr.numvalue import NumericValue

from pyomo_adc.convex.affine import Affine, Mask, Vector
from pyomo_adc.errors import ModelError
from pyomo_adc.families.risk.family import Risk, Risks
from pyomo_adc.graph.form import Form, add, unstack
from pyomo_adc.modeling import contributions as euler
from pyomo_adc.modeling.confidence import quantile_interval, tail_interval
from pyomo_adc.modeling.given import level_number
from pyomo_adc.modeling.held_out import PERCENT, Estimate, HeldOutTerm
from pyomo_adc.modeling.hints import Array, PerIndex, Scalar
from pyomo_adc.modeling.law_algebra import Law
from pyomo_adc.modeling.laws import Normal, is_certain
from pyomo_adc.modeling.outcomes import Outcomes
from pyomo_adc.modeling.risk_arguments import Losses
from pyomo_adc.reading.container import register_term
from pyomo_adc.reading.reader import Reader
from pyomo_adc.reading.term import TermData

# Scenarios that bind at an optimum tie with the VaR, up to this share of the largest loss.
TIE = 1e-9


class Distribution(NamedTuple):
    """The losses, or the negated gains, at the variables' current values, with their VaR and
    CVaR."""

    labels: Sequence[Hashable]
    losses: Vector
    probabilities: Vector
    value_at_risk: float
    conditional: float

    def above(self, limit: float) -> Mask:
        """Which possible losses exceed a limit by more than rounding."""
        possible = self.probabilities > 0
        largest = np.abs(self.losses).max(initial=0.0, where=possible & np.isfinite(self.losses))
        return possible & (self.losses > limit + TIE * largest)


class RiskData(Outcomes):
    """One `ValueAtRisk`. The measure of a gain is minus that of the negated gain as a loss."""

    _conditional = False
    _parameter = "level"
    _keywords = _assignable = ("loss", "gain", "level", "probabilities")
    _numbers = ("level", "probabilities")

    def beyond(self) -> list[Hashable]:
        """The scenarios with ``loss > VaR``, or ``gain < VaR``, at the variables' current values.

        Returns:
            Their labels, worst first. Scenarios without labels are numbered from 0. Those that
            tie with the VaR up to rounding, or that have probability 0, are left out.

        Raises:
            ModelError: If the distribution is a ``Normal``, or a variable has no value.

        Example:
            >>> import pyomo.environ as pyo
            >>> import pyomo_adc as adc
            >>> m = pyo.ConcreteModel()
            >>> m.risk = adc.ValueAtRisk(loss={"dry": 1, "wet": 5, "flood": 9}, level=0.3)
            >>> m.risk.beyond()
            ['flood', 'wet']
        """
        found = self._distribution()
        order = np.argsort(-found.losses, kind="stable")
        listed = found.above(found.value_at_risk)
        return [found.labels[at] for at in order[listed[order]].tolist()]

    def contributions(self) -> dict[Hashable, float]:
        """Split the term's value among its variables, fixed ones too, at their current values.

        By Euler's rule, each gets its value times the term's slope in it. For a CVaR that is its
        mean loss in the tail. For a VaR on scenarios it is its mean loss in those near the
        quantile, rescaled to the VaR.

        Returns:
            A dict by the variables' indices if they are of one indexed Var, and otherwise by their
            names. The entries add up to the term's value, less what its constants explain.

        Raises:
            ModelError: If the loss or gain is not linear in its variables, or one has no value.

        Example:
            >>> import pyomo.environ as pyo
            >>> import pyomo_adc as adc
            >>> m = pyo.ConcreteModel()
            >>> m.held = pyo.Var(["bonds", "stocks"], initialize=10)
            >>> losses = adc.Sampled([[0, -4], [1, -1], [2, 3], [-1, 8]], m.held)
            >>> m.tail = adc.ConditionalValueAtRisk(loss=losses, level=0.5)
            >>> m.tail.contributions()
            {'bonds': 5.0, 'stocks': 55.0}
        """
        self._require_constructed()
        # The loss may be linear in the free variables alone, as where a factor is fixed.
        for reader in (euler.Positions(), Reader()):
            with reader.entered(self, self._standing):
                parts = self._parts_by_slot(reader)
            if parts is not None and (reader.variables or not reader.met):
                return euler.by_variable(reader, self._sign * parts)
        raise ModelError(
            f"The {'loss' if self._sign > 0 else 'gain'} of '{self.name}' is not linear in its "
            "variables, so it has no contributions. Declare a term on an adc.Sampled or adc.Normal "
            "of plain variables, with no maximum, minimum or abs, and split that."
        )

    def _parts_by_slot(self, reader: Reader) -> Vector | None:
        """Each slot's part of the measure of the loss, or None if the loss is not linear."""
        if isinstance(self._parts[0], Normal):
            mean, deviations = self._parts[0]._moments(reader)
            if not euler.is_linear(reader, np.union1d(mean.columns, deviations.columns)):
                return None
            factor, point = self._factor(deviations), euler.present_point(reader)
            return euler.normal_parts(mean * self._sign, deviations, factor, point)
        scenarios = self._scenarios(reader)[1]
        is_affine = scenarios.is_flat and len(scenarios.owners) == scenarios.count
        if not is_affine or not euler.is_linear(reader, scenarios.slots):
            return None
        risk = Risk(scenarios, self._level(), self._conditional)
        return euler.scenario_parts(risk, euler.present_point(reader))

    def _on(self, data: dict[str, object], confidence: float) -> Estimate:
        """A VaR also counts how often the new losses exceed its value on its own data."""
        if self._conditional:
            return super()._on(data, confidence)
        with self._frozen(self._standing) as reader:
            limit = self._sign * self._read(reader).constant
        with self._trying(data):
            return self._estimate(confidence, limit)

    def _estimate(self, confidence: float, limit: float | None = None) -> Estimate:
        """The value and its interval. With a `limit`, also the probability of a larger loss."""
        if isinstance(self._parts[0], Normal):
            return self._normal_estimate(limit)
        found = self._distribution()
        possible = found.probabilities > 0
        sample = found.losses[possible], found.probabilities[possible]
        interval = tail_interval if self._conditional else quantile_interval
        ends = interval(*sample, self._level(), found.value_at_risk, confidence)
        value = found.conditional if self._conditional else found.value_at_risk
        exceeded = None if limit is None else math.fsum(found.probabilities[found.above(limit)])
        return Estimate.within(value, ends, self._sign)._replace(exceeded=exceeded)

    def _normal_estimate(self, limit: float | None) -> Estimate:
        """The exact value for a `Normal`, which is also both ends of its interval."""
        with self._frozen(self._standing) as reader:
            value = float(self._read(reader).constant)
            mean, deviations = self._parts[0]._moments(reader)
        if limit is None:
            return Estimate(value, value, value)
        excess = self._sign * float(mean.constant[0]) - limit
        spread = math.hypot(*deviations.constant)
        exceeded = NormalDist().cdf(excess / spread) if spread else float(excess > 0)
        return Estimate(value, value, value, exceeded)

    def _check_parameter(self) -> None:
        """A level of Params is checked only when it is read, since they may have no values yet."""
        if not isinstance(self._parts[1], NumericValue):
            self._level()

    def _level(self) -> float:
        """The present level, which must be in (0, 1]."""
        level = level_number(self._parts[1], f"The level of '{self.name}'")
        if not 0 < level <= 1:
            advice = "Give one such as 0.95."
            if 1 < level <= PERCENT:
                advice = f"Give {level / PERCENT:g} for {level:g}%."
            raise ModelError(f"The level of '{self.name}' is {level:g}, not in (0, 1]. {advice}")
        return level

    def _read(self, reader: Reader) -> Form:
        """A node for the VaR (7) or the CVaR. It is a constant if the losses are, and a formula for
        a `Normal`."""
        if isinstance(self._parts[0], Normal):
            return self._normal(reader).scaled(self._sign)
        scenarios = self._scenarios(reader)[1]
        risk = Risk(scenarios, self._level(), self._conditional)
        if not len(scenarios.slots):
            return Form(self._sign * risk.value(scenarios.at(np.empty(0))))
        curvature = Risks.composed_curvature(risk, reader.builder.curvature)
        node = reader.builder.term(Risks, risk, self, scenarios.slots.tolist(), curvature)
        return node.scaled(self._sign)

    def _range(self, reader: Reader) -> tuple[float, float]:
        """A quantile, or a mean beyond one, lies between the least and the largest loss."""
        if isinstance(self._parts[0], Normal):
            return reader.builder.interval(self._read(reader))
        scenarios = self._scenarios(reader)[1]
        ends = [reader.builder.nodes[slot].interval for slot in scenarios.slots]
        losses = scenarios.ranges(np.reshape(ends, (-1, 2)))
        return float(np.min(self._sign * losses)), float(np.max(self._sign * losses))

    def _like(self) -> Scalar:
        outcomes = self._parts[0]
        return 1.0 if isinstance(outcomes, Law | TermData) else self._expressions()[1][0]

    def _distribution(self) -> Distribution:
        """Evaluate the scenarios at the variables' current values."""
        if isinstance(self._parts[0], Normal):
            raise ModelError(
                f"'{self.name}' has a Normal distribution, so no scenarios to list or plot. Draw "
                "scenarios from it, and give them in an adc.Sampled."
            )
        with self._frozen(self._standing) as reader:
            labels, scenarios = self._scenarios(reader)
        losses = scenarios.at(np.empty(0))
        measures = [Risk(scenarios, self._level(), each).value(losses) for each in (False, True)]
        return Distribution(
            labels or range(scenarios.count), losses.values, scenarios.probabilities, *measures
        )

    def _normal(self, reader: Reader) -> Form:
        """`mean + k * deviation` of a normal loss."""
        mean, deviations = self._parts[0]._moments(reader)
        centre = unstack(mean)[0].scaled(self._sign)
        factor = self._factor(deviations)
        if not factor:
            return centre
        deviation = reader.builder.call("norm", unstack(deviations))
        return add([centre, deviation.scaled(factor)])

    def _factor(self, deviations: Affine) -> float:
        """The `k` in `mean + k * deviation`: the normal quantile `z` at the level for the VaR, and
        `pdf(z) / (1 - level)` for the CVaR. It is 0 for a loss that is certain."""
        level = self._level()
        if is_certain(deviations):
            return 0.0
        if level == 1:
            raise ModelError(
                f"'{self.name}' is infinite: a Normal distribution has no worst case. Give a "
                "level below 1."
            )
        quantile = NormalDist().inv_cdf(level)
        return NormalDist().pdf(quantile) / (1 - level) if self._conditional else quantile


class ConditionalRiskData(RiskData):
    """One `ConditionalValueAtRisk`."""

    _conditional = True


class RiskTerm(HeldOutTerm):
    """The constructor that `ValueAtRisk` and `ConditionalValueAtRisk` share."""

    def __init__(
        self,
        *sets: Iterable[Hashable],
        loss: Losses | None = None,
        gain: Losses | None = None,
        level: PerIndex,
        probabilities: Array | Callable[..., Array] | None = None,
        **block: str | None,
    ) -> None:
        rule = block.pop("rule", None)  # as a decorator
        loss = rule if loss is None else loss
        super().__init__(
            *sets, loss=loss, gain=gain, level=level, probabilities=probabilities, **block
        )

    def contributions(self) -> NoReturn:
        """An indexed term has no value of its own. Use ``term[index].contributions``."""
        raise ModelError(f"'{self.name}' is indexed. Call {self.name}[index].contributions().")


@register_term(RiskData)
class ValueAtRisk(RiskTerm):
    """A quantile: ``min{t : P(loss <= t) >= level}``, or ``max{t : P(gain >= t) >= level}``.

    At ``level=0.95`` this is the smallest amount that the loss exceeds with a probability of at
    most 5%. Declare the term on a model, and use its ``expr`` in the objective or on either side
    of a constraint. On scenarios it is not convex, so a solve finds a local optimum.

    Each of ``loss``, ``gain``, ``level`` and ``probabilities`` may also be a rule
    ``(parent, *index)`` that returns the value, where ``parent`` is the block that holds the
    term. Under the decorator ``@m.ValueAtRisk(level=...)``, the function is the rule for
    ``loss``. To change them later, call ``term.set_data(level=0.9)`` or assign ``term.level``.

    Args:
        *sets: Index sets, as for any Pyomo component. There is then a term for each index.
        loss: The uncertain quantity, of which less is better. It is one of:

            - a list, dict, Series or indexed ``Expression``, with a number or an expression for
              each scenario. These need not be convex;
            - a distribution: ``Sampled``, any composition of those, or ``Normal``;
            - an indexed term, whose members are the scenarios, or an ``OptimalValue`` with
              ``stacked=``. Give the term itself, not its ``expr``.
        gain: In place of ``loss``, a quantity of which more is better. It takes the same forms.
        level: The confidence level, in (0, 1]. It is a number or an expression of mutable
            Params; for an indexed term, also a dict, Series or Param by index.
        probabilities: One for each scenario, in a list, array, dict, Series or Param. They are
            matched by label if both sides have labels, and otherwise by position. They must sum
            to 1, up to rounding. The default is equal probabilities, or a stacked term's
            weights. A ``Normal`` takes none.
        **block: Pyomo's ``name`` and ``doc``.

    Attributes:
        expr: The value at risk, as a Pyomo expression. ``pyo.value(term.expr)`` evaluates it at
            the variables' current values.

    Methods:
        beyond(): List the labels of the scenarios that are worse than the VaR at the variables'
            current values, worst first. Scenarios without labels are numbered from 0.
        out_of_sample(confidence=0.95, **data): Evaluate the term on other data, with a
            confidence interval.
        contributions(): Split the value among the variables of a linear loss or gain.

    Raises:
        ModelError: If both or neither of ``loss`` and ``gain`` are given, if that is a single
            expression, or if ``level`` is not in (0, 1], or is 1 for a ``Normal``. Labels that do
            not match, and probabilities that do not sum to 1, are refused when the term is
            evaluated or solved.

    Example:
        Stock enough for four of five equally likely demands.

        >>> import pyomo.environ as pyo
        >>> import pyomo_adc as adc
        >>> m = pyo.ConcreteModel()
        >>> m.stock = pyo.Var(bounds=(0, 100))
        >>> shortages = [demand - m.stock for demand in (30, 40, 95, 50, 60)]
        >>> m.risk = adc.ValueAtRisk(loss=shortages, level=0.8)
        >>> m.served = pyo.Constraint(expr=m.risk.expr <= 0)
        >>> m.cost = pyo.Objective(expr=m.stock)
        >>> results = pyo.SolverFactory("prox_adc").solve(m)
        >>> round(m.stock.value), m.risk.beyond()
        (60, [2])
    """


@register_term(ConditionalRiskData)
class ConditionalValueAtRisk(RiskTerm):
    """The mean of the worst ``1 - level``: ``min_t {t + E[max(loss - t, 0)] / (1 - level)}``.

    This is also called the expected shortfall. For a ``gain`` it is the mean of the lowest
    ``1 - level`` of the gains, and at ``level=1`` it is the worst case. It is convex if the
    losses are. Declare the term on a model, and use its ``expr`` in the objective or on either
    side of a constraint.

    Each of ``loss``, ``gain``, ``level`` and ``probabilities`` may also be a rule
    ``(parent, *index)`` that returns the value, where ``parent`` is the block that holds the
    term. Under the decorator ``@m.ConditionalValueAtRisk(level=...)``, the function is the rule
    for ``loss``. To change them later, call ``term.set_data(level=0.9)`` or assign ``term.level``.

    Args:
        *sets: Index sets, as for any Pyomo component. There is then a term for each index.
        loss: The uncertain quantity, of which less is better. It is one of:

            - a list, dict, Series or indexed ``Expression``, with a number or an expression for
              each scenario. These need not be convex;
            - a distribution: ``Sampled``, any composition of those, or ``Normal``;
            - an indexed term, whose members are the scenarios, or an ``OptimalValue`` with
              ``stacked=``. Give the term itself, not its ``expr``.
        gain: In place of ``loss``, a quantity of which more is better. It takes the same forms.
        level: The confidence level, in (0, 1]. It is a number or an expression of mutable
            Params; for an indexed term, also a dict, Series or Param by index.
        probabilities: One for each scenario, in a list, array, dict, Series or Param. They are
            matched by label if both sides have labels, and otherwise by position. They must sum
            to 1, up to rounding. The default is equal probabilities, or a stacked term's
            weights. A ``Normal`` takes none.
        **block: Pyomo's ``name`` and ``doc``.

    Attributes:
        expr: The conditional value at risk, as a Pyomo expression. ``pyo.value(term.expr)``
            evaluates it at the variables' current values.

    Methods:
        beyond(): List the labels of the scenarios that are worse than the VaR at ``level``, at
            the variables' current values, worst first.
        out_of_sample(confidence=0.95, **data): Evaluate the term on other data, with a
            confidence interval.
        contributions(): Split the value among the variables of a linear loss or gain.

    Raises:
        ModelError: If both or neither of ``loss`` and ``gain`` are given, if that is a single
            expression, or if ``level`` is not in (0, 1], or is 1 for a ``Normal``. Labels that do
            not match, and probabilities that do not sum to 1, are refused when the term is
            evaluated or solved.

    Example:
        >>> import pyomo.environ as pyo
        >>> import pyomo_adc as adc
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var(initialize=10)
        >>> m.tail = adc.ConditionalValueAtRisk(loss=[k * m.x for k in (1, 2, 3, 4)], level=0.5)
        >>> pyo.value(m.tail.expr)
        35.0
        >>> m.tail.set_data(level=0.75)
        >>> pyo.value(m.tail.expr)
        40.0
    """
