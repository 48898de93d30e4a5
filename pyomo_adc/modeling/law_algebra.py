"""Arithmetic on distributions."""

from __future__ import annotations

import copy
from numbers import Real

from pyomo.core.expr.numvalue import NumericValue

from pyomo_adc.errors import ModelError
from pyomo_adc.modeling.given import number
from pyomo_adc.modeling.hints import Scalar
from pyomo_adc.reading.reader import Reader
from pyomo_adc.reading.substitution import Holder


class Law(Holder):
    """A distribution that depends on the variables: ``Sampled``, ``Normal``, or a maximum.

    Arithmetic on one gives a new distribution, which shares the data.
    """

    __array_ufunc__ = None  # a NumPy number on the left defers to the methods below

    def _times(self, factor: Scalar) -> Law:
        """The distribution times a factor that has been checked."""
        raise NotImplementedError

    def _plus(self, addend: Scalar) -> Law:
        """The distribution plus an addend that has been checked."""
        raise NotImplementedError

    def __mul__(self, factor: Scalar) -> Law:
        """The distribution times a number, or an expression of Params."""
        return self._times(_checked_factor(factor))

    def __truediv__(self, divisor: Scalar) -> Law:
        """The distribution divided by a number other than 0, or by an expression of Params."""
        if isinstance(_checked_factor(divisor), Real) and not divisor:
            raise ModelError("A distribution is divided by 0. Give another divisor.")
        return self._times(1 / divisor)

    def __neg__(self) -> Law:
        """The distribution of the negated values, which turns gains into losses."""
        return self._times(-1.0)

    def __pos__(self) -> Law:
        return self

    def __add__(self, addend: Scalar) -> Law:
        """The distribution plus a number or an affine expression, the same in every scenario."""
        return self._plus(_checked_addend(addend))

    def __sub__(self, other: Scalar) -> Law:
        """The distribution minus a number or an affine expression, the same in every scenario."""
        return self._plus(-_checked_addend(other))

    def __rsub__(self, other: Scalar) -> Law:
        """A number or an affine expression minus the distribution."""
        return -self + other

    __rmul__ = __mul__
    __radd__ = __add__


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


def _checked_addend(addend: object) -> Scalar:
    """The addend, if it is a finite number or a Pyomo expression."""
    if isinstance(addend, NumericValue):
        return addend
    if not isinstance(addend, Real):
        raise ModelError(
            f"An object of type {type(addend).__name__} is added to a distribution. Add a number "
            "or an affine expression; what differs by scenario goes in the coefficients or the "
            "constant of one adc.Sampled."
        )
    return number(addend, "The number added to a distribution")


class Linear(Law):
    """`factor * (a random linear function) +
    shared`, where all scenarios have the same `shared`."""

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
