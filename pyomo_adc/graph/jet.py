"""Numbers that carry their sparse first and second derivatives."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_adc.convex.affine import Vector

LN_10 = np.log(10)

#: Each function, and its first and second derivatives from its argument `a` and its value `v`.
#: These may be numbers, arrays, or any objects with Python's operators.
DERIVATIVES: dict[str, tuple[Callable[..., Any], Callable[[Any, Any], tuple[Any, Any]]]] = {
    "exp": (np.exp, lambda a, v: (v, v)),
    "log": (np.log, lambda a, v: (1 / a, -1 / a**2)),
    "log10": (np.log10, lambda a, v: (1 / (a * LN_10), -1 / (a**2 * LN_10))),
    "sqrt": (np.sqrt, lambda a, v: (0.5 / v, -0.25 / (a * v))),
    "sin": (np.sin, lambda a, v: (np.cos(a), -v)),
    "cos": (np.cos, lambda a, v: (-np.sin(a), -v)),
    "tan": (np.tan, lambda a, v: (1 + v**2, 2 * v * (1 + v**2))),
    "sinh": (np.sinh, lambda a, v: (np.cosh(a), v)),
    "cosh": (np.cosh, lambda a, v: (np.sinh(a), v)),
    "tanh": (np.tanh, lambda a, v: (1 - v**2, -2 * v * (1 - v**2))),
    "asin": (np.arcsin, lambda a, v: ((1 - a**2) ** -0.5, a * (1 - a**2) ** -1.5)),
    "acos": (np.arccos, lambda a, v: (-((1 - a**2) ** -0.5), -a * (1 - a**2) ** -1.5)),
    "atan": (np.arctan, lambda a, v: (1 / (1 + a**2), -2 * a / (1 + a**2) ** 2)),
    "asinh": (np.arcsinh, lambda a, v: ((1 + a**2) ** -0.5, -a * (1 + a**2) ** -1.5)),
    "acosh": (np.arccosh, lambda a, v: ((a**2 - 1) ** -0.5, -a * (a**2 - 1) ** -1.5)),
    "atanh": (np.arctanh, lambda a, v: (1 / (1 - a**2), 2 * a / (1 - a**2) ** 2)),
}


class Jet:
    """A value with its gradient and its Hessian, as dictionaries by the arguments' positions."""

    __slots__ = ("gradient", "hessian", "value")

    def __init__(
        self, value: float, gradient: dict[int, float], hessian: dict[tuple[int, int], float]
    ) -> None:
        self.value = np.float64(value)
        self.gradient = gradient
        self.hessian = hessian

    @staticmethod
    def total(*parts: Jet | float) -> Jet:
        """The sum of some jets and numbers."""
        result = Jet(0.0, {}, {})
        for part in parts:
            result.value += part.value if isinstance(part, Jet) else part
            if isinstance(part, Jet):
                result._add(part, 1.0)
        return result

    @staticmethod
    def function(name: str) -> Callable[[Jet], Jet]:
        """The function `name` of `DERIVATIVES`, as a function of jets."""
        function, derivatives = DERIVATIVES[name]
        return lambda a: a._chain(function(a.value), *derivatives(a.value, function(a.value)))

    def arrays(self, size: int) -> tuple[float, Vector, sparse.coo_array]:
        """The value, the dense gradient and the sparse Hessian, for `size` arguments."""
        gradient = np.zeros(size)
        gradient[list(self.gradient)] = list(self.gradient.values())
        places = np.array(list(self.hessian), dtype=np.intp).reshape(-1, 2).T
        entries = np.array(list(self.hessian.values()), dtype=float)
        return float(self.value), gradient, sparse.coo_array((entries, places), shape=(size, size))

    def __mul__(self, other: Jet | float) -> Jet:
        if not isinstance(other, Jet):
            return self._chain(self.value * other, other, 0.0)
        result = self._chain(self.value * other.value, other.value, 0.0)
        result._add(other, self.value)
        result._add_outer(self, other, 1.0)
        result._add_outer(other, self, 1.0)
        return result

    __rmul__ = __mul__

    def __truediv__(self, other: Jet | float) -> Jet:
        return self * other**-1.0

    def __rtruediv__(self, other: float) -> Jet:
        return self**-1.0 * other

    def __pow__(self, power: Jet | float) -> Jet:
        if isinstance(power, Jet):
            return Jet.function("exp")(power * Jet.function("log")(self))
        a = self.value
        second = power * (power - 1) * a ** (power - 2) if power != 1 else 0.0
        return self._chain(a**power, power * a ** (power - 1), second)

    def __rpow__(self, base: float) -> Jet:
        return Jet.function("exp")(self * float(np.log(base)))

    def _chain(self, value: float, first: float, second: float) -> Jet:
        """`f(self)` by the chain rule, from the value and the two derivatives of `f`."""
        result = Jet(value, {}, {})
        result._add(self, first)
        if second != 0:
            result._add_outer(self, self, second)
        return result

    def _add(self, other: Jet, factor: float) -> None:
        """Add `factor` times the derivatives of `other`, but not its value."""
        for at, slope in other.gradient.items():
            self.gradient[at] = self.gradient.get(at, 0.0) + factor * slope
        for pair, entry in other.hessian.items():
            self.hessian[pair] = self.hessian.get(pair, 0.0) + factor * entry

    def _add_outer(self, left: Jet, right: Jet, factor: float) -> None:
        """Add `factor` times the outer product of two gradients to the Hessian."""
        for i, a in left.gradient.items():
            for j, b in right.gradient.items():
                self.hessian[i, j] = self.hessian.get((i, j), 0.0) + factor * a * b
