"""Reading the losses or gains of a term into scenarios."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_adc.convex.affine import Affine, Indices, Vector
from pyomo_adc.errors import ModelError
from pyomo_adc.families.risk.scenarios import Scenarios
from pyomo_adc.graph.form import Form, stack
from pyomo_adc.modeling import data
from pyomo_adc.modeling.given import is_indexed, keyed
from pyomo_adc.modeling.hints import Scalar
from pyomo_adc.modeling.labels import Labels
from pyomo_adc.modeling.laws import Extreme, Law, Sampled, Sheet
from pyomo_adc.modeling.risk_arguments import RiskArguments, as_expression
from pyomo_adc.modeling.scenario_probabilities import checked_probabilities
from pyomo_adc.reading.reader import Reader
from pyomo_adc.reading.term import TermData

# Dense products are faster, so a table is made dense if it is a fifth full, or small anyway.
DENSE_PER_NONZERO = 5
DENSE_ENTRIES = 100_000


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
        """The labels, and each scenario's loss as a maximum of affine pieces. Gains are negated."""
        outcomes = self._parts[0]
        if isinstance(outcomes, Extreme) and outcomes.sign != self._sign:
            raise ModelError(
                f"'{self.name}' takes a maximum of distributions as a loss, or a minimum as a "
                "gain. For a minimum as a loss or a maximum as a gain, give a list of "
                "expressions, with one for each scenario."
            )
        weights = None
        if isinstance(outcomes, TermData):
            sheet, weights = self._sheet_of_term(reader, outcomes)
            count = len(sheet.constants)
            owners = np.arange(count)
        elif isinstance(outcomes, Sampled | Extreme):
            sheets = outcomes._sheets(reader)
            sheet = _interleaved(sheets)
            count = len(sheets[0].constants)
            owners = np.repeat(np.arange(count), len(sheets))
            if self._sign < 0:
                sheet = sheet._replace(matrix=-sheet.matrix, constants=-sheet.constants)
        else:
            sheet, owners = self._sheet_of_expressions(reader)
            count = int(owners[-1]) + 1
        if weights is None:
            weights = self._probabilities(sheet.labels, count)
        matrix = sheet.matrix
        if not isinstance(matrix, np.ndarray):
            dense = math.prod(matrix.shape) <= max(DENSE_PER_NONZERO * matrix.nnz, DENSE_ENTRIES)
            matrix = matrix.toarray() if dense else sparse.csr_array(matrix)
        return sheet.labels, Scenarios(matrix, sheet.slots, sheet.constants, owners, weights)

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

    def _sheet_of_expressions(self, reader: Reader) -> tuple[Sheet, Indices]:
        """The pieces of all the losses, and the scenario of each. A maximum gives several
        pieces."""
        labels, entries = self._expressions()
        builder = reader.builder
        pieces: list[Form] = []
        owners: list[int] = []
        for at, entry in enumerate(entries):
            name = _Scenario(self, at if labels is None else labels[at])
            form = reader.form(entry, name).scaled(self._sign)
            pieces += builder.maximum_arguments(form)
            owners += [at] * (len(pieces) - len(owners))
        return _sheet(stack(pieces), labels), np.array(owners)

    def _sheet_of_term(self, reader: Reader, term: TermData) -> tuple[Sheet, Vector | None]:
        """A stacked term's values as losses, and its weights unless probabilities are given."""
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
        return sheet, checked_probabilities(given, None, len(weights), name)


def _sheet(functions: Affine, labels: Labels) -> Sheet:
    """Affine functions as a sparse table, with a column for each slot that they use."""
    slots, places = np.unique(functions.columns, return_inverse=True)
    matrix = replace(functions, columns=places).to_sparse(len(slots))
    return Sheet(matrix, slots, functions.constant, labels)


class _Scenario(NamedTuple):
    """A scenario's name, which is worked out only if a message shows it."""

    term: TermData
    label: Hashable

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
