"""`DifferenceOfConvex` and `Approachable`."""

from __future__ import annotations

from numbers import Real
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import SumExpression
from pyomo.core.expr.numvalue import NumericValue

from pyomo_adc.errors import ModelError
from pyomo_adc.families.approachable import GAMMA, Approachables, Approximations
from pyomo_adc.graph.form import Form, add
from pyomo_adc.graph.formula import Formula, Unreadable
from pyomo_adc.graph.graph import CONCAVE
from pyomo_adc.graph.vouched import convex_part, not_convex
from pyomo_adc.modeling.given import is_indexed, number
from pyomo_adc.reading.reader import Reader
from pyomo_adc.reading.term import Term, TermData, register_term

FIRST_GAMMA = 0.1  # for a value that is asked for before any solve


def summands(expr: Any) -> list[Any]:
    found, pending = [], [expr]
    while pending:
        piece = pending.pop()
        if isinstance(piece, NumericValue) and piece.is_named_expression_type():
            pending.append(piece.expr)
        elif type(piece) is SumExpression:
            pending += reversed(piece.args)
        else:
            found.append(piece)
    return found


class PartsData(TermData):
    def _store(self, name: str, given: Any, *gamma: Any) -> None:
        expr = self._given(given, *gamma)
        if is_indexed(expr) or isinstance(expr, dict):
            expr = self._given_number(expr, name)
        if not isinstance(expr, NumericValue | Real):
            raise ModelError(
                f"{name} of '{self.name}' is {expr!r}. Give an expression, or a rule for one."
            )
        self.add_component(name, pyo.Expression(expr=expr))

    def _formulas(self, reader: Reader, part: Any, own: dict[int, int]) -> list[Formula]:
        return [reader.formula(piece, part, own) for piece in summands(part)]

    def _like(self) -> Any:
        return self.g - self.h


class DifferenceData(PartsData):
    def _declare(self, g: Any, h: Any) -> None:  # type: ignore[override]
        self._store("g", g)
        self._store("h", h)

    def _read(self, reader: Reader) -> Form:
        return add([self._convex(reader, self.g), self._convex(reader, self.h).scaled(-1.0)])

    def _value(self) -> float:
        return pyo.value(self.g) - pyo.value(self.h)

    def _convex(self, reader: Reader, part: Any) -> Form:
        name = f"{part.local_name} of '{self.name}'"
        try:
            form = reader.builder.lowered(reader.polynomial(part, self))
        except Unreadable:
            formulas = self._formulas(reader, part, {})
            given = {slot: Form(0.0, {slot: 1.0}) for formula in formulas for slot in formula.slots}
            return convex_part(reader.builder, formulas, given, name)
        if reader.builder.curvature(form) == CONCAVE:
            raise not_convex(name)
        return form


class ApproachableData(PartsData):
    def _declare(self, g: Any, h: Any, limit: Any, drift: Any) -> None:  # type: ignore[override]
        self.gamma = pyo.Var(initialize=FIRST_GAMMA)
        self._store("g", g, self.gamma)
        self._store("h", h, self.gamma)
        if limit is not None:
            self._store("limit", limit)
        self._drift = [self._given_number(drift, "drift")]

    def _read(self, reader: Reader) -> Form:
        g, h = (self._formulas(reader, part, {id(self.gamma): GAMMA}) for part in (self.g, self.h))
        given, drift = self.component("limit"), self._drift[0]
        limit = None if given is None else reader.formula(given, given, {})
        if drift is not None and (drift := number(drift, f"The drift of '{self.name}'")) < 0:
            raise ModelError(f"The drift of '{self.name}' is {drift:g}. Give a bound >= 0.")
        slots = {slot for formula in [*g, *h, *filter(None, [limit])] for slot in formula.slots}
        intervals = {slot: reader.builder.nodes[slot].interval for slot in sorted(slots - {GAMMA})}
        item = Approximations(g, h, limit, drift, intervals, self.gamma.value, reader.key(self))
        return reader.builder.term(Approachables, item, self, intervals)

    def _solution(self, reading: Any, report: Any) -> tuple[list[Any], Any]:
        return [(self.gamma, float(report))], []

    def _value(self) -> float:
        return pyo.value(self.g - self.h if self.component("limit") is None else self.limit)


@register_term(DifferenceData)
class DifferenceOfConvex(Term):
    """`g - h`. You vouch that both are convex where the rules cannot prove it."""

    def __init__(self, *sets: Any, g: Any, h: Any, **block: Any) -> None:
        super().__init__(*sets, g=g, h=h, **block)


@register_term(ApproachableData)
class Approachable(Term):
    """The limit of `g - h` as `gamma` falls from 1 toward 0.

    `g` and `h` are rules `(parent, gamma, *index)` that give convex expressions. `limit` is an
    expression for the limit itself; without it, the value at the last `gamma` is reported.
    `drift` bounds the change of `g - h` per unit of `gamma`.
    """

    def __init__(
        self, *sets: Any, g: Any, h: Any, limit: Any = None, drift: Any = None, **block: Any
    ) -> None:
        super().__init__(*sets, g=g, h=h, limit=limit, drift=drift, **block)
