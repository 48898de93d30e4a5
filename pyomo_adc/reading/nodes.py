"""The nodes that this package adds to Pyomo's expressions.

Other solvers and writers refuse them and print the class's name, so the names say what to do.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Sequence
from typing import Any, ClassVar

from pyomo.core.base.units_container import PintUnitExtractionVisitor
from pyomo.core.expr.numeric_expr import NumericExpression

_EXTENDING = threading.Lock()
# Up to Pyomo 6.10 the base class owns this slot, and copying a node needs every slot filled.
_ARGS_SLOT = () if hasattr(NumericExpression, "_args_") else ("_args_",)


class ADCTerm_SolveWith_prox_adc(NumericExpression):
    """The value of a term. It has no arguments, so no other solver can see a variable in it."""

    __slots__ = ("term", *_ARGS_SLOT)
    PRECEDENCE = None

    def __init__(self, term: Any) -> None:
        self.term, self._args_ = term, ()

    @property
    def args(self) -> tuple[()]:
        return ()

    def nargs(self) -> int:
        return 0

    def getname(self, *args: Any, **keywords: Any) -> str:
        return f"{self.term.name}.expr"

    def create_node_with_local_data(self, args: Any, classtype: Any = None) -> Any:
        return self

    def _apply_operation(self, result: Any) -> float:
        return float(self.term._value())

    def _to_string(self, values: Any, verbose: bool, smap: Any) -> str:
        return self.getname()

    def _is_fixed(self, values: Any) -> bool:
        return False

    def _compute_polynomial_degree(self, result: Any) -> None:
        return None


class Function(NumericExpression):
    """A function of many arguments. As with Pyomo's sums, a longer node may share its list."""

    __slots__ = ("_count", *_ARGS_SLOT)
    PRECEDENCE = None
    operation: ClassVar[str]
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


def _units_of_term(visitor: Any, node: Any, children: Any) -> Any:
    return type(visitor)(visitor._pyomo_units_container).walk_expression(node.term._like())


_rules = PintUnitExtractionVisitor.node_type_method_map
_rules[ADCTerm_SolveWith_prox_adc] = _units_of_term
_rules.update(
    dict.fromkeys(
        Function.__subclasses__(), PintUnitExtractionVisitor._get_unit_for_equivalent_children
    )
)
