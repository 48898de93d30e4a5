"""Splitting an inner problem's cost into `f(y) + g(u) + sum_k price_k(u) factor_k(y)`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from pyomo_adc.graph.builder import Builder
from pyomo_adc.graph.form import Form, add
from pyomo_adc.graph.formula import Formula, Unreadable


@dataclass
class Parts:
    """`inner + outer + sum(price * factor for price, factor in mixed)`.

    `inner` and the factors are forms of the inner variables. `outer` and the prices are forms of
    the inputs.
    """

    inner: Form = field(default_factory=Form)
    outer: Form = field(default_factory=Form)
    mixed: list[tuple[Form, Form]] = field(default_factory=list)

    @property
    def is_inner(self) -> bool:
        """Whether it is free of the inputs."""
        return not self.mixed and self.outer.is_constant

    @property
    def is_outer(self) -> bool:
        """Whether it is free of the inner variables."""
        return not self.mixed and self.inner.is_constant

    @property
    def alone(self) -> Form:
        """The whole as one form, which has a meaning only if `is_inner` or `is_outer`."""
        return add([self.inner, self.outer])


def separated(cost: Formula, inner: Builder, outer: Builder) -> Parts | None:
    """The parts of `cost`, as forms of these two builders. None if it has no such split."""
    separation = _Separation(inner, outer)
    try:
        return cost.replay(separation, [separation.affine(0.0, {s: 1.0}) for s in cost.slots])
    except Unreadable:
        return None


class _Separation:
    """The operations of a formula on `Parts`. One whose result has no split raises `Unreadable`."""

    def __init__(self, inner: Builder, outer: Builder) -> None:
        self._inner = inner
        self._outer = outer

    def affine(self, constant: float, linear: dict[int, float]) -> Parts:
        """Split an affine function of a formula's slots, in which `~j` is the variable `j`."""
        own = {~slot: weight for slot, weight in linear.items() if slot < 0}
        others = {slot: weight for slot, weight in linear.items() if slot >= 0}
        return Parts(Form(constant, own), Form(0.0, others))

    def add(self, parts: Sequence[Parts]) -> Parts:
        """The sum, part by part."""
        mixed = [pair for part in parts for pair in part.mixed]
        return Parts(add(p.inner for p in parts), add(p.outer for p in parts), mixed)

    def call(self, name: str, arguments: Sequence[Parts]) -> Parts:
        """Any function of one side alone, or a product with or quotient by such a function."""
        if all(argument.is_inner for argument in arguments):
            return Parts(inner=self._inner.call(name, [each.alone for each in arguments]))
        if all(argument.is_outer for argument in arguments):
            return Parts(outer=self._outer.call(name, [each.alone for each in arguments]))
        if name == "over" and (arguments[1].is_outer or arguments[1].is_inner):
            return self._times(self.call(name, [Parts(Form(1.0)), arguments[1]]), arguments[0])
        if name == "times":
            for one, other in (arguments, arguments[::-1]):
                if one.is_outer or one.is_inner:
                    return self._times(one, other)
        raise Unreadable("The inputs do more than set prices.")

    def _times(self, one: Parts, other: Parts) -> Parts:
        """`one * other`, where `one` is a function of one side alone."""
        pairs = [(Form(1.0), other.inner), (other.outer, Form(1.0)), *other.mixed]
        products = []
        for price, factor in pairs:
            if any(each.is_constant and not each.constant for each in (price, factor)):
                continue
            if one.is_outer:
                price = self._outer.call("times", [one.alone, price])
            else:
                factor = self._inner.call("times", [one.alone, factor])
            if price.is_constant:
                products.append(Parts(inner=factor.scaled(price.constant)))
            elif factor.is_constant:
                products.append(Parts(outer=price.scaled(factor.constant)))
            else:
                products.append(Parts(mixed=[(price, factor)]))
        return self.add(products)
