"""Reading the losses or gains of a term into scenarios."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_adc.convex.affine import Vector
from pyomo_adc.errors import ModelError
from pyomo_adc.families.risk.scenarios import Scenarios
from pyomo_adc.graph.form import Form, stack
from pyomo_adc.modeling import data
from pyomo_adc.modeling.composing import Composition
from pyomo_adc.modeling.given import is_indexed, keyed
from pyomo_adc.modeling.hints import Scalar
from pyomo_adc.modeling.labels import Labels
from pyomo_adc.modeling.law_algebra import Law
from pyomo_adc.modeling.risk_arguments import RiskArguments, as_expression
from pyomo_adc.modeling.scenario_probabilities import checked_probabilities
from pyomo_adc.modeling.sheets import Sheet
from pyomo_adc.reading.reader import Reader
from pyomo_adc.reading.term import TermData


class Outcomes(RiskArguments):
    """A term on losses or gains, which reads them as `Scenarios`."""

    def _value(self) -> float:
        """With the variables as numbers, a reading gives a constant."""
        with self._frozen() as reader:
            return self._read(reader).constant

    def _expressions(self) -> tuple[Labels, list[Scalar]]:
        """The labels and the expressions of outcomes that were given one by one."""
        outcomes = self._parts[0]
        labels, entries = keyed(outcomes, self.name) if is_indexed(outcomes) else outcomes
        if not entries:
            raise ModelError(f"'{self.name}' has no scenarios. Give at least one.")
        return labels, [as_expression(entry) for entry in entries]

    def _scenarios(self, reader: Reader) -> tuple[Labels, Scenarios]:
        """The labels, and each scenario's loss. Gains are negated."""
        outcomes = self._parts[0]
        if isinstance(outcomes, Law):
            composition = Composition(outcomes, self._sign, reader)
            labels = composition.labels
            return labels, composition.scenarios(self._probabilities(labels, composition.count))
        if isinstance(outcomes, TermData):
            return None, self._scenarios_of_term(reader, outcomes)
        return self._scenarios_of_expressions(reader)

    def _probabilities(self, keys: Labels, count: int) -> Vector:
        """The probabilities of `count` scenarios, in the order of their `keys`. A list counts as
        keyed by 0, 1, 2, ... if the other side has just those keys. Otherwise it is matched by
        position."""
        given = self._parts[2] and self._parts[2].read()
        positions = range(count)
        if given:
            given = data.vector(given)
            own = given.labels[0]
            is_list_beside_expressions = own is None and not isinstance(self._parts[0], Law)
            if keys is None and set(own or ()) == set(positions):
                keys = positions
            elif is_list_beside_expressions and set(keys or ()) == set(range(len(given.values))):
                given = replace(given, labels=(positions,))
        return checked_probabilities(given, keys, count, f"{self.name}'s probabilities")

    def _scenarios_of_expressions(self, reader: Reader) -> tuple[Labels, Scenarios]:
        """The labels and losses of a list of expressions. A maximum gives several pieces."""
        labels, entries = self._expressions()
        builder = reader.builder
        pieces: list[Form] = []
        owners: list[int] = []
        for at, entry in enumerate(entries):
            name = _Scenario(self, at if labels is None else labels[at])
            form = reader.form(entry, name).scaled(self._sign)
            pieces += builder.maximum_arguments(form)
            owners += [at] * (len(pieces) - len(owners))
        probabilities = self._probabilities(labels, len(entries))
        return labels, Sheet.of(stack(pieces)).scenarios(np.array(owners), probabilities)

    def _scenarios_of_term(self, reader: Reader, term: TermData) -> Scenarios:
        """A stacked term's values as losses. Its weights are the default probabilities."""
        if not term._has_scenarios():
            raise ModelError(
                f"'{self.name}' takes its scenarios from '{term.name}', which is no longer "
                f"stacked. Give '{self.name}' another loss or gain, with set_data."
            )
        node = reader.substituted(term.expr)
        values, weights = reader.once(node, "scenarios", lambda: term._read_scenarios(reader))
        if self._parts[2] is None:
            name = f"{term.name}'s weights, as the probabilities of '{self.name}',"
            given = data.Data(np.array(weights), (None,), name)
            probabilities = checked_probabilities(given, None, len(values), name)
        else:
            probabilities = self._probabilities(None, len(values))
        return Sheet.of(values * self._sign).scenarios(np.arange(len(values)), probabilities)


class _Scenario(NamedTuple):
    """A scenario's name, which is worked out only if a message shows it."""

    term: TermData
    label: Hashable

    def __str__(self) -> str:
        return f"{self.term.name}, scenario {self.label}"
