"""The nonlinear rows of an exact model, with what interval arithmetic needs to know of them."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from pyomo_adc.convex import factors
from pyomo_adc.convex.affine import Affine, Vector
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.graph import intervals
from pyomo_adc.graph.atoms.atom import Atom, Interval
from pyomo_adc.graph.atoms.indefinite import Indefinite, Product
from pyomo_adc.graph.atoms.perspective import Perspective
from pyomo_adc.graph.formula import Formula

#: Where tangents are taken, in sizes of the argument. Any that is steep enough bounds that.
TANGENT_POINTS = (1.0, 30.0, 1e3)
STEEPEST = 1e6  # times the first; a steeper tangent would spoil the LP that it is for


@dataclass
class Nonlinear:
    """`sign * formula(arguments) <= sign * value` for each of the `signs`, where `value` is one
    column. It was written for the component `name`."""

    name: object
    formula: Formula
    arguments: Affine
    value: Affine
    signs: Sequence[float]
    image: Callable[[Sequence[Interval]], Interval]
    convex_sign: float  # the sign with which the row is convex; zero if there is none
    is_product: bool
    #: Rows `<= 0` that hold wherever `value` is the function's, if that is convex or concave. They
    #: come from likely values of the columns.
    tangents: Callable[[Vector], Affine]

    @staticmethod
    def of_atom(
        name: object,
        atom: type[Atom],
        parameter: Hashable,
        arguments: Affine,
        value: Affine,
        signs: Sequence[float],
    ) -> Nonlinear | None:
        """The rows of an atom; None if Pyomo's functions cannot write it."""
        inputs = [Formula.linear(0.0, {at: 1.0}) for at in range(len(arguments))]
        formula = atom.formula(inputs, parameter)
        if formula is None:
            return None
        sign = 0.0 if issubclass(atom, Indefinite) else 1.0 if atom.is_convex(parameter) else -1.0
        is_product = issubclass(atom, Product | Perspective)
        tangents = partial(_tangents, formula, arguments, value, sign, atom.even)

        def image(ends: Sequence[Interval]) -> Interval:
            return atom.image(ends, parameter)

        return Nonlinear(name, formula, arguments, value, signs, image, sign, is_product, tangents)

    @staticmethod
    def of_products(
        name: object, left: Affine, right: Affine, value: Affine, signs: Sequence[float]
    ) -> Nonlinear:
        """The rows of `sum(left * right)`."""
        count = len(left)
        inputs = [Formula.linear(0.0, {at: 1.0}) for at in range(2 * count)]
        pairs = zip(inputs[:count], inputs[count:], strict=True)
        formula = Formula.combined("add", [Formula.combined("times", pair) for pair in pairs])
        sign, root = _definite(left, right)
        tangents = partial(_square_tangents, root, left, right, value, sign)
        both = Affine.stack([left, right])
        return Nonlinear(name, formula, both, value, signs, _sum_image, sign, True, tangents)

    @property
    def nonconvex_signs(self) -> list[float]:
        """The signs whose rows are not convex."""
        return [sign for sign in self.signs if sign != self.convex_sign]


def _sum_image(ends: Sequence[Interval]) -> Interval:
    """The range of `sum(left * right)`, where the right factors follow the left ones."""
    half = len(ends) // 2
    return intervals.total(list(map(intervals.product, ends[:half], ends[half:])))


def _definite(left: Affine, right: Affine) -> tuple[float, Affine]:
    """The sign with which `sum(left * right)` is convex, or zero; and linear functions whose
    squares add up to its quadratic part, times that sign."""
    width = int(np.append(left.columns, right.columns).max(initial=0)) + 1
    half = left.to_sparse(width).T @ right.to_sparse(width)
    matrix = sparse.csr_array(half + half.T) / 2
    matrix.eliminate_zeros()
    for sign in (1.0, -1.0):
        root = factors.root(sign * matrix)
        if root is not None:
            return sign, Affine.matrix(root, np.arange(width))
    return 0.0, Affine.stack([])


def _square_tangents(
    roots: Affine, left: Affine, right: Affine, value: Affine, sign: float, near: Vector
) -> Affine:
    """For each square, the rows that it alone implies by its tangents."""
    linear = (left * right.constant + right * left.constant).total()
    rest = (linear - left.constant @ right.constant - value) * sign
    rest = rest.repeated(len(roots))
    sizes = positive(roots.magnitudes(np.abs(near)))
    points = [side * far * sizes for far in TANGENT_POINTS for side in (1.0, -1.0)]
    return Affine.stack([rest + roots * (2 * point) - point**2 for point in points])


def _tangents(
    formula: Formula, argument: Affine, value: Affine, sign: float, even: bool, near: Vector
) -> Affine:
    """The tangents of a convex or concave function of one argument, where they are moderate."""
    if not sign or len(argument) > 1:
        return Affine.stack([])
    size = positive(np.abs(argument(near)))
    rows = []
    with suppress(ArithmeticError):
        steepest = STEEPEST * abs(formula.derivatives(size)[1][0])
        for far, side in itertools.product(TANGENT_POINTS, (1, -1) if even else (1,)):
            point = side * far * size
            height, (slope,), _ = formula.derivatives(point)
            if abs(slope) <= steepest:
                rows.append(((argument - point) * slope + height - value) * sign)
    return Affine.stack(rows)
