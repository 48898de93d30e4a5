"""The algebra of quadratic polynomials, and the grouping of their products into matrices."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from pyomo_adc.convex.affine import Affine
from pyomo_adc.graph.form import Form, add, stack, weighted
from pyomo_adc.graph.formula import Unreadable, combination, compute, is_known

Product = tuple[float, Form, Form]  # a weight and two factors


class Polynomials:
    """The algebra of forms of degree at most 2. Anything else goes to `nonlinear`."""

    def affine(self, constant: float, linear: dict[int, float]) -> Form:
        return Form(constant, linear)

    def add(self, parts: Sequence[Form]) -> Form:
        return add(parts)

    def call(self, name: str, arguments: Sequence[Form]) -> Form:
        """`name(*arguments)`. Constants are folded, and products of affine forms stay products."""
        first = arguments[0]
        last = arguments[-1]
        if name == "times":
            if first.is_constant:
                return last.scaled(first.constant)
            if last.is_constant:
                return first.scaled(last.constant)
            if self.is_affine(first) and self.is_affine(last):
                return Form(products=[(1.0, first, last)])
        elif is_known(name) and all(argument.is_constant for argument in arguments):
            value = compute(name, (argument.constant for argument in arguments))
            if not math.isfinite(value):
                raise Unreadable(f"Its value is {value}. Give data for which it is finite.")
            return Form(value)
        elif name == "over" and last.is_constant:
            if last.constant == 0:
                raise Unreadable("It divides by zero. Give a divisor that is not zero.")
            return first.scaled(1 / last.constant)
        elif name == "power" and last.is_constant:
            if last.constant in (0, 1):
                return first if last.constant else Form(1.0)
            if last.constant == 2 and self.is_affine(first):
                return Form(products=[(1.0, first, first)])
        elif name == "if" and first.is_constant:
            return arguments[1] if first.constant else last
        return self.nonlinear(name, arguments)

    def is_affine(self, form: Form) -> bool:
        """Whether the form may be a factor of a product."""
        return not form.products

    def nonlinear(self, name: str, arguments: Sequence[Form]) -> Form:
        """Refuse an operation that is not a quadratic polynomial. `Builder` overrides this."""
        raise Unreadable("It is neither linear nor quadratic.")


combination.register(Polynomials, lambda _, parts, constant: weighted(parts, constant))


def components(products: Sequence[Product]) -> Iterator[list[Product]]:
    """The products, in groups that share no variable."""
    if len(products) == 1:
        yield list(products)
        return
    factors = stack([form for _, left, right in products for form in (left, right)])
    slots, variables = np.unique(factors.columns, return_inverse=True)
    by_product = Affine(factors.rows // 2, variables, factors.values, np.zeros(len(products)))
    labels = by_product.components(len(slots))[len(slots) :]
    groups: dict[int, list[Product]] = {}
    for product, group in zip(products, labels.tolist(), strict=True):
        groups.setdefault(group, []).append(product)
    yield from groups.values()
