"""Sums of products: as linear functions wherever duality or binaries allow it."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from pyomo_adc.convex.affine import Affine
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.exact.formulation import Formulation
from pyomo_adc.exact.nonlinear import Nonlinear
from pyomo_adc.reformulate.pressure import signs_of

Monomials = dict[tuple[int, int], float]
SAME = 1e-12  # ratios of coefficients that differ by less are equal
MOST_MONOMIALS = 200_000  # past it, products stay as they are written


class Products:
    """It writes sums of products of affine functions into a formulation."""

    def __init__(self, formulation: Formulation) -> None:
        self._formulation = formulation
        #: Monomials, and the linear function that they add up to zero with at any feasible point.
        self._identities: list[tuple[Monomials, Affine]] = []

    def add_identity(self, left: Affine, right: Affine) -> None:
        """Record that `sum(left * right) == 0`, as for a follower's duality gap, and add that row
        over the products' envelopes."""
        expansion = self._expanded(left, right)
        if expansion is not None:
            self._identities.append(expansion)
            self._formulation.zero(self._linear(*expansion))

    def bound(
        self, name: object, value: Affine, linear: Affine, left: Affine, right: Affine, pushed: int
    ) -> None:
        """Tie `value` to `linear + sum(left * right)`, from the sides that `pushed` asks for."""
        formulation = self._formulation
        exact = self._as_linear(left, right)
        signs = signs_of(pushed)
        if exact is not None:
            for sign in signs:
                formulation.nonpositive((linear + exact - value) * sign)
            return
        formulation.admit_nonlinear()  # before the formula, which takes long to write
        # The size of the coefficients goes into a linear row, where equilibration can remove it.
        sizes = np.minimum(np.abs(formulation.ends).max(axis=1), 1.0)
        product_sizes = left.largest(sizes) * right.largest(sizes)
        size = float(positive(product_sizes.max(keepdims=True))[0])
        unit = formulation.columns(1)
        formulation.zero(linear + unit * size - value)
        formulation.add_nonlinear(
            Nonlinear.of_products(name, left * (1 / size), right, unit, signs)
        )

    def _as_linear(self, left: Affine, right: Affine) -> Affine | None:
        """`sum(left * right)` as a linear function that is exact; None if there is none.

        Multiples of the identities are taken out. Each monomial that is left must have a binary
        factor and finite bounds.
        """
        expansion = self._expanded(left, right)
        if expansion is None:
            return None
        monomials, linear = expansion
        for known, rest in self._identities:
            ratios = np.array([monomials.get(pair, 0.0) / weight for pair, weight in known.items()])
            if ratios.all() and len(ratios) and np.ptp(ratios) <= SAME * abs(ratios[0]):
                monomials = {pair: w for pair, w in monomials.items() if pair not in known}
                linear = linear - rest * float(ratios[0])
        formulation = self._formulation
        pairs = np.array(list(monomials), dtype=np.intp).reshape(-1, 2)
        # McCormick's envelopes meet the product wherever one factor is at a bound.
        is_bounded = formulation.guesses or np.isfinite(formulation.ends[pairs]).all()
        is_exact = is_bounded and formulation.is_binary()[pairs].any(axis=1).all()
        if is_exact and not np.isfinite(formulation.ends[pairs]).all():
            formulation.is_exact = False
        return self._linear(monomials, linear) if is_exact else None

    def _linear(self, monomials: Monomials, linear: Affine) -> Affine:
        """`linear` plus the monomials, each as the function that stands for its product."""
        formulation = self._formulation
        products = formulation.products_of(list(monomials)) * np.array(list(monomials.values()))
        return (linear + products.total()).merged(len(formulation.ends))

    def _expanded(self, left: Affine, right: Affine) -> tuple[Monomials, Affine] | None:
        """`sum(left * right)` as monomials of degree two and an affine rest; None if they are too
        many."""
        if left.lengths() @ right.lengths() > MOST_MONOMIALS:
            return None
        # For each entry on the left, the entries of its right factor.
        partners = right.entries(right.rows.argsort(kind="stable")).take(left.rows) * left.values
        pairs = np.sort([left.columns[partners.rows], partners.columns], axis=0).T.tolist()
        monomials: Monomials = defaultdict(float)
        for (a, b), weight in zip(pairs, partners.values, strict=True):
            monomials[a, b] += weight
        linear = (left * right.constant + right * left.constant).total()
        kept = {pair: weight for pair, weight in monomials.items() if weight}
        return kept, linear - left.constant @ right.constant
