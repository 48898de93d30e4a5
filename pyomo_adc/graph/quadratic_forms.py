"""The rules that turn a sum of products of affine forms into nodes."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Vector, group_sum
from pyomo_adc.graph.atoms import quadratic
from pyomo_adc.graph.atoms.atom import Interval
from pyomo_adc.graph.atoms.euclidean import Square
from pyomo_adc.graph.curvature import AFFINE, CONCAVE, CONVEX
from pyomo_adc.graph.form import Form, add, stack
from pyomo_adc.graph.formula import Unreadable
from pyomo_adc.graph.nodes import Nodes
from pyomo_adc.graph.polynomials import Product, components, expand

LARGEST_MATRIX = 3000  # variables that one quadratic form couples
MOST_PRODUCTS = 1_000_000  # in a form that couples more


class QuadraticForms(Nodes):
    def __init__(self) -> None:
        super().__init__()
        self._variable_squares: dict[int, int] = {}

    def _entries_of_norm(self, form: Form) -> list[Form]:
        """Forms whose squares add up to `form`, if it is plainly such a sum."""
        entries = [Form(math.sqrt(form.constant))] if form.constant > 0 else []
        for slot, weight in form.linear.items():
            node = self.nodes[slot]
            if form.constant < 0 or weight < 0:
                return []
            if node.family is Square:
                entries.append(node.item.arguments[0].scaled(math.sqrt(weight)))
            elif node.family is quadratic.Quadratic and _is_seminorm(node.item):
                slots = node.item.inputs.tolist()
                factor = quadratic.root(node.item.hessian * weight / 2)
                entries += [Form(0.0, dict(zip(slots, r, strict=True))) for r in factor.tolist()]
            elif weight:
                return []
        return entries

    def _quadratics(self, products: Sequence[Product]) -> list[Form]:
        products = [product for product in products if product[0]]
        if _are_squares_of_one_sign(products):
            return [self._squares(products)]
        return [
            self._squares(group) if _are_squares_of_one_sign(group) else self._matrix(group)
            for group in components(products)
        ]

    def _squares(self, products: Sequence[Product]) -> Form:
        """Each is scaled to a leading coefficient of 1, so that more of them are shared."""
        linear: dict[int, float] = {}
        constant = 0.0
        for weight, form, _ in products:
            first, lead = next(((s, a) for s, a in form.linear.items() if a), (-1, 0.0))
            if not lead:
                constant += weight * form.constant**2
                continue
            plain = len(form.linear) == 1 and not form.constant
            slot = self._variable_squares.get(first) if plain else None
            if slot is None:
                slot = next(iter(self.atom(Square, [form.scaled(1 / lead)], signed=True).linear))
                if plain:
                    self._variable_squares[first] = slot
            linear[slot] = linear.get(slot, 0.0) + weight * lead * lead
        return Form(constant, linear)

    def _matrix(self, products: Sequence[Product]) -> Form:
        slots = sorted({slot for _, *forms in products for form in forms for slot in form.linear})
        if len(slots) > LARGEST_MATRIX:
            return self._polarised(products, len(slots))
        full = expand(products, {slot: at for at, slot in enumerate(slots)})
        hessian = full[:-1, :-1]
        bits = quadratic.curvature(hessian)
        if bits == AFFINE:
            slopes = zip(slots, full[-1, :-1].tolist(), strict=True)
            return Form(full[-1, -1] / 2, {slot: slope for slot, slope in slopes if slope})
        weights = np.array([weight for weight, _, _ in products])
        left = stack([form for _, form, _ in products]) * weights
        right = stack([form for _, _, form in products])
        item = quadratic.Products(left, right, np.array(slots), hessian, bits)
        return self.term(quadratic.Quadratic, item, self.name, slots, bits, self._range(item))

    def _range(self, item: quadratic.Products) -> Interval:
        """Interval arithmetic on the factors; a definite form without constants keeps its sign."""
        ends = np.array([self.nodes[slot].interval for slot in item.inputs.tolist()])
        left, right = (_ranges(factors, item.inputs, ends) for factors in (item.left, item.right))
        with np.errstate(invalid="ignore", over="ignore"):
            corners = np.nan_to_num(left[:, None] * right, posinf=np.inf, neginf=-np.inf)
        low = float(corners.min(axis=(0, 1)).sum())
        high = float(corners.max(axis=(0, 1)).sum())
        if item.left.constant.any() or item.right.constant.any():
            return low, high
        low = max(low, 0.0) if item.curvature == CONVEX else low
        return low, min(high, 0.0) if item.curvature == CONCAVE else high

    def _polarised(self, products: Sequence[Product], count: int) -> Form:
        """Too large for eigenvalues: each `a b` becomes `((a + b)^2 - (a - b)^2) / 4`."""
        if len(products) > MOST_PRODUCTS:
            raise Unreadable(
                f"A quadratic of {len(products):,} products couples {count:,} variables; the limit "
                f"is {LARGEST_MATRIX:,} variables or {MOST_PRODUCTS:,} products. Write it as sums "
                "of squares of linear expressions."
            )
        squares: list[Product] = []
        for weight, left, right in products:
            for sign in (1.0, -1.0):
                both = add([left, right.scaled(sign)])
                squares.append((sign * weight / 4, both, both))
        return self._squares(squares)


def _ranges(functions: Affine, slots: Indices, ends: Vector) -> Vector:
    """The least and the largest value of each function, while `slots` lie within `ends`."""
    functions = functions.entries(functions.values != 0)
    parts = functions.values[:, None] * ends[np.searchsorted(slots, functions.columns)]
    sums = [group_sum(functions.rows, part, len(functions)) for part in np.sort(parts).T]
    return np.array(sums) + functions.constant


def _is_seminorm(item: quadratic.Products) -> bool:
    """Whether it is the square of one."""
    return item.curvature == CONVEX and not (item.left.constant.any() or item.right.constant.any())


def _are_squares_of_one_sign(products: Sequence[Product]) -> bool:
    return len({weight > 0 for weight, _, _ in products}) <= 1 and all(
        left is right or left.signature() == right.signature() for _, left, right in products
    )
