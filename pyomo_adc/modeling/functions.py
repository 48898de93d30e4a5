"""`maximum`, `minimum` and `norm` of Pyomo expressions."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.expr.numvalue import NumericValue

from pyomo_adc.errors import ModelError
from pyomo_adc.modeling.laws import Extreme, Law
from pyomo_adc.reading import nodes


def maximum(*exprs: Any) -> Any:
    """The largest of some expressions, or of one iterable of them.

    Of `Sampled` distributions with the same scenarios, it is their maximum in each scenario.
    """
    return _extreme(nodes.ADCMaximum_SolveWith_prox_adc, "maximum", exprs)


def minimum(*exprs: Any) -> Any:
    """The smallest of some expressions or `Sampled` distributions, or of one iterable of them."""
    return _extreme(nodes.ADCMinimum_SolveWith_prox_adc, "minimum", exprs)


def norm(exprs: Any, p: float = 2) -> Any:
    """The 1-, 2- or infinity-norm of an iterable of expressions, or of an indexed component."""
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


def _extreme(node: Any, name: str, given: tuple[Any, ...]) -> Any:
    entries = _entries(given)
    if any(isinstance(entry, Law) for entry in entries):
        return Extreme(entries, 1.0 if name == "maximum" else -1.0)
    if len(_checked(entries, name)) == 1 or all(isinstance(entry, Real) for entry in entries):
        return entries[0] if len(entries) == 1 else node.apply(entries)
    for at in (0, -1):  # a maximum folded in a loop stays one flat node
        if type(entries[at]) is node:
            return entries.pop(at).extended(entries)
    return node(entries)


def _entries(given: tuple[Any, ...]) -> list[Any]:
    if len(given) == 1 and not isinstance(given[0], NumericValue | Law):
        if isinstance(given[0], IndexedComponent | Mapping):
            return list(given[0].values())
        if isinstance(given[0], Iterable):
            return list(given[0])
    return list(given)


def _checked(entries: list[Any], name: str) -> list[Any]:
    if not entries:
        raise ModelError(f"adc.{name} was given nothing. Give at least one expression.")
    for entry in entries:
        if math.isnan(entry) if isinstance(entry, Real) else not isinstance(entry, NumericValue):
            raise ModelError(
                f"adc.{name} was given {entry!s}, a {type(entry).__name__}. Give numbers and "
                "scalar expressions; for a term, give its `.expr`."
            )
    return entries
