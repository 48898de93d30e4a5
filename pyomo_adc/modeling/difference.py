"""`DifferenceOfConvex` and `Approachable`."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real
from typing import Any

import pyomo.environ as pyo
from pyomo.contrib.fbbt.expression_bounds_walker import ExpressionBoundsVisitor
from pyomo.core.base.component import Component
from pyomo.core.expr.numeric_expr import SumExpression
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.visitor import replace_expressions

from pyomo_adc.errors import ModelError
from pyomo_adc.families.approachable import GAMMA, Approachables, Approximations
from pyomo_adc.graph.curvature import CONCAVE
from pyomo_adc.graph.form import Form, add
from pyomo_adc.graph.formula import Formula, Unreadable
from pyomo_adc.graph.vouched import convex_part, not_convex
from pyomo_adc.modeling.given import is_indexed, number
from pyomo_adc.reading.reader import Reader
from pyomo_adc.reading.term import InnerSolution, Term, TermData, register_term

FIRST_GAMMA = 0.1  # for a value that is asked for before any solve
PARTS = ("g", "h", "limit")


def summands(expr: Any) -> list[Any]:
    found = []
    pending = [expr]
    while pending:
        piece = pending.pop()
        if isinstance(piece, NumericValue) and piece.is_named_expression_type():
            pending.append(piece.expr)
        elif type(piece) is SumExpression:
            pending += reversed(piece.args)
        else:
            found.append(piece)
    return found


def expression_range(reader: Reader, expr: Any) -> tuple[float, float]:
    """Bounds on an expression of the term being read, by Pyomo's interval arithmetic."""
    return ExpressionBoundsVisitor().walk_expression(reader.substituted(expr))


class PartsData(TermData):
    """A term whose parts are named Expressions on it."""

    def _is_argument(self, name: str, value: Any) -> bool:
        """A new Expression takes the place of the old one, as on any block."""
        is_new = isinstance(value, Component) and value.parent_block() is None
        return not is_new and super()._is_argument(name, value)

    def _holds(self) -> list[Any]:
        return [self.component(name) for name in PARTS]

    @contextmanager
    def _changed(self, changes: dict[str, Any]) -> Iterator[None]:
        before = {name: (part, part.expr) for name, part in self._parts().items()}
        try:
            self._take(changes)
            yield
        except BaseException:
            for name in self._parts():
                self.del_component(name)
            for name, (part, expr) in before.items():
                self.add_component(name, part)
                part.set_value(expr)
            raise

    def _declare(self, **arguments: Any) -> None:
        self._take(arguments)

    def _take(self, arguments: dict[str, Any]) -> None:
        """Take the arguments that are given, and keep the others."""
        for name, given in arguments.items():
            self._store(name, given)

    def _parts(self) -> dict[str, Any]:
        return {name: self.component(name) for name in PARTS if name in self.component_map()}

    def _current(self) -> dict[str, Any]:
        return dict.fromkeys(PARTS) | self._parts()

    def _store(self, name: str, given: Any, *gamma: Any) -> None:
        expr = self._given(given, *gamma)
        if is_indexed(expr) or isinstance(expr, dict):
            expr = self._given_number(expr, name)
        if not isinstance(expr, NumericValue | Real):
            raise ModelError(
                f"{name} of '{self.name}' is {expr!r}. Give an expression, or a rule for one."
            )
        part = self.component(name)
        if part is None:
            self.add_component(name, pyo.Expression(expr=expr))
        else:  # the new expression may be written with the old part
            part.set_value(
                replace_expressions(
                    expr, {id(part): part.expr}, descend_into_named_expressions=False
                )
            )

    def _formulas(self, reader: Reader, part: Any, own: dict[int, int]) -> list[Formula]:
        reader.substitution.require_affine(self)
        return [reader.formula(piece, part, own) for piece in summands(part)]

    def _like(self) -> Any:
        return self.g - self.h


class DifferenceData(PartsData):
    _keywords = _assignable = ("g", "h")

    def _read(self, reader: Reader) -> Form:
        return add([self._convex(reader, self.g), self._convex(reader, self.h).scaled(-1.0)])

    def _value(self) -> float:
        return pyo.value(self.g) - pyo.value(self.h)

    def _range(self, reader: Reader) -> tuple[float, float]:
        return expression_range(reader, self.g - self.h)

    def _convex(self, reader: Reader, part: Any) -> Form:
        name = f"{part.local_name} of '{self.name}'"
        try:
            with reader.builder.cones_only():
                form = reader.builder.lowered(reader.polynomial(part, self))
        except Unreadable:
            formulas = self._formulas(reader, part, {})
            given = {slot: Form(0.0, {slot: 1.0}) for formula in formulas for slot in formula.slots}
            return convex_part(reader.builder, formulas, given, name)
        if reader.builder.curvature(form) == CONCAVE:
            raise not_convex(name)
        return form


class ApproachableData(PartsData):
    _keywords = _assignable = ("g", "h", "limit", "drift")
    _numbers = ("drift",)

    def _declare(self, **arguments: Any) -> None:
        self.gamma = pyo.Var(initialize=FIRST_GAMMA)
        self._take(arguments)

    def _take(self, arguments: dict[str, Any]) -> None:
        for name, given in arguments.items():
            if name == "drift":
                self._drift = [self._given_number(given, name)]
            elif name != "limit":
                self._store(name, given, self.gamma)
            elif given is None:
                self.del_component(name)
            else:
                self._store(name, given)

    def _current(self) -> dict[str, Any]:
        return super()._current() | {"drift": self._drift[0]}

    def _holds(self) -> list[Any]:
        return [*super()._holds(), self._drift]

    def _range(self, reader: Reader) -> tuple[float, float]:
        limit = self.component("limit")
        return super()._range(reader) if limit is None else expression_range(reader, limit)

    def _read(self, reader: Reader) -> Form:
        g, h = (self._formulas(reader, part, {id(self.gamma): GAMMA}) for part in (self.g, self.h))
        given = self.component("limit")
        drift = self._drift[0]
        limit = None if given is None else reader.formula(given, given, {})
        if drift is not None and (drift := number(drift, f"The drift of '{self.name}'")) < 0:
            raise ModelError(f"The drift of '{self.name}' is {drift:g}. Give a bound >= 0.")
        slots = {slot for formula in [*g, *h, *filter(None, [limit])] for slot in formula.slots}
        intervals = {slot: reader.builder.nodes[slot].interval for slot in sorted(slots - {GAMMA})}
        item = Approximations(g, h, limit, drift, intervals, self.gamma.value, reader.key(self))
        return reader.builder.term(Approachables, item, self, intervals)

    def _solution(self, reading: Any, report: Any) -> InnerSolution:
        return InnerSolution([(self.gamma, float(report))])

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
