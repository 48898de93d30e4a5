"""Convex and concave functions that users write as compositions that are neither.

Each rule reads the nodes that the parts have become, and gives a node for the whole, or None.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from pyomo_adc.graph.atoms.euclidean import Square
from pyomo_adc.graph.atoms.exponential import Exp, Log, LogSumExp
from pyomo_adc.graph.atoms.indefinite import Product
from pyomo_adc.graph.atoms.perspective import Entropy, GeometricMean, SquaresOverLinear
from pyomo_adc.graph.atoms.power import Power
from pyomo_adc.graph.atoms.quadratic import Quadratic
from pyomo_adc.graph.curvature import CONCAVE
from pyomo_adc.graph.family import Family
from pyomo_adc.graph.form import Form, add, unstack
from pyomo_adc.graph.nodes import Node
from pyomo_adc.graph.quadratic_forms import QuadraticForms

#: Sums of exponents, such as three thirds, and ratios of coefficients count as equal within this.
SAME = 1e-14


class Monomial(NamedTuple):
    """`weight * product of base**power`."""

    weight: float
    factors: list[tuple[Form, float]]


class Patterns(QuadraticForms):
    """The part of `Builder` that recognises entropies, geometric means and the like."""

    def is_affine(self, form: Form) -> bool:
        """Whether the form is affine in variables, with no nodes and no products."""
        nodes = self.nodes
        return not form.products and all(nodes[slot].family is None for slot in form.linear)

    def _log_sum_exp(self, form: Form) -> Form | None:
        """`log(form)`, if the form is a positive sum of exponentials and a constant."""
        parts = [(self.nodes[slot], weight) for slot, weight in form.linear.items() if weight]
        if form.constant < 0 or not all(n.family is Exp and weight > 0 for n, weight in parts):
            return None
        logs = [add([node.item.arguments[0], Form(math.log(weight))]) for node, weight in parts]
        if form.constant:
            logs.append(Form(math.log(form.constant)))
        return logs[0] if len(logs) == 1 else self.atom(LogSumExp, logs)

    def _entropy(self, factor: Form, logs: Form) -> Form | None:
        """`factor * logs`, if it is like `a * (log(a / b) - 1)` or `a * (log(a) - log(b))`."""
        if not self.is_affine(factor):
            return None
        constant = logs.constant
        powers: list[tuple[Form, float]] = []
        for slot, weight in logs.linear.items():
            if self.nodes[slot].family is not Log:
                return None
            inside = self._monomial(self.nodes[slot].item.arguments[0])
            if inside.weight <= 0:
                return None
            constant += weight * math.log(inside.weight)
            powers += [(base, weight * power) for base, power in inside.factors]
        if not 0 < len(powers) <= 2:
            return None
        for (top, weight), *others in (powers, powers[::-1]):
            ratio = proportion(factor, top)
            bottom, opposite = others[0] if others else (Form(1.0), -weight)
            if ratio and opposite == -weight and self.interval(bottom)[0] >= 0:
                entropy = self.atom(Entropy, [top, bottom])
                return add([entropy.scaled(ratio * weight), factor.scaled(constant)])
        return None

    def _squares_over_linear(self, above: Form, reciprocal: Form) -> Form | None:
        """`above * reciprocal`, if it is a multiple of `|a|^2 / b` with an affine `a`."""
        node, weight = self._only_node(reciprocal)
        if node is None or node.family is not Power or node.item.parameter != -1:
            return None
        for sign in (1.0, -1.0):
            entries = self._entries_of_norm(above.scaled(sign))
            if entries and all(map(self.is_affine, entries)):
                ratio = self.atom(SquaresOverLinear, [*entries, node.item.arguments[0]])
                return ratio.scaled(sign * weight)
        return None

    def _geometric_mean(self, *parts: tuple[Form, float]) -> Form | None:
        """The product of `form**exponent` over the parts, if that is a product of positive powers
        of nonnegative concave bases, with a degree of at most 1."""
        weight = 1.0
        factors: list[tuple[Form, float]] = []
        for form, exponent in parts:
            monomial = self._monomial(form)
            if monomial.weight < 0 and exponent != 1:
                return None
            weight *= monomial.weight**exponent
            factors += [(base, power * exponent) for base, power in monomial.factors]
        if len(factors) < 2 or sum(power for _, power in factors) > 1 + SAME:
            return None
        for base, power in factors:
            if power <= 0 or self.interval(base)[0] < 0 or not self.curvature(base) & CONCAVE:
                return None
        mean, degree = self._mean(factors)
        return (mean if degree > 1 - SAME else self.atom(Power, [mean], degree)).scaled(weight)

    def _mean(self, factors: list[tuple[Form, float]]) -> tuple[Form, float]:
        """The weighted geometric mean as a balanced tree, and the sum of the weights."""
        if len(factors) == 1:
            return factors[0]
        half = len(factors) // 2
        left, first = self._mean(factors[:half])
        right, second = self._mean(factors[half:])
        return self.atom(GeometricMean, [left, right], first / (first + second)), first + second

    def _monomial(self, form: Form) -> Monomial:
        """The form as a product of powers, taken apart as far as its nodes allow."""
        weight = 1.0
        factors = []
        pending = [(form, 1.0)]
        while pending:
            base, power = pending.pop()
            node, coefficient = self._only_node(base)
            parts = [] if node is None or (coefficient < 0 and power != 1) else self._parts(node)
            if parts:
                weight *= coefficient**power
                pending += [(part, power * own) for part, own in reversed(parts)]
            else:
                factors.append((base, power))
        return Monomial(weight, factors)

    def _parts(self, node: Node) -> list[tuple[Form, float]]:
        """The powers whose product the node is, if any. A mean stays whole, as a concave base. So
        does the square of a base that may be negative, for which `log(a**2)` is not `2 log(a)`."""
        item = node.item
        if node.family is Product:
            return [(argument, 1.0) for argument in item.arguments]
        if node.family is Power:
            return [(item.arguments[0], item.parameter)]
        if node.family is Square and self.interval(item.arguments[0])[0] >= 0:
            return [(item.arguments[0], 2.0)]
        if node.family is Quadratic and len(item.left) == 1:
            return [(unstack(factor)[0], 1.0) for factor in (item.left, item.right)]
        return []

    def _is_multiple(self, form: Form, family: type[Family]) -> bool:
        """Whether the form is a multiple of one node of this family."""
        node = self._only_node(form)[0]
        return node is not None and node.family is family

    def _only_node(self, form: Form) -> tuple[Node | None, float]:
        """The node that the form is a multiple of, and that multiple."""
        if form.constant or len(form.linear) != 1:
            return None, 0.0
        ((slot, weight),) = form.linear.items()
        return self.nodes[slot] if weight else None, weight


def proportion(form: Form, other: Form) -> float:
    """The number `r` with `form = r * other`; zero if there is none, or if either has products."""
    if form.products or other.products or not other.linear:
        return 0.0
    if form.linear.keys() != other.linear.keys() or not all(other.linear.values()):
        return 0.0
    pairs = [(weight, other.linear[slot]) for slot, weight in form.linear.items()]
    ratio = pairs[0][0] / pairs[0][1]
    pairs.append((form.constant, other.constant))
    return ratio if all(math.isclose(a, ratio * b, rel_tol=SAME) for a, b in pairs) else 0.0
