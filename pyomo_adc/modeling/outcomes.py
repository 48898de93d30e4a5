"""Reading the losses or gains of a term into scenarios."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_adc.convex.affine import Affine, Vector
from pyomo_adc.errors import ModelError
from pyomo_adc.families.risk.scenarios import Scenarios
from pyomo_adc.graph.form import Form, stack
from pyomo_adc.modeling import data
from pyomo_adc.modeling.given import is_indexed, keyed
from pyomo_adc.modeling.laws import Extreme, Law, Sampled, Sheet
from pyomo_adc.modeling.risk_arguments import RiskArguments, as_expression
from pyomo_adc.reading.reader import Reader
from pyomo_adc.reading.term import TermData


class Outcomes(RiskArguments):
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
                "gain. For the other, give a list of expressions, with one for each scenario."
            )
        weights = None
        if isinstance(law, TermData):
            sheet, weights = self._sheet_of_term(reader, law)
            count = len(sheet.constants)
            owners = np.arange(count)
        elif isinstance(law, Sampled | Extreme):
            sheets = [law._sheet(reader)] if isinstance(law, Sampled) else law._sheets(reader)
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
        if sparse.issparse(matrix):
            dense = math.prod(matrix.shape) <= max(5 * matrix.nnz, 100_000)
            matrix = matrix.toarray() if dense else sparse.csr_array(matrix)
        return sheet.labels, Scenarios(matrix, sheet.slots, sheet.constants, owners, weights)

    def _probabilities(self, keys: data.Labels, count: int) -> Vector:
        """A list's keys are its positions. Where the other side has other keys, order decides."""
        given = self._parts[2] and self._parts[2].read()
        positions = range(count)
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
        (labels, entries) = self._expressions()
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
