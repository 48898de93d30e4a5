"""Walking a Pyomo expression into an algebra, without recursion."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
from pyomo.core.base.expression import NamedExpressionData
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr import relational_expr as relational
from pyomo.core.expr.numvalue import NumericValue

from pyomo_adc.graph.form import Form
from pyomo_adc.graph.formula import Algebra, Unreadable, compute
from pyomo_adc.reading.deferred import LONG, Deferred, deferred
from pyomo_adc.reading.nodes import (
    ADCFollower_SolveWith_prox_adc,
    ADCTerm_SolveWith_prox_adc,
    Function,
)
from pyomo_adc.reading.shared_sums import SharedSums

#: How each class of Pyomo node is read. The first match counts.
KINDS: tuple[tuple[type | tuple[type, ...], str], ...] = (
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
#: `check` is called when these bits of the count of operations are zero: once in 1,024 of them.
CHECK_MASK = 0x3FF


@cache
def kind_of(cls: type) -> str:
    """The kind that `KINDS` gives a class of node, or 'other'."""
    return next((kind for base, kind in KINDS if issubclass(cls, base)), "other")


@dataclass
class Tally:
    """How often walkers have met what may hold a fixed variable: one itself, a term, or a named
    expression that was read before."""

    count: int = 0


class Walker:
    """Reads Pyomo expressions as values of `algebra`. Constant parts are folded into floats.

    `slot` gives a variable's slot, or its value as a float if it is fixed. `term` gives the value
    of a term's node. `check` is called now and then, and `prepare` on each whole expression first.
    """

    def __init__(
        self,
        algebra: Algebra,
        slot: Callable[[VarData], int | float],
        term: Callable[[ADCTerm_SolveWith_prox_adc], object],
        check: Callable[[], object],
        prepare: Callable[[NumericValue], NumericValue],
        tally: Tally,
    ) -> None:
        self._tally = tally
        self._prepare = prepare
        self.algebra = algebra
        self._slot = slot
        self._term = term
        self._check = check
        self._closed = 0
        self.shared: SharedSums | None = None  # if it is set, the algebra must be one of forms
        self._named: dict[int, Any] = {}
        self._slots: dict[int, int | float] = {}
        #: By list of arguments: the list, and the function's value on each of its beginnings.
        self._folds: dict[int, tuple[list[NumericValue], list[Any]]] = {}

    def __call__(self, root: NumericValue) -> Any:
        """The expression as a value of the algebra, even if it is constant."""
        return self._lifted(self.walk(self._prepare(root)))

    def plain(self, *parts: tuple[float, NumericValue]) -> Form | None:
        """The weighted sum of the `parts`, if they hold only sums and constant multiples of
        variables, and of products and squares of linear expressions; and else None.

        Nearly every linear row and quadratic cost is so, and one loop gathers it with no value for
        each piece. The algebra must be one of forms.
        """
        constant = 0.0
        linear: dict[Any, float] = {}
        products: list[tuple[float, Any, Any]] = []
        opened = set()
        factors: dict[int, Any] = {}
        pending = [(weight, self._prepare(part)) for weight, part in parts]
        for weight, node in pending:
            kind = kind_of(node.__class__)
            if kind in ("add", "variable", "monomial"):
                if kind == "add" and id(node) in opened:  # a shared piece is for `walk`
                    return None
                opened.add(id(node))
                own, rest = self._gather(node.args if kind == "add" else (node,), weight, linear)
                constant += own
                pending += [(weight, each) for each in rest]
            elif kind == "negative":
                pending.append((-weight, node.args[0]))
            elif _is_constant(node):
                constant += weight * _constant(node)
            elif kind == "over" and _is_constant(node.args[1]) and (by := _constant(node.args[1])):
                pending.append((weight / by, node.args[0]))
            elif kind in ("times", "power"):
                left, right = node.args
                if kind == "power":
                    if kind_of(right.__class__) != "number" or right != 2:
                        return None
                    right = left
                elif _is_constant(left):
                    pending.append((weight * _constant(left), right))
                    continue
                first = factors.get(id(left)) or self._factor(left, factors)
                second = first and (factors.get(id(right)) or self._factor(right, factors))
                if not second:
                    return None
                products.append((weight, first, second))
            else:
                return None
        return Form(constant, linear, products)

    def _factor(self, node: NumericValue, known: dict[int, Form]) -> Form | None:
        """The form of a linear expression that is not constant, which is noted in `known`."""
        kind = kind_of(node.__class__)
        form = self._open(node, kind) if kind in ("add", "variable", "monomial") else None
        if form.__class__ is not Form or not any(form.linear.values()):
            return None
        known[id(node)] = form
        return form

    def walk(self, root: NumericValue) -> Any:
        """The expression as a float if it is constant, else a value of the algebra or `Deferred`.

        A stack of frames replaces recursion. Each holds a node, its kind, the children that are
        still to walk, and the values of those that are done.
        """
        seen: dict[int, Any] = {}  # a shared piece is walked once
        frames: list[tuple[NumericValue, str, Iterator[NumericValue], list[Any]]] = []
        node: NumericValue = None
        kind = ""
        children: Iterator[NumericValue] = iter((root,))
        done: list[Any] = []
        piece = root
        try:
            while True:
                for piece in children:
                    value = seen.get(id(piece))
                    if value is None:
                        value = self._open(piece, kind_of(piece.__class__))
                    elif self.shared:
                        value = self.shared.copy(piece, value)
                    if value.__class__ is tuple:
                        frames.append((node, kind, children, done))
                        node = piece
                        kind, children, done = value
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

    def _open(self, node: NumericValue, kind: str) -> Any:
        """The node's value if that needs no walk; else
        `(kind, children to walk, values so far)`."""
        if kind == "number":
            return _finite(node)
        if kind == "variable":
            slot = self._slot(node)
            self._tally.count += slot.__class__ is float
            return slot if slot.__class__ is float else self.algebra.affine(0.0, {int(slot): 1.0})
        if kind == "add":
            return self._open_sum(node.args) if node.nargs() <= LONG else self._open_long(node)
        if kind == "monomial":
            return self._open_sum((node,))
        if kind == "term":
            value = self._term(node)
            self._tally.count += 1
            return value
        if kind == "marker":
            return 0.0
        if kind == "named":
            if node.expr is None:
                raise Unreadable("It is empty. Give it an expression.")
            known = self._named.get(id(node))
            if known is None:
                return kind, iter((node.expr,)), []
            self._tally.count += 1
            return self.shared.copy(node, known) if self.shared else known
        if kind == "other":
            if isinstance(node, NumericValue) and node.is_named_expression_type():
                return "named", iter(node.args), []
            if not isinstance(node, NumericValue) or node.is_potentially_variable():
                raise Unreadable(
                    "It is not an algebraic expression. Write it with Pyomo's operators."
                )
            return _constant(node)
        if kind == "call" and isinstance(node, Function) and node.nargs() > SHORT_FOLD:
            return self._open_fold(node)
        return kind, iter(node.args), []

    def _open_long(self, node: NumericValue) -> Any:
        """Open a long sum, which many expressions may share."""
        if not self.shared:
            return self._open_sum(node.args)
        if id(node) in self.shared.defined:
            self._tally.count += 1
            return self.shared.defined[id(node)]
        return self.shared.copy(node, self._open_sum(node.args))

    def _open_fold(self, node: Function) -> Any:
        """Open a long `Function`, whose list of arguments other nodes may share.

        A running maximum uses many beginnings of one list. From the second on, each is read as the
        maximum of the one before and one more argument.
        """
        shared = node.shared
        if id(shared) not in self._folds or node.operation not in ("max", "min"):
            self._folds[id(shared)] = shared, []
            return "call", iter(node.args), []
        known = self._folds[id(shared)][1]
        return "fold", iter(shared[len(known) : node.nargs()]), []

    def _close_fold(self, node: Function, values: list[Any]) -> Any:
        """Extend the known running values of the shared list, and return this node's."""
        known = self._folds[id(node.shared)][1]
        # The arguments may hold shorter beginnings, which have become known meanwhile.
        for value in values[len(values) - node.nargs() + len(known) :]:
            known.append(self._close(node, "call", [known[-1], value]) if known else value)
        return known[node.nargs() - 1]

    def _open_sum(self, args: Sequence[NumericValue]) -> Any:
        """Open a sum. Its linear part is gathered in one loop, since that is most of a model."""
        linear: dict[Any, float] = {}
        constant, rest = self._gather(args, 1.0, linear)
        head = self.algebra.affine(constant, linear) if linear else constant
        return ("add", iter(rest), [head]) if rest else head

    def _gather(
        self, args: Sequence[NumericValue], factor: float, linear: dict[Any, float]
    ) -> tuple[float, list[NumericValue]]:
        """Add the variables and monomials among a sum's arguments, times `factor`, to `linear`.
        Returns the constant part, times `factor`, and the other arguments."""
        constant = 0.0
        rest = []
        slots = self._slots
        for arg in args:
            kind = kind_of(arg.__class__)
            if kind == "monomial":
                weight, arg = arg.args
                if weight.__class__ is not float or weight - weight != 0:  # or it is not finite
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
                self._tally.count += 1
                constant += weight * slot
            else:
                linear[slot] = linear.get(slot, 0.0) + weight * factor
        return constant * factor, rest

    def _close(self, node: NumericValue, kind: str, values: list[Any]) -> Any:
        """The value of a node, from the values of its children."""
        self._closed += 1
        if not self._closed & CHECK_MASK:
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
                if later := deferred(kind, values):
                    return later
                values = [self._lifted(value) for value in values]
                if kind == "add":
                    return self.algebra.add(values)
                if self.shared and self.shared.sums:
                    values = [self.shared.copied_back(value) for value in values]
                return self.algebra.call(kind, values)
        return _finite(math.fsum(values) if kind == "add" else compute(kind, values))

    def _lifted(self, value: Any) -> Any:
        """The value as one of the algebra, if it is still a float or a deferred sum."""
        if value.__class__ is Deferred:
            return value.form()
        return self.algebra.affine(value, {}) if value.__class__ is float else value


def _is_constant(node: NumericValue) -> bool:
    """Whether it is a number, or an expression that can hold no variable."""
    if kind_of(node.__class__) == "number":
        return True
    return isinstance(node, NumericValue) and not node.is_potentially_variable()


def _constant(node: NumericValue) -> float:
    """The finite value of a number, a Param or a constant expression."""
    try:
        value = node if kind_of(node.__class__) == "number" else node()
        return _finite(value)
    except (ValueError, TypeError, ArithmeticError):
        raise Unreadable(f"'{node}' has no numeric value. Give it one.") from None


def _finite(value: float) -> float:
    """The value as a float. NaN and infinity are refused."""
    if not math.isfinite(value):
        raise Unreadable(f"It holds the number {value}. Give finite data.")
    return float(value)
