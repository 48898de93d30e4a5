"""The derivatives of Pyomo's functions, in any algebra."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from pyomo_adc.graph.formula import Algebra
from pyomo_adc.graph.jet import DERIVATIVES


class Operand:
    """A value of an algebra, with Python's operators and the methods that NumPy's functions look
    for, so that the numeric rules in `DERIVATIVES` can build such values."""

    def __init__(self, algebra: Algebra, value: Any) -> None:
        self._algebra = algebra
        self.value = value

    def _call(self, name: str, *operands: Operand | float) -> Operand:
        """The operation `name` on these operands, of which numbers become constants."""
        algebra = self._algebra
        values = [
            each.value if isinstance(each, Operand) else algebra.affine(float(each), {})
            for each in operands
        ]
        return Operand(
            algebra, algebra.add(values) if name == "add" else algebra.call(name, values)
        )

    def __add__(self, other: Operand | float) -> Operand:
        return self._call("add", self, other)

    def __mul__(self, other: Operand | float) -> Operand:
        return self._call("times", self, other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Operand:
        return self * -1

    def __sub__(self, other: Operand | float) -> Operand:
        return self + -other

    def __rsub__(self, other: Operand | float) -> Operand:
        return -self + other

    def __truediv__(self, other: Operand | float) -> Operand:
        return self._call("over", self, other)

    def __rtruediv__(self, other: Operand | float) -> Operand:
        return self._call("over", other, self)

    def __pow__(self, other: Operand | float) -> Operand:
        return self._call("power", self, other)

    def __getattr__(self, name: str) -> Callable[[], Operand]:
        """`np.exp(operand)` calls `operand.exp()`, and so on for each smooth function."""
        if name not in DERIVATIVES:
            raise AttributeError(name)
        return lambda: self._call(name, self)


def derivatives(algebra: Algebra, name: str, argument: Any, value: Any) -> tuple[Any, Any]:
    """The first and the second derivative of `value = name(argument)` by the argument."""
    first, second = DERIVATIVES[name][1](Operand(algebra, argument), Operand(algebra, value))
    return first.value, second.value
