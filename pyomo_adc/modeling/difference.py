"""`DifferenceOfConvex` and `Approachable`."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from numbers import Real

import pyomo.environ as pyo
from pyomo.core.base.component import Component
from pyomo.core.base.expression import ExpressionData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.visitor import replace_expressions

from pyomo_adc.errors import ModelError
from pyomo_adc.families.approachable import GAMMA, Approachables, Approximations
from pyomo_adc.graph.curvature import CONCAVE
from pyomo_adc.graph.form import Form, add
from pyomo_adc.graph.formula import Formula, Unreadable
from pyomo_adc.graph.vouched import convex_part, not_convex
from pyomo_adc.modeling.expressions import expression_range, summands
from pyomo_adc.modeling.given import is_indexed, optional_bound
from pyomo_adc.modeling.hints import PerIndex, Scalar
from pyomo_adc.reading.container import Term, register_term
from pyomo_adc.reading.reader import Reader
from pyomo_adc.reading.term import InnerSolution, TermData

FIRST_GAMMA = 0.1  # for a value that is asked for before any solve
PARTS = ("g", "h", "limit")


class PartsData(TermData):
    """A term whose parts are named Expressions on it."""

    def _is_argument(self, name: str, value: object) -> bool:
        """A new Expression takes the place of the old one, as on any block."""
        is_new = isinstance(value, Component) and value.parent_block() is None
        return not is_new and super()._is_argument(name, value)

    def _holds(self) -> list[object]:
        return [self.component(name) for name in PARTS]

    @contextmanager
    def _changed(self, changes: dict[str, object]) -> Iterator[None]:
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

    def _declare(self, **arguments: object) -> None:
        self._take(arguments)

    def _take(self, arguments: dict[str, object]) -> None:
        """Take the arguments that are given, and keep the others."""
        for name, given in arguments.items():
            self._store(name, given)

    def _parts(self) -> dict[str, ExpressionData]:
        """Those of `g`, `h` and `limit` that the term has, by name."""
        return {name: self.component(name) for name in PARTS if name in self.component_map()}

    def _current(self) -> dict[str, object]:
        return dict.fromkeys(PARTS) | self._parts()

    def _store(self, name: str, given: object, *gamma: VarData) -> None:
        """Make `given` the part `name`. A rule is called with `(parent, *gamma, *index)`."""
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
            old = {id(part): part.expr}
            part.set_value(replace_expressions(expr, old, descend_into_named_expressions=False))

    def _formulas(self, reader: Reader, part: ExpressionData, own: dict[int, int]) -> list[Formula]:
        """A formula for each summand of a part. `own` is as in `Reader.formula`."""
        reader.substitution.require_affine(self)
        return [reader.formula(piece, part, own) for piece in summands(part)]

    def _like(self) -> Scalar:
        return self.g - self.h


class DifferenceData(PartsData):
    """One `DifferenceOfConvex`."""

    _keywords = _assignable = ("g", "h")

    def _read(self, reader: Reader) -> Form:
        """`g - h`, with each part read as a convex function."""
        return add([self._convex(reader, self.g), self._convex(reader, self.h).scaled(-1.0)])

    def _value(self) -> float:
        return pyo.value(self.g) - pyo.value(self.h)

    def _range(self, reader: Reader) -> tuple[float, float]:
        return expression_range(reader, self.g - self.h)

    def _convex(self, reader: Reader, part: ExpressionData) -> Form:
        """A part that is said to be convex. It is read into conic atoms if it can be, and otherwise
        as formulas whose convexity is taken on trust."""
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
    """One `Approachable`. Its variable `gamma` is a symbol for the rules, and no variable of a
    solve."""

    _keywords = _assignable = ("g", "h", "limit", "drift")
    _numbers = ("drift",)

    def _declare(self, **arguments: object) -> None:
        self.gamma = pyo.Var(initialize=FIRST_GAMMA)
        self._take(arguments)

    def _take(self, arguments: dict[str, object]) -> None:
        """Store `g` and `h` as expressions in `gamma`. A `limit` of None removes the old one."""
        for name, given in arguments.items():
            if name == "drift":
                self._drift = [self._given_number(given, name)]
            elif name != "limit":
                self._store(name, given, self.gamma)
            elif given is None:
                self.del_component(name)
            else:
                self._store(name, given)

    def _current(self) -> dict[str, object]:
        return super()._current() | {"drift": self._drift[0]}

    def _holds(self) -> list[object]:
        return [*super()._holds(), self._drift]

    def _range(self, reader: Reader) -> tuple[float, float]:
        """The range of `limit`. Without one, no bound is known."""
        limit = self.component("limit")
        return super()._range(reader) if limit is None else expression_range(reader, limit)

    def _read(self, reader: Reader) -> Form:
        """One node, with `g` and `h` as formulas in the outer slots and `gamma`."""
        g, h = (self._formulas(reader, part, {id(self.gamma): GAMMA}) for part in (self.g, self.h))
        given = self.component("limit")
        limit = None if given is None else reader.formula(given, given, {})
        drift = optional_bound(self._drift[0], f"The drift of '{self.name}'")
        formulas = [*g, *h, *filter(None, [limit])]
        slots = {slot for formula in formulas for slot in formula.slots}
        intervals = {slot: reader.builder.nodes[slot].interval for slot in sorted(slots - {GAMMA})}
        item = Approximations(g, h, limit, drift, intervals, self.gamma.value, reader.key(self))
        return reader.builder.term(Approachables, item, self, intervals)

    def _solution(self, reading: object, report: float) -> InnerSolution:
        """The family reports the last `gamma`, which is loaded into `term.gamma`."""
        return InnerSolution([(self.gamma, float(report))])

    def _value(self) -> float:
        """The value of `limit`, or else that of `g - h` at the last `gamma`."""
        return pyo.value(self.g - self.h if self.component("limit") is None else self.limit)


@register_term(DifferenceData)
class DifferenceOfConvex(Term):
    """The function ``g - h``, where ``g`` and ``h`` are convex expressions of your choice.

    The solver splits ordinary nonconvex expressions by itself. Use this term to choose the split,
    and so the steps: to lower ``g - h``, a step keeps ``g`` and replaces ``h`` by a tangent. You
    vouch that both are convex within the variables' bounds. Minimising a piece that has no conic
    form, such as ``cosh`` in ``g``, needs the package cyipopt.

    To change a part later, call ``term.set_data(g=...)`` or assign ``term.g``.

    Args:
        *sets: Index sets, as for any Pyomo component. There is then a term for each index.
        g: The convex expression that is added, or a rule ``(parent, *index)`` that returns it,
            where ``parent`` is the block that holds the term. For an indexed term it may also
            be a dict or an indexed component.
        h: The convex expression that is subtracted, in the same forms.
        **block: Pyomo's ``name`` and ``doc``.

    Attributes:
        expr: The value ``g - h``, for use in the objective or on either side of a constraint.
        g: The first part, as a named ``Expression`` on the term.
        h: The second part, likewise.

    Raises:
        ModelError: If ``g`` or ``h`` is no expression; or, in a solve, if either is seen to
            curve downward.

    Example:
        >>> import pyomo.environ as pyo
        >>> import pyomo_adc as adc
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var(bounds=(-3, 3), initialize=0.5)
        >>> m.f = adc.DifferenceOfConvex(g=m.x**2, h=2 * abs(m.x))
        >>> m.cost = pyo.Objective(expr=m.f.expr)
        >>> results = pyo.SolverFactory("prox_adc").solve(m)
        >>> round(m.x.value, 3), round(pyo.value(m.f.expr), 3)
        (1.0, -1.0)
    """

    def __init__(
        self, *sets: Iterable[Hashable], g: PerIndex, h: PerIndex, **block: str | None
    ) -> None:
        super().__init__(*sets, g=g, h=h, **block)


@register_term(ApproachableData)
class Approachable(Term):
    """The limit of ``g(x, gamma) - h(x, gamma)`` as ``gamma`` falls from 1 toward 0.

    For each ``gamma > 0``, ``g`` and ``h`` must be convex in the variables ``x``. Their limit may
    jump, so this term can state a fixed charge or a step. The solver lowers ``gamma`` as it goes,
    and tests stationarity at the last one.

    To change an argument later, call ``term.set_data(drift=...)`` or assign ``term.drift``.

    Args:
        *sets: Index sets, as for any Pyomo component. There is then a term for each index.
        g: A rule ``(parent, gamma, *index)`` that returns the convex expression that is added,
            where ``parent`` is the block that holds the term. ``gamma`` is a Pyomo symbol, so
            use ``pyo.sqrt`` on it, not ``math.sqrt``. A part that does not depend on ``gamma``
            may be a plain expression, or a dict or an indexed component by index.
        h: The convex expression that is subtracted, in the same forms.
        limit: The limit itself, by which the objective and the constraints are judged. It is an
            expression, which may hold ``pyo.Expr_if``; a dict or an indexed component by index;
            or a rule ``(parent, *index)``. Without it, the value at the last ``gamma`` is
            reported.
        drift: A bound, at least 0, on the change of ``g - h`` per unit of ``gamma``. Constraints
            are tightened by ``drift * gamma``. It is a number, an expression of mutable Params,
            a dict by index, or a rule ``(parent, *index)``.
        **block: Pyomo's ``name`` and ``doc``.

    Attributes:
        expr: The term's value, for use in the objective or on either side of a constraint.
        gamma: The symbol that the rules were given. ``term.gamma.value`` is the last ``gamma`` of
            a solve, and 0.1 before any.
        g: The first part, as a named ``Expression`` on the term.
        h: The second part, likewise.

    Raises:
        ModelError: If ``g``, ``h`` or ``limit`` gives no expression; or, in a solve, if ``drift``
            is negative or a part is seen to curve downward.

    Example:
        A charge of 10 is due if ``x > 1``. It is the limit of ever steeper ramps.

        >>> import pyomo.environ as pyo
        >>> import pyomo_adc as adc
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var(bounds=(0, 5))
        >>> m.over = adc.Approachable(
        ...     g=lambda m, gamma: adc.maximum((m.x - 1) / gamma, 0),
        ...     h=lambda m, gamma: adc.maximum((m.x - 1) / gamma - 1, 0),
        ...     limit=pyo.Expr_if(m.x > 1, 1, 0),
        ... )
        >>> m.cost = pyo.Objective(expr=(m.x - 3) ** 2 + 10 * m.over.expr)
        >>> results = pyo.SolverFactory("prox_adc").solve(m)
        >>> round(m.x.value, 3), pyo.value(m.over.expr)
        (1.0, 0.0)
    """

    def __init__(
        self,
        *sets: Iterable[Hashable],
        g: PerIndex,
        h: PerIndex,
        limit: PerIndex | None = None,
        drift: PerIndex | None = None,
        **block: str | None,
    ) -> None:
        super().__init__(*sets, g=g, h=h, limit=limit, drift=drift, **block)
