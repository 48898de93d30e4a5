"""The rules that turn a sum of products of affine forms into nodes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_adc.convex.affine import Affine, Indices, Vector, group_sum
from pyomo_adc.convex.factors import root
from pyomo_adc.convex.nonnegative import matrix_of
from pyomo_adc.graph.atoms import quadratic
from pyomo_adc.graph.atoms.atom import Interval
from pyomo_adc.graph.atoms.euclidean import Square
from pyomo_adc.graph.curvature import AFFINE, CONCAVE, CONVEX, UNKNOWN
from pyomo_adc.graph.form import Form, stack, unstack
from pyomo_adc.graph.nodes import Nodes
from pyomo_adc.graph.polynomials import Product, components

SMALL_MATRIX = 300  # variables; up to here eigenvalues take milliseconds, and split best
LARGEST_MATRIX = 3000  # variables; beyond it a dense matrix takes minutes to factor
DENSE_SHARE = 0.1  # a form written with this share of a matrix's entries would fill it in anyway
LONG_FACTOR = 30  # two longer factors are not multiplied out


class QuadraticForms(Nodes):
    """The part of `Builder` that turns products into `Square` and `Quadratic` nodes."""

    def __init__(self) -> None:
        super().__init__()
        self._variable_squares: dict[int, int] = {}

    def _entries_of_norm(self, form: Form) -> list[Form]:
        """Forms whose squares add up to `form`, if it is plainly such a sum; otherwise none."""
        entries = [Form(math.sqrt(form.constant))] if form.constant > 0 else []
        for slot, weight in form.linear.items():
            node = self.nodes[slot]
            if form.constant < 0 or weight < 0:
                return []
            if node.family is Square:
                entries.append(node.item.arguments[0].scaled(math.sqrt(weight)))
            elif node.family is quadratic.Quadratic and _is_seminorm(node.item):
                factor = node.item.by_slots(root(node.item.hessian))
                entries += unstack(factor * math.sqrt(weight / 2))
            elif weight:
                return []
        return entries

    def _quadratics(self, products: Sequence[Product]) -> list[Form]:
        """Forms without products that add up to the products. Groups that share no variable get
        nodes of their own."""
        products = [product for product in products if product[0]]
        if _are_squares_of_one_sign(products):
            return [self._squares(products)]
        return [
            self._squares(group) if _are_squares_of_one_sign(group) else self.matrix_node(group)
            for group in components(products)
        ]

    def _squares(self, products: Sequence[Product]) -> Form:
        """A sum of `Square` nodes. Each base is scaled to a leading coefficient of 1, so that more
        of them are shared."""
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

    def matrix_node(self, products: Sequence[Product]) -> Form:
        """One `Quadratic` node for the products; or an affine form, if their Hessian is zero."""
        slots = sorted({slot for _, *forms in products for form in forms for slot in form.linear})
        weights = np.array([weight for weight, _, _ in products])
        left = stack([form for _, form, _ in products]) * weights
        right = stack([form for _, _, form in products])
        inputs = np.array(slots)
        hessian, bits, long = _second_order(products, inputs, left, right)
        if bits == AFFINE:
            tangent = left * right.constant + right * left.constant
            return unstack(tangent.total() - left.constant @ right.constant)[0]
        item = quadratic.Products(left, right, inputs, hessian, bits, long)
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
        if item.curvature == CONVEX:
            low = max(low, 0.0)
        if item.curvature == CONCAVE:
            high = min(high, 0.0)
        return low, high


def _second_order(
    products: Sequence[Product], inputs: Indices, left: Affine, right: Affine
) -> tuple[quadratic.Matrix, int, Affine | None]:
    """The Hessian, the curvature and the long factors of the products, which are `left * right`."""
    written = len(left.values) + len(right.values)
    count = len(inputs)
    fits = count <= LARGEST_MATRIX
    if count > SMALL_MATRIX and not (fits and written >= DENSE_SHARE * count**2):
        hessian, long = _sparse_hessian(products, inputs)
        bits = quadratic.curvature(hessian)
        # Long factors depend on the inputs, so they can hide convexity, as in a variance.
        if bits != UNKNOWN or long is None or not fits or _is_saddle(hessian, long, inputs):
            return hessian, bits, long
    is_full = written >= DENSE_SHARE * len(left) * count
    first, second = (
        matrix_of(replace(each, columns=np.searchsorted(inputs, each.columns)), count, is_full)
        for each in (left, right)
    )
    half = first.T @ second if is_full else (first.T @ second).toarray()
    full = half + half.T
    return full, quadratic.curvature(full), None


def _sparse_hessian(
    products: Sequence[Product], inputs: Indices
) -> tuple[sparse.csr_array, Affine | None]:
    """The Hessian by the inputs and the long factors, and those factors."""
    first = int(inputs[-1]) + 1  # they are numbered as slots that follow the inputs
    long: dict[tuple[tuple[int, float], ...], int] = {}
    factors: list[Form] = []
    for _, *forms in products:
        if all(sum(map(bool, form.linear.values())) > LONG_FACTOR for form in forms):
            places = [long.setdefault(form.signature()[1], len(long)) for form in forms]
            forms = [Form(0.0, {first + place: 1.0}) for place in places]
        factors += forms
    slots = np.append(inputs, first + np.arange(len(long)))
    both = stack(factors)
    both.columns = np.searchsorted(slots, both.columns)
    matrix = both.to_sparse(len(slots))
    weights = sparse.diags_array(np.array([weight for weight, _, _ in products], dtype=float))
    half = matrix[::2].T @ weights @ matrix[1::2]
    hessian = sparse.csr_array(half + half.T)
    return hessian, stack([Form(0.0, dict(linear)) for linear in long]) if long else None


def _is_saddle(hessian: sparse.csr_array, long: Affine, inputs: Indices) -> bool:
    """Whether the form is indefinite already in a few inputs, taken evenly from all."""
    few = np.linspace(0, len(inputs) - 1, LONG_FACTOR).astype(np.intp)
    coordinates = Affine.stack([Affine.of(inputs), long]).to_sparse(inputs[-1] + 1)[:, inputs[few]]
    return quadratic.curvature((coordinates.T @ hessian @ coordinates).toarray()) == UNKNOWN


def _ranges(functions: Affine, slots: Indices, ends: Vector) -> Vector:
    """The least and the largest value of each function, while `slots` lie within `ends`."""
    functions = functions.entries(functions.values != 0)
    parts = functions.values[:, None] * ends[np.searchsorted(slots, functions.columns)]
    sums = [group_sum(functions.rows, part, len(functions)) for part in np.sort(parts).T]
    return np.array(sums) + functions.constant


def _is_seminorm(item: quadratic.Products) -> bool:
    """Whether the form is the square of a seminorm: convex, with no constant in any factor."""
    return item.curvature == CONVEX and not (item.left.constant.any() or item.right.constant.any())


def _are_squares_of_one_sign(products: Sequence[Product]) -> bool:
    return len({weight > 0 for weight, _, _ in products}) <= 1 and all(
        left is right or left.signature() == right.signature() for _, left, right in products
    )
