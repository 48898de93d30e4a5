"""The builder's working value: a quadratic polynomial of slots."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import chain, repeat

import numpy as np

from pyomo_adc.convex.affine import Affine


class Form:
    """`constant + sum(linear[s] * slot s) + sum(weight * left * right for products)`.

    The factors of a product are affine in variables. Products wait here until the whole sum is
    known, because only then can its curvature be judged. A form is never changed once built.
    """

    __slots__ = ("constant", "linear", "products")

    def __init__(
        self,
        constant: float = 0.0,
        linear: dict[int, float] | None = None,
        products: Sequence[tuple[float, Form, Form]] = (),
    ) -> None:
        self.constant = constant
        self.linear = {} if linear is None else linear
        self.products = products

    @property
    def is_constant(self) -> bool:
        """Whether it has no products, and no slot with a nonzero weight."""
        return not self.products and not any(self.linear.values())

    def scaled(self, factor: float) -> Form:
        """`factor * self`."""
        if factor == 1:
            return self
        linear = {slot: weight * factor for slot, weight in self.linear.items()}
        products = self.products and [(w * factor, left, right) for w, left, right in self.products]
        return Form(self.constant * factor, linear, products)

    def signature(self) -> tuple[float, tuple[tuple[int, float], ...]]:
        """A hashable key that is equal for equal forms. It ignores the products."""
        return self.constant, tuple(sorted(self.linear.items()))


def add(forms: Iterable[Form]) -> Form:
    """The sum of some forms."""
    return weighted(zip(repeat(1.0), forms))


def weighted(parts: Iterable[tuple[float, Form]], constant: float = 0.0) -> Form:
    """`constant + sum(factor * form)`, with no form for each summand."""
    linear: dict[int, float] = {}
    products: list[tuple[float, Form, Form]] = []
    for factor, form in parts:
        constant += form.constant * factor
        if form.products:
            products += [(weight * factor, left, right) for weight, left, right in form.products]
        for slot, weight in form.linear.items():
            linear[slot] = linear.get(slot, 0.0) + weight * factor
    return Form(constant, linear, products)


def stack(forms: Sequence[Form]) -> Affine:
    """Forms without products, as one map of slots."""
    linear = [form.linear for form in forms]
    rows = np.arange(len(forms)).repeat(np.fromiter(map(len, linear), np.intp, len(forms)))
    return Affine(
        rows,
        np.fromiter(chain.from_iterable(linear), np.intp, len(rows)),
        np.fromiter(chain.from_iterable(map(dict.values, linear)), float, len(rows)),
        np.array([form.constant for form in forms], dtype=float),
    )


def unstack(functions: Affine) -> list[Form]:
    """One form for each function, without the zero weights. It is the inverse of `stack`."""
    linear: list[dict[int, float]] = [{} for _ in range(len(functions))]
    entries = functions.rows.tolist(), functions.columns.tolist(), functions.values.tolist()
    for row, slot, weight in zip(*entries, strict=True):
        if weight:
            own = linear[row]
            own[slot] = own[slot] + weight if slot in own else weight
    return list(map(Form, functions.constant.tolist(), linear))
