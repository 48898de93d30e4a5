"""Composition rules, for the powers of a function that are convex or concave.

Write `T_p(g) = g**p / p`, and `T_0(g) = log(g)`, for a function `g >= 0`. If `T_p(g)` is convex,
so is each `T_q(g)` with `q > p`. If it is concave, so is each with `q < p`. Two numbers thus say
whether `g` is convex, log-convex, the square of a convex function, and so on. Their rules prove
norms, log-sum-exp, geometric means, CES functions and squares over linear functions alike.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from pyomo_adc.graph.intervals import sign
from pyomo_adc.nonlinear.convexity.ranges import Ranges
from pyomo_adc.nonlinear.convexity.symbols import LEAF, SUM, Monomial, Number, Sum, single
from pyomo_adc.nonlinear.operand import derivatives

NEARLY_ONE = 1e-14  # exponents such as normalised shares add up to 1 only within this


class Shape(NamedTuple):
    """What is proved of a function `f`. The two powers `p` are those of `g = |f|`. If its sign is
    unknown, and so 0, they are those of `f` itself, and no other than 1 is possible."""

    sign: int
    convex_from: float = math.inf
    concave_to: float = -math.inf

    @staticmethod
    def plain(is_convex: bool, is_concave: bool, sign: int) -> Shape:
        """The shape of a function of which no more than its curvature and its sign is known."""
        if sign < 0:
            is_convex, is_concave = is_concave, is_convex
        return Shape(sign, 1.0 if is_convex else math.inf, 1.0 if is_concave else -math.inf)

    @property
    def is_convex(self) -> bool:
        return self._bends(upward=self.sign >= 0)

    @property
    def is_concave(self) -> bool:
        return self._bends(upward=self.sign < 0)

    def times(self, sign: int) -> Shape:
        """The shape after a factor that holds no variable, and that has this sign."""
        if sign and self.sign:
            return self._replace(sign=self.sign * sign)
        is_convex = (self.is_convex or sign < 0) and (self.is_concave or sign > 0)
        is_concave = (self.is_concave or sign < 0) and (self.is_convex or sign > 0)
        return Shape.plain(is_convex, is_concave, 0)

    def signed(self, sign: int) -> Shape:
        """The shape once the sign is known."""
        return self if self.sign else Shape.plain(self.is_convex, self.is_concave, sign)

    def power(self, power: Number) -> Shape:
        """The shape of `f**power`. Without a sign, only even powers of affine `f` have one."""
        if power == 1:
            return self
        if not self.sign:
            is_known = power > 0 and not power % 2 and self.is_convex and self.is_concave
            return Shape(_sign_of_power(0, power), 1 / float(power) if is_known else math.inf)
        ends = self.convex_from / power, self.concave_to / power
        return Shape(_sign_of_power(self.sign, power), *(ends if power > 0 else ends[::-1]))

    def _bends(self, upward: bool) -> bool:
        """Whether `g` is convex, if `upward`, and else whether it is concave."""
        return self.convex_from <= 1 + NEARLY_ONE if upward else self.concave_to >= 1 - NEARLY_ONE


class Rules:
    """The shapes of sums. `improve` may prove more of each base's argument than the rules did."""

    def __init__(self, ranges: Ranges, improve: Callable[[Sum, Shape], Shape] | None = None):
        self._ranges = ranges
        self._symbols = ranges.symbols
        self._improve = improve
        self._found: dict[int, Shape] = {}

    def of_base(self, base: int) -> Shape:
        if base not in self._found:
            for each in self._symbols.within([base], self._found):
                self._found[each] = self._worked_out(each)
        return self._found[base].signed(sign(self._ranges.of_base(base)))

    def of_term(self, monomial: Monomial, weight: Number) -> Shape:
        outer = 1 if weight > 0 else -1
        factors = []
        for base, power in monomial:
            if self._symbols.bases[base].variables:
                factors.append(self.of_base(base).power(power))
            else:
                outer *= _sign_of_power(sign(self._ranges.of_base(base)), power)
        return _product(factors).times(outer) if factors else Shape(outer, -math.inf, math.inf)

    def of_sum(self, terms: Sum) -> Shape:
        """Terms of one sign pass on a convex power of at most 1, and a concave one of at least 1.
        That is Minkowski's inequality."""
        shapes = [self.of_term(*term) for term in terms.items()]
        if len(shapes) == 1:
            return shapes[0]
        signs = {shape.sign for shape in shapes}
        if signs not in ({1}, {-1}):
            return Shape.plain(
                all(s.is_convex for s in shapes), all(s.is_concave for s in shapes), 0
            )
        convex_from = max(shape.convex_from for shape in shapes)
        concave_to = min(shape.concave_to for shape in shapes)
        return Shape(
            signs.pop(),
            convex_from if convex_from <= 1 + NEARLY_ONE else math.inf,
            concave_to if concave_to >= 1 - NEARLY_ONE else -math.inf,
        )

    def _worked_out(self, base: int) -> Shape:
        found = self._symbols.bases[base]
        if found.name == LEAF or not found.variables:
            return Shape.plain(True, True, 0)
        inside = self.of_sum(found.argument)
        if self._improve is not None and not found.is_affine:
            inside = self._improve(found.argument, inside)
        if found.name == SUM:
            return inside
        if found.name == "exp":
            return Shape(
                1, 0.0 if inside.is_convex else math.inf, 0.0 if inside.is_concave else -math.inf
            )
        if found.name == "log":
            inside = inside.signed(1)
            return Shape.plain(inside.convex_from <= 0, inside.concave_to >= 0, 0)
        return self._composed(base, inside)

    def _composed(self, base: int, inside: Shape) -> Shape:
        """The shape of any other function, from the signs of its two derivatives."""
        found = self._symbols.bases[base]
        both = derivatives(self._symbols, found.name, found.argument, single(base))
        slope, bend = (sign(self._ranges.of_sum(each)) for each in both)
        turned = inside.times(slope)
        return Shape.plain(bend > 0 and turned.is_convex, bend < 0 and turned.is_concave, 0)


def _sign_of_power(sign: int, power: Number) -> int:
    return sign if power % 2 == 1 else 1


def _product(factors: Sequence[Shape]) -> Shape:
    """The shape of a product. `concave_to` of `g` is minus `convex_from` of `1 / g`."""
    sign = math.prod(factor.sign for factor in factors)
    if len(factors) == 1 or not sign:
        return factors[0] if len(factors) == 1 else Shape(0)
    convex_from = _convex_from([factor.convex_from for factor in factors])
    return Shape(sign, convex_from, -_convex_from([-factor.concave_to for factor in factors]))


def _convex_from(powers: Sequence[float]) -> float:
    """`convex_from` of a product from its factors', by Hölder's inequality. The degrees `1 / p` add
    up if all are negative, or if a single positive one outweighs the others."""
    positive = sum(power > 0 for power in powers)
    if 0 in powers:
        return math.inf if positive else 0.0
    degree = sum(1 / power for power in powers)
    is_known = degree < 0 if not positive else positive == 1 and degree > 0
    return 1 / degree if is_known else math.inf
