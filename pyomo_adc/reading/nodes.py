"""The nodes that this package adds to Pyomo's expressions.

Other solvers and writers refuse them and print the class's name, so the names say what to do.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

from pyomo.core.base.units_container import PintUnitExtractionVisitor
from pyomo.core.expr.numeric_expr import NumericExpression
from pyomo.core.expr.numvalue import value

from pyomo_adc.reading.ownership import require_in_model
from pyomo_adc.reading.substitution import Substitution, holding

_EXTENDING = threading.Lock()
# Up to Pyomo 6.10 the base class owns this slot, and copying a node needs every slot filled.
_ARGS_SLOT = () if hasattr(NumericExpression, "_args_") else ("_args_",)


class ADCTerm_SolveWith_prox_adc(NumericExpression):
    """The value of a term, as a function of the variables and mutable Params that the term holds.

    A term can be filled in or changed after its node is handed out, so the arguments are looked up
    each time. A copy with other arguments shares the term, and records the `substitution`.
    """

    __slots__ = ("_leaves", "substitution", "term")
    PRECEDENCE = None

    def __init__(self, term: Any, substitution: Substitution | None = None) -> None:
        self.term = term
        self.substitution = substitution or Substitution()
        self._leaves: list[Any] | None = None  # as of the last look-up

    def __getstate__(self) -> list[Any]:
        return [self.term, self.substitution.pairs]

    def __setstate__(self, state: list[Any]) -> None:
        # Version 0.1 wrote the term and an empty tuple, in an order that Pyomo's version decided.
        term, pairs = reversed(state) if isinstance(state[0], tuple) else state
        ADCTerm_SolveWith_prox_adc.__init__(self, term, Substitution(pairs))

    @property
    def args(self) -> tuple[Any, ...]:
        self._leaves = self._look_up()
        replacements = self.substitution.by_id()
        return tuple(replacements.get(id(leaf), leaf) for leaf in self._leaves)

    _args_ = args

    def nargs(self) -> int:
        return len(self.args)

    def getname(self, *args: Any, **keywords: Any) -> str:
        return f"{self.term.name}.expr"

    def create_node_with_local_data(self, args: Any, classtype: Any = None) -> Any:
        pairs = tuple((leaf, new) for leaf, new in self._paired(args) if new is not leaf)
        return type(self)(self.term, Substitution(pairs))

    def __call__(self, exception: Any = True) -> Any:
        if self.substitution.pairs or not exception:
            return super().__call__(bool(exception))
        return self._value()  # the term reads the values itself, and names one that is missing

    def _look_up(self) -> list[Any]:
        return self.term._inputs()

    def _paired(self, args: Sequence[Any]) -> Iterator[tuple[Any, Any]]:
        """Each leaf, with what a visitor made of its argument."""
        if self._leaves is None or len(self._leaves) != len(args):
            self._leaves = self._look_up()
        return zip(self._leaves, args, strict=True)

    def _value(self) -> float:
        require_in_model(self.term, None, None)
        return float(self.term._value())

    def _apply_operation(self, result: Any) -> float:
        numbers = [(leaf, value(number)) for leaf, number in self._paired(result)]
        with holding(pair for pair in numbers if pair[0]._value is not pair[1]):
            return self._value()

    def _to_string(self, values: Any, verbose: bool, smap: Any) -> str:
        changes = f"[{self.substitution}]" if self.substitution.pairs else ""
        return self.getname() + changes


class ADCFollower_SolveWith_prox_adc(ADCTerm_SolveWith_prox_adc):
    """Stands for an exposed follower in its marker. Its value is always 0."""

    __slots__ = ()

    def getname(self, *args: Any, **keywords: Any) -> str:
        return f"optimality({self.term.name})"

    def _look_up(self) -> list[Any]:
        return self.term._leaves()

    def _value(self) -> float:
        return 0.0

    def _is_fixed(self, values: Any) -> bool:
        return False

    def _compute_polynomial_degree(self, result: Any) -> None:
        return None


class Function(NumericExpression):
    """A function of many arguments. As with Pyomo's sums, a longer node may share its list."""

    __slots__ = ("_count", *_ARGS_SLOT)
    PRECEDENCE = None
    operation: str  # its name in an `Algebra`
    apply: ClassVar[Any]

    def __init__(self, args: Sequence[Any]) -> None:
        self._args_, self._count = list(args), len(args)

    @property
    def args(self) -> list[Any]:
        return self._args_[: self._count]

    def arg(self, i: int) -> Any:
        return self._args_[range(self._count)[i]]

    def nargs(self) -> int:
        return self._count

    @property
    def shared(self) -> list[Any]:
        """The list that begins with its arguments, and with those of the nodes that it extends."""
        return self._args_

    def extended(self, more: Sequence[Any]) -> Function:
        """This function of its arguments and `more`, in time proportional to `more` alone."""
        longer = type(self)(())
        with _EXTENDING:
            longer._args_ = self._args_ if len(self._args_) == self._count else self.args
            longer._args_ += more
            longer._count = len(longer._args_)
        return longer

    def getname(self, *args: Any, **keywords: Any) -> str:
        return self.operation

    def _apply_operation(self, result: Any) -> float:
        return type(self).apply(result)

    def _to_string(self, values: Any, verbose: bool, smap: Any) -> str:
        return f"{self.operation}({', '.join(values)})"

    def _compute_polynomial_degree(self, result: Any) -> None:
        return None


class ADCMaximum_SolveWith_prox_adc(Function):
    __slots__ = ()
    operation, apply = "max", max


class ADCMinimum_SolveWith_prox_adc(Function):
    __slots__ = ()
    operation, apply = "min", min


class ADCNorm_SolveWith_prox_adc(Function):
    __slots__ = ()
    operation, apply = "norm", lambda values: math.hypot(*values)


NODE_TYPES = (
    ADCTerm_SolveWith_prox_adc,
    ADCFollower_SolveWith_prox_adc,
    *Function.__subclasses__(),
)


def nodes_in(expr: Any) -> Iterator[Any]:
    """The outermost nodes of this module in an expression."""
    pending = [expr]
    seen: set[int] = set()
    while pending:
        piece = pending.pop()
        if id(piece) in seen:
            continue
        seen.add(id(piece))
        if isinstance(piece, ADCTerm_SolveWith_prox_adc | Function):
            yield piece
        elif hasattr(piece, "is_expression_type") and piece.is_expression_type():
            pending += piece.args


def is_linear(expr: Any) -> bool:
    """Whether any solver can read it as linear. A term with fixed variables has degree 0."""
    return expr.polynomial_degree() in (0, 1) and next(nodes_in(expr), None) is None


def _units_of_term(visitor: Any, node: Any, children: Any) -> Any:
    return type(visitor)(visitor._pyomo_units_container).walk_expression(node.term._like())


_rules = PintUnitExtractionVisitor.node_type_method_map
_rules[ADCTerm_SolveWith_prox_adc] = _units_of_term
_rules[ADCFollower_SolveWith_prox_adc] = lambda visitor, *_: visitor._pint_dimensionless
_rules.update(
    dict.fromkeys(
        Function.__subclasses__(), PintUnitExtractionVisitor._get_unit_for_equivalent_children
    )
)
