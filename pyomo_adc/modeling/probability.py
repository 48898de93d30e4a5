"""`Probability`: the chance that a loss stays within a threshold."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from numbers import Real
from statistics import NormalDist

import numpy as np
from pyomo.core.expr.numvalue import NumericValue

from pyomo_adc.convex.affine import NO_INDICES
from pyomo_adc.errors import ModelError
from pyomo_adc.families.risk.chance import Chance, Chances
from pyomo_adc.families.risk.scenarios import Scenarios
from pyomo_adc.graph.atoms.univariate import NormalShare
from pyomo_adc.graph.form import Form, add, unstack
from pyomo_adc.modeling.confidence import share_interval
from pyomo_adc.modeling.held_out import Estimate, HeldOutTerm
from pyomo_adc.modeling.hints import Array, PerIndex
from pyomo_adc.modeling.laws import Normal, is_certain
from pyomo_adc.modeling.outcomes import Outcomes
from pyomo_adc.modeling.risk_arguments import Losses
from pyomo_adc.reading.container import register_term
from pyomo_adc.reading.reader import Reader


class ProbabilityData(Outcomes):
    """One `Probability`. It is read as `P(excess <= 0)`, with
    `excess = sign * (outcome - threshold)`."""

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
        shift = self._shift(reader)
        if isinstance(self._parts[0], Normal):
            return self._normal(reader, shift)
        return self._counted(reader, self._scenarios(reader)[1].plus(shift))

    def _estimate(self, confidence: float) -> Estimate:
        with self._frozen(self._standing) as reader:
            if isinstance(self._parts[0], Normal):
                value = self._read(reader).constant
                return Estimate.within(value, (value, value))
            scenarios = self._scenarios(reader)[1].plus(self._shift(reader))
        inside = scenarios.at(np.empty(0)).values <= 0
        ends = share_interval(inside, scenarios.probabilities, confidence)
        return Estimate.within(scenarios.probability(inside), ends)

    def _shift(self, reader: Reader) -> Form:
        """`-sign * threshold`, which added to a loss gives its excess."""
        return reader.form(self._parts[1], self).scaled(-self._sign)

    def _counted(self, reader: Reader, scenarios: Scenarios) -> Form:
        """The total probability of the scenarios whose loss is at most 0. The node holds its
        negative."""
        if not len(scenarios.slots):
            return Form(scenarios.probability(scenarios.at(np.empty(0)).values <= 0))
        item = Chance(scenarios)
        node = reader.builder.term(Chances, item, self, scenarios.slots.tolist(), interval=(-1, 0))
        return node.scaled(-1.0)

    def _normal(self, reader: Reader, shift: Form) -> Form:
        """`Phi(-excess / deviation)`, where `excess` is the mean loss plus `shift`. With no
        deviation, it is the count of one scenario."""
        builder = reader.builder
        mean, deviations = self._parts[0]._moments(reader)
        excess = add([unstack(mean)[0].scaled(self._sign), shift])
        if is_certain(deviations):
            return self._is_at_most_zero(reader, excess)
        deviation = builder.call("norm", unstack(deviations))
        score = builder.lowered(builder.call("over", [excess.scaled(-1.0), deviation]))
        if score.is_constant:  # then the excess is zero wherever the deviation is
            share = NormalDist().cdf(score.constant)
            return add([Form(share), self._is_at_most_zero(reader, deviation).scaled(1 - share)])
        node = builder.atom(NormalShare, [score], "Normal distribution")
        builder.normals[next(iter(node.linear))] = excess, deviation
        return node

    def _is_at_most_zero(self, reader: Reader, loss: Form) -> Form:
        """The count of one certain scenario."""
        owners = np.zeros(1, dtype=np.intp)
        certain = Scenarios(np.empty((1, 0)), NO_INDICES, np.zeros(1), owners, np.ones(1))
        return self._counted(reader, certain.plus(loss))

    def _range(self, reader: Reader) -> tuple[float, float]:
        return 0.0, 1.0


@register_term(ProbabilityData)
class Probability(HeldOutTerm):
    """The chance of a good outcome: ``P(loss <= threshold)``, or ``P(gain >= threshold)``.

    Declare the term on a model, and use its ``expr`` in the objective or on either side of a
    constraint: ``term.expr >= 0.9`` is a chance constraint. On scenarios the value is a count,
    so it jumps, and a solve finds a local optimum. For a ``Normal`` it is smooth.

    Each of ``loss``, ``gain``, ``threshold`` and ``probabilities`` may also be a rule
    ``(parent, *index)`` that returns the value, where ``parent`` is the block that holds the
    term. Under the decorator ``@m.Probability(...)``, the function is the rule for ``loss``. To
    change them later, call ``term.set_data(threshold=5)`` or assign ``term.threshold``.

    Args:
        *sets: Index sets, as for any Pyomo component. There is then a term for each index.
        loss: The uncertain quantity, of which less is better. It is one of:

            - a list, dict, Series or indexed ``Expression``, with a number or an expression for
              each scenario. These need not be convex;
            - a distribution: ``Sampled``, any composition of those, or ``Normal``;
            - an indexed term, whose members are the scenarios, or an ``OptimalValue`` with
              ``stacked=``. Give the term itself, not its ``expr``.
        gain: In place of ``loss``, a quantity of which more is better. It takes the same forms.
        threshold: A number or an expression, which may hold variables; for an indexed term, also
            a dict, Series or indexed component by index.
        probabilities: One for each scenario, in a list, array, dict, Series or Param. They are
            matched by label if both sides have labels, and otherwise by position. They must sum
            to 1, up to rounding. The default is equal probabilities, or a stacked term's
            weights. A ``Normal`` takes none.
        **block: Pyomo's ``name`` and ``doc``.

    Attributes:
        expr: The probability, as a Pyomo expression. ``pyo.value(term.expr)`` evaluates it at
            the variables' current values.

    Methods:
        out_of_sample(confidence=0.95, **data): Evaluate the term on other data, with a
            confidence interval.

    Raises:
        ModelError: If both or neither of ``loss`` and ``gain`` are given, if that is a single
            expression, or if ``threshold`` is no number or expression. Labels that do not match,
            and probabilities that do not sum to 1, are refused when the term is evaluated or
            solved.

    Example:
        >>> import pyomo.environ as pyo
        >>> import pyomo_adc as adc
        >>> m = pyo.ConcreteModel()
        >>> m.stock = pyo.Var(bounds=(0, 100))
        >>> m.served = adc.Probability(loss=[30, 40, 95, 50, 60], threshold=m.stock)
        >>> m.mostly = pyo.Constraint(expr=m.served.expr >= 0.8)
        >>> m.cost = pyo.Objective(expr=m.stock)
        >>> results = pyo.SolverFactory("prox_adc").solve(m)
        >>> round(m.stock.value), pyo.value(m.served.expr)
        (60, 0.8)
    """

    def __init__(
        self,
        *sets: Iterable[Hashable],
        loss: Losses | None = None,
        gain: Losses | None = None,
        threshold: PerIndex = 0,
        probabilities: Array | Callable[..., Array] | None = None,
        **block: str | None,
    ) -> None:
        rule = block.pop("rule", None)  # as a decorator
        loss = rule if loss is None else loss
        super().__init__(
            *sets, loss=loss, gain=gain, threshold=threshold, probabilities=probabilities, **block
        )
