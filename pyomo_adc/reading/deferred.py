"""Weighted sums of long forms, which are added up only when they are needed.

A recursion such as `s_t = 0.99 (s_(t-1) + x_t)` would copy its whole sum at each level. Passing
the weights down from the last level takes time and memory in proportion to the levels.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeGuard

from pyomo_adc.graph.form import Form, weighted

LONG = 100  # entries; copying a shorter form costs no more than deferring it


class Deferred:
    """`sum(weight * part)`, where a part is a form or another such sum. Parts may be shared."""

    __slots__ = ("_form", "_parts")

    def __init__(self, parts: Sequence[tuple[float, Form | Deferred]]) -> None:
        self._parts = parts
        self._form: Form | None = None

    def form(self) -> Form:
        """The sum as one form, which then takes the place of the parts."""
        if self._form is not None:
            return self._form
        order = self._from_below()
        weights: dict[Form | Deferred, float] = dict.fromkeys(order, 0.0)
        weights[self] = 1.0
        for each in reversed(order):
            if isinstance(each, Deferred):
                for weight, part in each._parts:
                    weights[part] += weights[each] * weight
        self._form = weighted((weights[each], each) for each in order if isinstance(each, Form))
        self._parts = [(1.0, self._form)]
        return self._form

    def _from_below(self) -> list[Form | Deferred]:
        """This sum and all that it holds, each once and after its own parts."""
        order: dict[Form | Deferred, None] = {}
        pending: list[tuple[Form | Deferred, bool]] = [(self, False)]
        while pending:
            each, is_open = pending.pop()
            if is_open or isinstance(each, Form):
                order[each] = None
            elif each not in order:
                pending.append((each, True))
                pending += [(part, False) for _, part in reversed(each._parts)]
        return list(order)


def deferred(kind: str, values: Sequence[Any]) -> Deferred | None:
    """The operation as a deferred sum, if it scales a long form or goes on from such a sum.
    Constants are floats among the `values`."""
    if kind == "add" and Deferred in map(type, values):
        return Deferred([(1.0, Form(each) if type(each) is float else each) for each in values])
    if kind in ("times", "over"):
        part, factor = values[::-1] if kind == "times" and type(values[0]) is float else values
        if type(factor) is float and factor and is_long(part):
            return Deferred([(factor if kind == "times" else 1 / factor, part)])
    return None


def is_long(value: object) -> TypeGuard[Form | Deferred]:
    """Whether it is a sum that is costly to copy."""
    if isinstance(value, Form):
        return len(value.linear) + len(value.products) > LONG
    return isinstance(value, Deferred)
