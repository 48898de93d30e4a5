"""Arithmetic on distributions."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

from pyomo.core.expr.numvalue import NumericValue

from pyomo_adc.errors import ModelError
from pyomo_adc.modeling.given import Numbers, is_indexed, number
from pyomo_adc.modeling.hints import Array, Scalar
from pyomo_adc.reading.reader import Reader
from pyomo_adc.reading.substitution import Holder

#: pandas leaves an operation to an operand whose priority is above its own, which is at most 4000.
ABOVE_PANDAS = 5000


class Law(Holder):
    """A distribution that depends on the variables: ``Sampled``, ``Normal``, or a composition.

    Arithmetic on one gives a new distribution, which shares the data.
    """

    __array_ufunc__ = None  # a NumPy number or array on the left defers to the methods below
    __pandas_priority__ = ABOVE_PANDAS
    _is_on_scenarios = True

    def _inner(self) -> list[Law]:
        """The distributions that it is made of."""
        return []

    def _as_sum(self) -> Sum:
        return Sum([(1.0, self)], 0.0)

    def _times(self, factor: Scalar) -> Law:
        """The distribution times a factor that has been checked."""
        own = self._as_sum()
        return Sum([(factor * each, law) for each, law in own._terms], factor * own._shared[0])

    def _plus(self, addend: Scalar) -> Law:
        """The distribution plus an addend that has been checked."""
        own = self._as_sum()
        return Sum(own._terms, own._shared[0] + addend)

    def __mul__(self, factor: Scalar | Array) -> Law:
        """The distribution times a number, an expression of Params, or an array by scenario."""
        if _is_array(factor):
            return Product(factor, self, divides=False)
        return self._times(_checked_factor(factor))

    def __truediv__(self, divisor: Scalar | Array) -> Law:
        """The distribution over a number, an expression of Params, or an array by scenario."""
        if _is_array(divisor):
            return Product(divisor, self, divides=True)
        checked = _checked_factor(divisor)
        if isinstance(checked, Real) and not checked:
            raise ModelError("A distribution is divided by 0. Give another divisor.")
        return self._times(1 / checked)

    def __neg__(self) -> Law:
        """The distribution of the negated values, which turns gains into losses."""
        return self._times(-1.0)

    def __pos__(self) -> Law:
        return self

    def __abs__(self) -> Law:
        """The distribution of the absolute value, ``maximum(self, -self)``."""
        return Extreme([self, -self], 1.0, is_one_sided=True)

    def __add__(self, addend: Law | Scalar | Array) -> Law:
        """The distribution plus another, an array by scenario, a number or an affine expression."""
        other = _operand(addend)
        if not isinstance(other, Law):
            return self._plus(other)
        left, right = (_on_scenarios(law)._as_sum() for law in (self, other))
        return Sum(left._terms + right._terms, left._shared[0] + right._shared[0])

    def __sub__(self, other: Law | Scalar | Array) -> Law:
        """The distribution minus another, an array by scenario, a number or an expression."""
        return self + -_operand(other)

    def __rsub__(self, other: Scalar | Array) -> Law:
        """An array by scenario, a number or an affine expression, minus the distribution."""
        return -self + other

    __rmul__ = __mul__
    __radd__ = __add__


def ordered(law: Law) -> list[Law]:
    """The distributions in `law`, each once and after its parts. It uses no recursion."""
    found = []
    seen = {id(law)}
    stack = [(law, iter(law._inner()))]
    while stack:
        part = next((each for each in stack[-1][1] if id(each) not in seen), None)
        if part is None:
            found.append(stack.pop()[0])
        else:
            seen.add(id(part))
            stack.append((part, iter(part._inner())))
    return found


def _is_array(given: object) -> bool:
    """Whether it is a collection, which stands for a number in each scenario."""
    is_scalar = isinstance(given, NumericValue | str)
    return is_indexed(given) or (isinstance(given, Iterable) and not is_scalar)


def _on_scenarios(law: Law) -> Law:
    """The distribution, if it can be combined with others."""
    if not law._is_on_scenarios:
        raise ModelError(
            "A Normal distribution has no scenarios, so it cannot be in a maximum or a minimum, or "
            "be combined with an array or another distribution. Draw scenarios from it, and give "
            "them in an adc.Sampled."
        )
    return law


def _checked_factor(factor: object) -> Scalar:
    """The factor, if it is a finite number or an expression without variables."""
    if not isinstance(factor, NumericValue):
        return number(factor, "The factor of a distribution")
    if factor.is_potentially_variable():
        raise ModelError(
            f"A distribution is multiplied or divided by `{factor}`. Give a number or a Param; "
            "variables go in its `variables`."
        )
    return factor


def _operand(given: object) -> Law | Scalar:
    """A distribution, a finite number or a Pyomo expression. An array becomes a distribution."""
    if _is_array(given):
        return ByScenario(given)
    if isinstance(given, Law | NumericValue):
        return given
    if not isinstance(given, Real):
        raise ModelError(
            f"An object of type {type(given).__name__} is combined with a distribution. Give "
            "Sampled distributions, arrays by scenario, numbers and affine expressions."
        )
    return number(given, "The number that is combined with a distribution")


class Linear(Law):
    """`factor * (a random linear function) + shared`. All scenarios have the same `shared`."""

    _factor: Scalar = 1.0
    _shared: list[Scalar]  # one entry

    def _times(self, factor: Scalar) -> Law:
        twin = copy.copy(self)
        twin._factor = factor * self._factor
        twin._shared = [factor * self._shared[0]]
        return twin

    def _plus(self, addend: Scalar) -> Law:
        twin = copy.copy(self)
        twin._shared = [self._shared[0] + addend]
        return twin

    def _present_factor(self, reader: Reader) -> float:
        """The factor at the Params' present values."""
        return number(self._factor, f"The factor of the distribution in '{reader.inside}'")


class ByScenario(Law):
    """An array with a number for each scenario."""

    def __init__(self, given: Array) -> None:
        self._numbers = Numbers(given, "The array that is combined with a distribution")

    def _holds(self) -> list[object]:
        return [self._numbers]


class Composite(Law):
    """A distribution that is made of others."""

    def __getstate__(self) -> dict[str, Any]:
        """The parts go first, innermost first, so that copying needs no deep recursion."""
        return {"_ordered": ordered(self)[:-1], **vars(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: each for name, each in state.items() if name != "_ordered"})


class Sum(Composite):
    """`sum(factor * distribution) + shared`, scenario by scenario."""

    def __init__(self, terms: Sequence[tuple[Scalar, Law]], shared: Scalar) -> None:
        merged: dict[int, tuple[Scalar, Law]] = {}
        for factor, law in terms:
            merged[id(law)] = merged[id(law)][0] + factor if id(law) in merged else factor, law
        self._terms = list(merged.values())
        self._shared = [shared]

    def _inner(self) -> list[Law]:
        return [law for _, law in self._terms]

    def _as_sum(self) -> Sum:
        return self

    def _holds(self) -> list[object]:
        return [self._terms, self._shared]


class Product(Composite):
    """A distribution times a number for each scenario, or divided by it."""

    def __init__(self, factors: Array, law: Law, divides: bool) -> None:
        self._parts = [ByScenario(factors), _on_scenarios(law)]
        self._divides = divides

    def _inner(self) -> list[Law]:
        return self._parts

    def _holds(self) -> Sequence[object]:
        return self._parts


class Extreme(Composite):
    """The maximum or the minimum of distributions, scenario by scenario.

    ``adc.maximum``, ``adc.minimum`` and ``abs`` make it. It takes the same arithmetic as
    ``Sampled``.

    Attributes:
        sign: 1 for a maximum, and -1 for a minimum.
    """

    _is_one_sided = False  # whether `sign` times it is known never to be negative

    def __init__(self, parts: Sequence[object], sign: float, is_one_sided: bool = False) -> None:
        self.sign = sign
        self._is_one_sided = is_one_sided
        self._parts: list[Law | Scalar] = []
        # An infinite limit, such as the width of an unlimited layer, is no limit.
        limits = [
            part for part in parts if not (isinstance(part, Real) and part == -sign * math.inf)
        ]
        for part in map(_operand, limits):
            if isinstance(part, Extreme) and part.sign == sign:
                self._parts += part._parts
                self._is_one_sided |= part._is_one_sided
            else:
                self._parts.append(_on_scenarios(part) if isinstance(part, Law) else part)
                self._is_one_sided |= isinstance(part, Real) and sign * float(part) >= 0

    def __abs__(self) -> Law:
        """The distribution of the absolute value. If the sign is known, it adds no maximum."""
        return self._times(self.sign) if self._is_one_sided else super().__abs__()

    @property
    def _is_flat(self) -> bool:
        """Whether its parts are linear. Arithmetic then moves into them, so that a maximum of such
        maxima is flat too. Other parts may be shared, and are not copied."""
        return all(isinstance(part, Linear) for part in self._inner())

    def _times(self, factor: Scalar) -> Law:
        """`a * max(parts)` is `max(a * parts)` if `a >= 0`, and `min(a * parts)` otherwise."""
        if not (self._is_flat and isinstance(factor, Real)):
            return super()._times(factor)
        sign = -self.sign if factor < 0 else self.sign
        return Extreme([part * factor for part in self._parts], sign, self._is_one_sided)

    def _plus(self, addend: Scalar) -> Law:
        """`max(parts) + a` is `max(parts + a)`."""
        if not self._is_flat:
            return super()._plus(addend)
        keeps_side = isinstance(addend, Real) and self.sign * float(addend) >= 0
        parts = [part + addend for part in self._parts]
        return Extreme(parts, self.sign, self._is_one_sided and keeps_side)

    def _inner(self) -> list[Law]:
        return [part for part in self._parts if isinstance(part, Law)]

    def _holds(self) -> Sequence[object]:
        return self._parts
