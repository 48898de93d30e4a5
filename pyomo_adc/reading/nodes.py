"""The nodes that this package adds to Pyomo's expressions.

Other solvers and writers refuse them and print the class's name, so the names say what to do.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Iterator, Sequence
from typing import Any

from pyomo.core.base.block import BlockData
from pyomo.core.expr.numeric_expr import NumericExpression
from pyomo.core.expr.numvalue import NumericValue, value

from pyomo_adc.reading import first_use
from pyomo_adc.reading.ownership import require_in_model
from pyomo_adc.reading.substitution import Substitution, holding

_EXTENDING = threading.Lock()  # two threads must not both append to a shared list of arguments
# Up to Pyomo 6.10 the base class owns this slot, and copying a node needs every slot filled.
_ARGS_SLOT = () if hasattr(NumericExpression, "_args_") else ("_args_",)


class ADCTerm_SolveWith_prox_adc(NumericExpression):
    """The value of a term, as a function of the variables and mutable Params that the term holds.

    A term can be filled in or changed after its node is handed out, so the arguments are looked up
    each time. A copy with other arguments shares the term, and records the `substitution`.
    """

    __slots__ = ("_leaves", "substitution", "term")
    PRECEDENCE = None

    def __init__(self, term: BlockData, substitution: Substitution | None = None) -> None:
        self.term = term
        self.substitution = substitution or Substitution()
        self._leaves: list[NumericValue] | None = None  # as of the last look-up

    def __getstate__(self) -> list[object]:
        return [self.term, self.substitution.pairs]

    def __setstate__(self, state: list[Any]) -> None:
        term, pairs = state
        ADCTerm_SolveWith_prox_adc.__init__(self, term, Substitution(pairs))

    @property
    def args(self) -> tuple[NumericValue, ...]:
        """The term's present variables and mutable Params, with the substitution applied."""
        self._leaves = self._look_up()
        replacements = self.substitution.by_id()
        return tuple(replacements.get(id(leaf), leaf) for leaf in self._leaves)

    _args_ = args

    def nargs(self) -> int:
        return len(self.args)

    def getname(self, *args: object, **keywords: object) -> str:
        return f"{self.term.name}.expr"

    def create_node_with_local_data(
        self, args: Sequence[NumericValue], classtype: type | None = None
    ) -> NumericValue:
        """Pyomo's hook for a copy with other arguments. The copy records which have changed."""
        pairs = tuple((leaf, new) for leaf, new in self._paired(args) if new is not leaf)
        return type(self)(self.term, Substitution(pairs))

    def __call__(self, exception: object = True) -> Any:
        """The term's value. With a substitution, or `exception` false, Pyomo evaluates it."""
        if self.substitution.pairs or not exception:
            return super().__call__(bool(exception))
        return self._value()  # the term reads the values itself, and names one that is missing

    def _look_up(self) -> list[NumericValue]:
        """The leaves that the term holds at present."""
        return self.term._inputs()

    def _paired(self, args: Sequence[NumericValue]) -> Iterator[tuple[NumericValue, NumericValue]]:
        """Each leaf, with what a visitor made of its argument."""
        if self._leaves is None or len(self._leaves) != len(args):
            self._leaves = self._look_up()
        return zip(self._leaves, args, strict=True)

    def _value(self) -> float:
        """The term's value at the present values of its leaves."""
        require_in_model(self.term, None, None)
        return float(self.term._value())

    def _apply_operation(self, result: Sequence[float]) -> float:
        """The term's value while its leaves hold the numbers in `result`."""
        numbers = [(leaf, value(number)) for leaf, number in self._paired(result)]
        with holding(pair for pair in numbers if pair[0]._value is not pair[1]):
            return self._value()

    def _to_string(self, values: Sequence[str], verbose: bool, smap: object) -> str:
        changes = f"[{self.substitution}]" if self.substitution.pairs else ""
        return self.getname() + changes


class ADCFollower_SolveWith_prox_adc(ADCTerm_SolveWith_prox_adc):
    """Stands for an exposed follower in its marker. Its value is always 0."""

    __slots__ = ()

    def getname(self, *args: object, **keywords: object) -> str:
        return f"optimality({self.term.name})"

    def _look_up(self) -> list[NumericValue]:
        return self.term._leaves()

    def _value(self) -> float:
        return 0.0

    def _is_fixed(self, values: object) -> bool:
        """Never, so that no tool drops the marker as a constant."""
        return False

    def _compute_polynomial_degree(self, result: object) -> None:
        return None


class Function(NumericExpression):
    """A function of many arguments. As with Pyomo's sums, a longer node may share its list."""

    __slots__ = ("_count", *_ARGS_SLOT)
    PRECEDENCE = None
    operation: str  # its name in an `Algebra`

    def __init__(self, args: Sequence[NumericValue]) -> None:
        first_use.announce()
        self._args_ = list(args)
        self._count = len(args)

    def __setstate__(self, state: list[Any]) -> None:
        first_use.announce()
        super().__setstate__(state)

    @staticmethod
    def apply(values: Sequence[float]) -> float:
        """Its value at these numbers."""
        raise NotImplementedError

    @property
    def args(self) -> list[NumericValue]:
        """Its own arguments, which are the first `nargs()` of `shared`."""
        return self._args_[: self._count]

    def arg(self, i: int) -> NumericValue:
        return self._args_[range(self._count)[i]]

    def nargs(self) -> int:
        return self._count

    @property
    def shared(self) -> list[NumericValue]:
        """The list that begins with its arguments, and with those of the nodes that it extends."""
        return self._args_

    def extended(self, more: Sequence[NumericValue]) -> Function:
        """This function of its arguments and `more`, in time proportional to `more` alone."""
        longer = type(self)(())
        with _EXTENDING:
            longer._args_ = self._args_ if len(self._args_) == self._count else self.args
            longer._args_ += more
            longer._count = len(longer._args_)
        return longer

    def getname(self, *args: object, **keywords: object) -> str:
        return self.operation

    def _apply_operation(self, result: Sequence[float]) -> float:
        return self.apply(result)

    def _to_string(self, values: Sequence[str], verbose: bool, smap: object) -> str:
        return f"{self.operation}({', '.join(values)})"

    def _compute_polynomial_degree(self, result: object) -> None:
        return None


class ADCMaximum_SolveWith_prox_adc(Function):
    """The node of `adc.maximum`."""

    __slots__ = ()
    operation = "max"

    @staticmethod
    def apply(values: Sequence[float]) -> float:
        return max(values)


class ADCMinimum_SolveWith_prox_adc(Function):
    """The node of `adc.minimum`."""

    __slots__ = ()
    operation = "min"

    @staticmethod
    def apply(values: Sequence[float]) -> float:
        return min(values)


class ADCNorm_SolveWith_prox_adc(Function):
    """The node of `adc.norm` with `p=2`."""

    __slots__ = ()
    operation = "norm"

    @staticmethod
    def apply(values: Sequence[float]) -> float:
        return math.hypot(*values)


def nodes_in(expr: NumericValue) -> Iterator[NumericExpression]:
    """The outermost terms and `Function` nodes in an expression."""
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


def is_linear(expr: NumericValue) -> bool:
    """Whether any solver can read the expression as linear.

    Its degree is not enough, since a term with fixed variables has degree 0.
    """
    return expr.polynomial_degree() in (0, 1) and next(nodes_in(expr), None) is None
