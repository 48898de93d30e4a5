"""Walking a Pyomo expression into an algebra, without recursion."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
from pyomo.core.base.expression import NamedExpressionData
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr import relational_expr as relational
from pyomo.core.expr.numvalue import NumericValue

from pyomo_adc.graph.formula import Algebra, Unreadable, compute
from pyomo_adc.reading.nodes import (
    ADCFollower_SolveWith_prox_adc,
    ADCTerm_SolveWith_prox_adc,
    Function,
)

KINDS: tuple[tuple[Any, str], ...] = (
    ((Real, np.bool_), "number"),
    (VarData, "variable"),
    (ADCFollower_SolveWith_prox_adc, "marker"),
    (ADCTerm_SolveWith_prox_adc, "term"),
    (NamedExpressionData, "named"),
    (numeric.MonomialTermExpression, "monomial"),
    (numeric.SumExpression, "add"),
    (numeric.NegationExpression, "negative"),
    (numeric.ProductExpression, "times"),
    (numeric.DivisionExpression, "over"),
    (numeric.PowExpression, "power"),
    (numeric.Expr_ifExpression, "if"),
    (
        (numeric.UnaryFunctionExpression, numeric.MaxExpression, numeric.MinExpression, Function),
        "call",
    ),
    (relational.EqualityExpression, "=="),
    (relational.InequalityExpression, "compare"),
)

#: Up to this many arguments, a maximum that extends another is read whole: one flat node.
SHORT_FOLD = 32


@cache
def kind_of(cls: type) -> str:
    return next((kind for base, kind in KINDS if issubclass(cls, base)), "other")


class Walker:
    """Constants are folded into floats. Everything else is a value of `algebra`.

    `slot` gives a variable's slot, or else its value as a float; `term` gives the value of
    a term's node. `check` is called now and then, and `prepare` on each whole expression first.
    """

    def __init__(
        self,
        algebra: Algebra,
        slot: Callable[[Any], int | float],
        term: Callable[[Any], Any],
        check: Callable[[], object],
        prepare: Callable[[Any], Any],
    ) -> None:
        self._prepare = prepare
        self.algebra = algebra
        self._slot = slot
        self._term = term
        self._check = check
        self._closed = 0
        self._named: dict[int, Any] = {}
        self._slots: dict[int, int | float] = {}
        #: By list of arguments: the list, and the function's value on each of its beginnings.
        self._folds: dict[int, tuple[list[Any], list[Any]]] = {}

    def __call__(self, root: Any) -> Any:
        return self._lifted(self.walk(self._prepare(root)))

    def walk(self, root: Any) -> Any:
        seen: dict[int, Any] = {}  # a shared piece is walked once
        frames: list[tuple[Any, str, Any, list[Any]]] = []
        node, kind, children, done = None, "", iter((root,)), []  # type: Any, str, Any, list[Any]
        piece = root
        try:
            while True:
                for piece in children:
                    value = seen.get(id(piece))
                    if value is None:
                        value = self._open(piece, kind_of(piece.__class__))
                    if value.__class__ is tuple:
                        frames.append((node, kind, children, done))
                        node = piece
                        (kind, children, done) = value
                        break
                    done.append(value)
                else:
                    if not frames:
                        return done[0]
                    piece = node
                    seen[id(node)] = value = self._close(node, kind, done)
                    node, kind, children, done = frames.pop()
                    done.append(value)
        except Unreadable as error:
            error.piece = piece if error.piece is None else error.piece
            raise

    def _open(self, node: Any, kind: str) -> Any:
        """A value; or `(kind, children still to walk, values so far)`."""
        if kind == "number":
            return _finite(node)
        if kind == "variable":
            slot = self._slot(node)
            return slot if slot.__class__ is float else self.algebra.affine(0.0, {int(slot): 1.0})
        if kind == "add":
            return self._open_sum(node.args)
        if kind == "monomial":
            return self._open_sum((node,))
        if kind == "term":
            return self._term(node)
        if kind == "marker":
            return 0.0
        if kind == "named":
            if node.expr is None:
                raise Unreadable("It is empty. Give it an expression.")
            known = self._named.get(id(node))
            return (kind, iter((node.expr,)), []) if known is None else known
        if kind == "other":
            if isinstance(node, NumericValue) and node.is_named_expression_type():
                return "named", iter(node.args), []
            if not isinstance(node, NumericValue) or node.is_potentially_variable():
                raise Unreadable("It is no algebraic expression. Write it with Pyomo's operators.")
            return _constant(node)
        if kind == "call" and isinstance(node, Function) and node.nargs() > SHORT_FOLD:
            return self._open_fold(node)
        return kind, iter(node.args), []

    def _open_fold(self, node: Function) -> Any:
        """A running maximum uses many beginnings of one list. From the second on, each is read
        as the maximum of the one before and one more argument."""
        shared = node.shared
        if id(shared) not in self._folds or node.operation not in ("max", "min"):
            self._folds[id(shared)] = shared, []
            return "call", iter(node.args), []
        known = self._folds[id(shared)][1]
        return "fold", iter(shared[len(known) : node.nargs()]), []

    def _close_fold(self, node: Function, values: list[Any]) -> Any:
        known = self._folds[id(node.shared)][1]
        # The arguments may hold shorter beginnings, which have become known meanwhile.
        for value in values[len(values) - node.nargs() + len(known) :]:
            known.append(self._close(node, "call", [known[-1], value]) if known else value)
        return known[node.nargs() - 1]

    def _open_sum(self, args: Any) -> Any:
        constant = 0.0
        rest = []
        slots = self._slots
        linear: dict[Any, float] = {}
        for arg in args:
            kind = kind_of(arg.__class__)
            if kind == "monomial":
                weight, arg = arg.args
                if weight.__class__ is not float or weight - weight != 0:
                    weight = _constant(weight)
            elif kind == "variable":
                weight = 1.0
            else:
                if kind == "number":
                    constant += _finite(arg)
                else:
                    rest.append(arg)
                continue
            slot = slots.get(id(arg))
            if slot is None:
                slot = slots[id(arg)] = self._slot(arg)
            if slot.__class__ is float:
                constant += weight * slot
            else:
                linear[slot] = linear.get(slot, 0.0) + weight
        head = self.algebra.affine(constant, linear) if linear else constant
        return ("add", iter(rest), [head]) if rest else head

    def _close(self, node: Any, kind: str, values: list[Any]) -> Any:
        self._closed += 1
        if not self._closed & 0x3FF:
            self._check()
        if kind == "named":
            self._named[id(node)] = values[0]
            return values[0]
        if kind == "fold":
            return self._close_fold(node, values)
        if kind == "negative":
            kind = "times"
            values = [-1.0, values[0]]
        elif kind == "call":
            kind = node.operation if isinstance(node, Function) else node.getname()
        elif kind == "compare":
            kind = "<" if node.strict else "<="
        for value in values:
            if value.__class__ is not float:
                values = [self._lifted(value) for value in values]
                return (
                    self.algebra.add(values) if kind == "add" else self.algebra.call(kind, values)
                )
        return _finite(math.fsum(values) if kind == "add" else compute(kind, values))

    def _lifted(self, value: Any) -> Any:
        return self.algebra.affine(value, {}) if value.__class__ is float else value


def _constant(node: Any) -> float:
    try:
        value = node if kind_of(node.__class__) == "number" else node()
        return _finite(value)
    except (ValueError, TypeError, ArithmeticError):
        raise Unreadable(f"'{node}' has no numeric value. Give it one.") from None


def _finite(value: Any) -> float:
    if not math.isfinite(value):
        raise Unreadable(f"It holds the number {value}. Give finite data.")
    return float(value)
