"""Reading a composition of distributions into sheets, and the maxima that link them."""

from __future__ import annotations

import numpy as np

from pyomo_adc.convex.affine import Vector
from pyomo_adc.errors import ModelError
from pyomo_adc.families.risk.nested import Nested, Part
from pyomo_adc.families.risk.scenarios import Scenarios
from pyomo_adc.modeling import data
from pyomo_adc.modeling.given import affine, number
from pyomo_adc.modeling.hints import Scalar
from pyomo_adc.modeling.labels import leading
from pyomo_adc.modeling.law_algebra import ByScenario, Extreme, Law, Product, Sum, ordered
from pyomo_adc.modeling.laws import Sampled
from pyomo_adc.modeling.sheets import Sheet, interleaved, total
from pyomo_adc.reading.reader import Reader


class Composition:
    """`sign` times a distribution on scenarios, as one sheet and the maxima that it links to. A
    distribution that is used in several places is read once."""

    def __init__(self, law: Law, sign: float, reader: Reader) -> None:
        self._reader = reader
        laws = ordered(law)
        given = [each for each in laws if isinstance(each, Sampled)]
        sheets = {id(each): each._sheet(reader) for each in given}
        self.count = len(sheets[id(given[0])].constants)
        sheets |= {id(each): self._numbers(each) for each in laws if isinstance(each, ByScenario)}
        self.labels = leading(*(sheet.labels for sheet in sheets.values()))
        self._sheets = {key: self._matched(sheet) for key, sheet in sheets.items()}
        self._maxima: list[list[Sheet]] = []
        for each in laws:
            if id(each) not in self._sheets:
                self._sheets[id(each)] = self._combined(each)
        self._top = self._sheets[id(law)].times(sign)

    def scenarios(self, probabilities: Vector) -> Scenarios:
        """The losses. They are flat if each is affine, or a maximum of affine pieces."""
        owners = np.arange(self.count)
        pieces = self._pieces()
        if pieces:
            return interleaved(pieces).scenarios(owners.repeat(len(pieces)), probabilities)
        maxima = [
            [Part(sheet.scenarios(owners, probabilities), dict(sheet.links)) for sheet in sheets]
            for sheets in [*self._maxima, [self._top]]
        ]
        return Nested.of(maxima)

    def _pieces(self) -> list[Sheet]:
        """Sheets without links whose maximum is the loss; none if that takes more than one step."""
        top = self._top
        if not self._maxima:
            return [top]
        if len(self._maxima) > 1 or (top.links[0] < 0).any():
            return []
        # Without slots, what cancels exactly in the slopes would leave rounding in the constants.
        if top.constants.any() and not any(len(each.slots) for each in [top, *self._maxima[0]]):
            return []
        rest = top._replace(links={})
        return [total([sheet.times(top.links[0]), rest]) for sheet in self._maxima[0]]

    def _numbers(self, array: ByScenario) -> Sheet:
        found = array._numbers.read()
        if not found.ndim:
            return Sheet.of_numbers(np.full(self.count, found.values), None)
        found = data.vector(found)
        return Sheet.of_numbers(found.values, found.labels[0])

    def _matched(self, sheet: Sheet) -> Sheet:
        """The sheet, with its scenarios in the common order."""
        name = f"A distribution or an array in '{self._reader.inside}'"
        given = np.arange(len(sheet.constants))
        rows = data.Data(given, (sheet.labels,), name)
        order = rows.aligned(0, self.labels, self.count, "scenario").values
        if np.array_equal(order, given):
            return sheet._replace(labels=self.labels)
        return Sheet(sheet.matrix[order], sheet.slots, sheet.constants[order], self.labels)

    def _sheet(self, part: Law | Scalar) -> Sheet:
        """The sheet of a distribution that has been read, or of what all scenarios share."""
        if isinstance(part, Law):
            return self._sheets[id(part)]
        shared = affine(self._reader, [part])
        order = np.argsort(shared.columns)
        matrix = np.tile(shared.values[order], (self.count, 1))
        return Sheet(matrix, shared.columns[order], shared.constant.repeat(self.count), self.labels)

    def _combined(self, law: Law) -> Sheet:
        """The sheet of a sum, a product, a maximum or a minimum, whose parts have been read."""
        if isinstance(law, Sum):
            name = f"The factor of a distribution in '{self._reader.inside}'"
            terms = [self._sheet(part).times(number(factor, name)) for factor, part in law._terms]
            return total([*terms, self._sheet(law._shared[0])])
        if isinstance(law, Product):
            factors, scaled = map(self._sheet, law._parts)
            if law._divides and not factors.constants.all():
                raise ModelError(
                    f"A distribution in '{self._reader.inside}' is divided by 0. Give another "
                    "divisor."
                )
            return scaled.times(1 / factors.constants if law._divides else factors.constants)
        assert isinstance(law, Extreme)
        # Distributions come first, so that the place of a number cannot decide a tie.
        parts = sorted(law._parts, key=lambda part: not isinstance(part, Law))
        sheets = [self._sheet(part).times(law.sign) for part in parts]
        if len(sheets) == 1:
            return sheets[0].times(law.sign)
        self._maxima.append(sheets)
        link = {len(self._maxima) - 1: np.full(self.count, law.sign)}
        return Sheet.of_numbers(np.zeros(self.count), self.labels)._replace(links=link)
