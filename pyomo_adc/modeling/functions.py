"""`maximum`, `minimum` and `norm` of Pyomo expressions."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.expr.numvalue import NumericValue

from pyomo_adc.errors import ModelError
from pyomo_adc.modeling.hints import Expressions, Scalar
from pyomo_adc.modeling.law_algebra import Extreme, Law
from pyomo_adc.reading import nodes


def maximum(*exprs: Scalar | Law | Expressions | Iterable[Law]) -> Scalar | Law:
    """``max(e_1, ..., e_n)`` of Pyomo expressions, on which Python's ``max`` raises an error.

    It may be anywhere in the objective, a constraint or a term. It is convex if all the
    expressions are. Only the solver ``prox_adc`` and the transformations ``adc.*`` read it.

    Args:
        *exprs: Numbers and scalar expressions; or one iterable, dict or indexed component of
            them. For a term, give its ``expr``. ``Sampled`` distributions with the same
            scenarios, and compositions of those, may be among them. Beside one, so may an array
            with a number for each scenario.

    Returns:
        An expression, or a number if all are numbers. With a ``Sampled`` among them, it is the
        distribution of the maximum in each scenario.

    Raises:
        ModelError: If there are no entries, or one is NaN, a ``Normal``, or anything else that
            is not listed above.

    Example:
        >>> import pyomo.environ as pyo
        >>> import pyomo_adc as adc
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var([1, 2], initialize={1: 3, 2: -4})
        >>> pyo.value(adc.maximum(m.x[2], 0)), pyo.value(adc.maximum(m.x))
        (0, 3)
    """
    return _extreme(nodes.ADCMaximum_SolveWith_prox_adc, "maximum", exprs)


def minimum(*exprs: Scalar | Law | Expressions | Iterable[Law]) -> Scalar | Law:
    """``min(e_1, ..., e_n)`` of Pyomo expressions, on which Python's ``min`` raises an error.

    It may be anywhere in the objective, a constraint or a term. It is concave if all the
    expressions are. Only the solver ``prox_adc`` and the transformations ``adc.*`` read it.

    Args:
        *exprs: Numbers and scalar expressions; or one iterable, dict or indexed component of
            them. For a term, give its ``expr``. ``Sampled`` distributions with the same
            scenarios, and compositions of those, may be among them. Beside one, so may an array
            with a number for each scenario.

    Returns:
        An expression, or a number if all are numbers. With a ``Sampled`` among them, it is the
        distribution of the minimum in each scenario.

    Raises:
        ModelError: If there are no entries, or one is NaN, a ``Normal``, or anything else that
            is not listed above.

    Example:
        >>> import pyomo.environ as pyo
        >>> import pyomo_adc as adc
        >>> m = pyo.ConcreteModel()
        >>> m.stock = pyo.Var(initialize=25)
        >>> pyo.value(sum(adc.minimum(m.stock, demand) for demand in (10, 30)))
        35
    """
    return _extreme(nodes.ADCMinimum_SolveWith_prox_adc, "minimum", exprs)


def norm(exprs: Expressions | Scalar, p: float | str = 2) -> Scalar:
    """The norm ``(|e_1|**p + ... + |e_n|**p) ** (1 / p)`` of a vector of Pyomo expressions.

    It may be anywhere in the objective, a constraint or a term. It is convex if the expressions
    are affine.

    Args:
        exprs: An iterable, a dict or an indexed component of numbers and scalar expressions.
        p: 1 for the sum of the absolute values, 2 for the Euclidean length, and ``math.inf`` or
            ``"inf"`` for the largest absolute value.

    Returns:
        An expression, or a number if all the entries are numbers.

    Raises:
        ModelError: If ``p`` is anything else, if there are no entries, or if one is no number
            or scalar expression.

    Example:
        >>> import pyomo.environ as pyo
        >>> import pyomo_adc as adc
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var([1, 2], initialize={1: 3, 2: -4})
        >>> [float(pyo.value(adc.norm(m.x, p))) for p in (1, 2, "inf")]
        [7.0, 5.0, 4.0]
    """
    entries = _checked(_entries((exprs,)), "norm")
    if p == 1:
        return sum(abs(entry) for entry in entries)
    if p in (math.inf, "inf"):
        return maximum(abs(entry) for entry in entries)
    if p != 2:
        raise ModelError(f"adc.norm has p={p!r}. Give 1, 2 or math.inf.")
    if all(isinstance(entry, Real) for entry in entries):
        return math.hypot(*entries)
    return nodes.ADCNorm_SolveWith_prox_adc(entries)


def _extreme(node: type[NumericValue], name: str, given: tuple[Any, ...]) -> Scalar | Law:
    """The maximum or minimum as a distribution, a number, or an expression of the class `node`."""
    entries = _entries(given)
    if any(isinstance(entry, Law) for entry in entries):
        return Extreme(entries, 1.0 if name == "maximum" else -1.0)
    if len(_checked(entries, name)) == 1:
        return entries[0]
    if all(isinstance(entry, Real) for entry in entries):
        return node.apply(entries)
    for at in (0, -1):  # a maximum folded in a loop stays one flat node
        if type(entries[at]) is node:
            return entries.pop(at).extended(entries)
    return node(entries)


def _entries(given: tuple[Any, ...]) -> list[Any]:
    """The arguments themselves, or the entries of the only argument if that is a collection."""
    if len(given) == 1 and not isinstance(given[0], NumericValue | Law):
        if isinstance(given[0], IndexedComponent | Mapping):
            return list(given[0].values())
        if isinstance(given[0], Iterable):
            return list(given[0])
    return list(given)


def _checked(entries: list[Scalar], name: str) -> list[Scalar]:
    """The entries, if there are any, and each is a scalar expression or a number other than NaN."""
    if not entries:
        raise ModelError(f"adc.{name} was given nothing. Give at least one expression.")
    for entry in entries:
        is_valid = (
            not math.isnan(entry) if isinstance(entry, Real) else isinstance(entry, NumericValue)
        )
        if not is_valid:
            raise ModelError(
                f"adc.{name} was given {entry!s}, of type {type(entry).__name__}. Give numbers "
                "and scalar expressions; for a term, give its `.expr`."
            )
    return entries
