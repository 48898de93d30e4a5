"""`ValueAtRisk` and `ConditionalValueAtRisk`."""

from __future__ import annotations

import math
from dataclasses import replace
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_adc.convex.affine import Affine, Vector
from pyomo_adc.errors import ModelError
from pyomo_adc.families.risk.family import Risk, Risks
from pyomo_adc.families.risk.scenarios import Scenarios
from pyomo_adc.graph.form import Form, add, stack, unstack
from pyomo_adc.modeling import data
from pyomo_adc.modeling.given import is_indexed, keyed
from pyomo_adc.modeling.laws import Extreme, Law, Normal, Sampled, Sheet
from pyomo_adc.modeling.risk_arguments import RiskArguments, as_expression
from pyomo_adc.reading.reader import Reader
from pyomo_adc.reading.term import Term, TermData, register_term


class Distribution(NamedTuple):
    """Of the losses, or of the negated gains, at the variables' current values."""

    labels: Any
    losses: Vector
    probabilities: Vector
    value_at_risk: float
    conditional: float


class RiskData(RiskArguments):
    _conditional = False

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
        level, (mean, spread) = self._level(), self._parts[0]._moments(reader)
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

    def _expressions(self) -> tuple[data.Labels, list[Any]]:
        outcomes = self._parts[0]
        labels, entries = keyed(outcomes, self.name) if is_indexed(outcomes) else outcomes
        if not entries:
            raise ModelError(f"'{self.name}' has no scenarios. Give at least one.")
        return labels, [as_expression(entry) for entry in entries]

    def _scenarios(self, reader: Reader) -> tuple[data.Labels, Scenarios]:
        law = self._parts[0]
        if isinstance(law, Extreme) and law.sign != self._sign:
            raise ModelError(
                f"'{self.name}' takes a maximum of distributions as a loss, or a minimum as a "
                "gain; the other is not convex. Negate them, or swap `loss` and `gain`."
            )
        weights = None
        if isinstance(law, TermData):
            sheet, weights = self._sheet_of_term(reader, law)
            count = len(sheet.constants)
            owners = np.arange(count)
        elif isinstance(law, Sampled | Extreme):
            sheets = [law._sheet(reader)] if isinstance(law, Sampled) else law._sheets(reader)
            sheet, count = _interleaved(sheets), len(sheets[0].constants)
            owners = np.repeat(np.arange(count), len(sheets))
            if self._sign < 0:
                sheet = sheet._replace(matrix=-sheet.matrix, constants=-sheet.constants)
        else:
            sheet, owners = self._sheet_of_expressions(reader)
            count = int(owners[-1]) + 1
        if weights is None:
            weights = self._probabilities(sheet.labels, count)
        matrix = sheet.matrix
        if sparse.issparse(matrix):
            dense = math.prod(matrix.shape) <= max(5 * matrix.nnz, 100_000)
            matrix = matrix.toarray() if dense else sparse.csr_array(matrix)
        return sheet.labels, Scenarios(matrix, sheet.slots, sheet.constants, owners, weights)

    def _probabilities(self, keys: data.Labels, count: int) -> Vector:
        """A list's keys are its positions. Where the other side has other keys, order decides."""
        given, positions = self._parts[2] and self._parts[2].read(), range(count)
        if given:
            given = data.vector(given)
            own = given.labels[0]
            if keys is None and set(own or ()) == set(positions):
                keys = positions
            elif (
                own is None
                and not isinstance(self._parts[0], Law)
                and set(keys or ()) == set(range(len(given.values)))
            ):
                given = replace(given, labels=(positions,))
        return data.probabilities(given, keys, count, f"{self.name}'s probabilities")

    def _sheet_of_expressions(self, reader: Reader) -> tuple[Sheet, Any]:
        (labels, entries), builder = self._expressions(), reader.builder
        pieces: list[Form] = []
        owners: list[int] = []
        for at, entry in enumerate(entries):
            name = _Scenario(self, at if labels is None else labels[at])
            form = reader.form(entry, name).scaled(self._sign)
            pieces += builder.maximum_arguments(form)
            owners += [at] * (len(pieces) - len(owners))
        return _sheet(stack(pieces), labels), np.array(owners)

    def _sheet_of_term(self, reader: Reader, term: TermData) -> tuple[Sheet, Vector | None]:
        """A stacked term's values; and its weights, unless probabilities are given."""
        if not term._has_scenarios():
            raise ModelError(
                f"'{self.name}' takes its scenarios from '{term.name}', which is no longer "
                f"stacked. Give '{self.name}' another loss or gain, with set_data."
            )
        node = reader.substituted(term.expr)
        values, weights = reader.once(node, "scenarios", lambda: term._read_scenarios(reader))
        sheet = _sheet(values * self._sign, None)
        if self._parts[2] is not None:
            return sheet, None
        name = f"{term.name}'s weights, as the probabilities of '{self.name}',"
        given = data.Data(np.array(weights), (None,), name)
        return sheet, data.probabilities(given, None, len(weights), name)


def _sheet(functions: Affine, labels: data.Labels) -> Sheet:
    slots, places = np.unique(functions.columns, return_inverse=True)
    matrix = replace(functions, columns=places).to_sparse(len(slots))
    return Sheet(matrix, slots, functions.constant, labels)


class _Scenario(NamedTuple):
    term: Any
    label: Any

    def __str__(self) -> str:
        return f"{self.term.name}, scenario {self.label}"


def _interleaved(sheets: list[Sheet]) -> Sheet:
    """One sheet with, for each scenario in turn, its row of every sheet."""
    if len(sheets) == 1:
        return sheets[0]
    slots = np.unique(np.concatenate([sheet.slots for sheet in sheets]))
    widened = [
        sparse.csr_array(sheet.matrix)
        @ sparse.eye_array(len(slots), format="csr")[np.searchsorted(slots, sheet.slots)]
        for sheet in sheets
    ]
    order = np.arange(len(sheets) * len(sheets[0].constants)).reshape(len(sheets), -1).T.ravel()
    constants = np.concatenate([sheet.constants for sheet in sheets])
    return Sheet(
        sparse.vstack(widened, format="csr")[order], slots, constants[order], sheets[0].labels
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
