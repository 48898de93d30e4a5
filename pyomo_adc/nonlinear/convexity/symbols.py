"""Expressions as sums of products of powers, with exact coefficients, so that equal parts cancel.

What is raised to a power is a **base**: a leaf, a function of a sum, or a whole sum. Equal bases
are shared, and each is known by its number. A base holds only bases with lower numbers.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Hashable, Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from typing import TypeAlias

from pyomo_adc.graph.formula import compute
from pyomo_adc.graph.intervals import EPSILON
from pyomo_adc.graph.jet import LN_10

Number: TypeAlias = int | Fraction
#: Pairs of a base and its power, in the order of the bases.
Monomial: TypeAlias = tuple[tuple[int, Number], ...]
#: The coefficient of each monomial. None of them is zero, and a sum is never changed once built.
Sum: TypeAlias = dict[Monomial, Number]

LEAF = "leaf"
SUM = "sum"
ONE: Sum = {(): 1}
HALF = Fraction(1, 2)
SIMPLE_DENOMINATOR = 1000  # an exponent within rounding of such a fraction stands for it
HIGH_POWER = 16  # a coefficient to a higher power would have too many digits


class Undefined(Exception):
    """An operation has no finite value anywhere, as a division by zero has none."""


@dataclass(slots=True)
class Base:
    """A leaf, the sum `argument`, or the function `name` of that sum."""

    name: str
    argument: Sum
    parts: frozenset[int]  # the bases in the argument
    #: The leaves in it that the proof is about. Any others count as constants.
    variables: frozenset[int]
    is_affine: bool  # in those variables


def exact(value: float) -> Number:
    """The same number, for exact arithmetic."""
    if not math.isfinite(value):
        raise Undefined
    return Fraction(value) if value % 1 else int(value)


@lru_cache
def exponent(value: float) -> Number:
    """The same as `exact`, but thirds and the like are restored, so that powers add up."""
    near = Fraction(value).limit_denominator(SIMPLE_DENOMINATOR)
    is_meant = abs(near - Fraction(value)) <= 2 * EPSILON * abs(value)
    return near if is_meant and near.denominator > 1 else exact(value)


def single(base: int) -> Sum:
    """The base as a sum."""
    return {((base, 1),): 1}


def is_number(terms: Sum) -> bool:
    return not terms or (len(terms) == 1 and () in terms)


def scaled(terms: Sum, factor: Number) -> Sum:
    if factor == 1:
        return terms
    return {monomial: weight * factor for monomial, weight in terms.items()} if factor else {}


def added(parts: Iterable[Sum]) -> Sum:
    found: Sum = {}
    for part in parts:
        for monomial, weight in part.items():
            known = found.get(monomial)
            found[monomial] = weight if known is None else known + weight
    return {monomial: weight for monomial, weight in found.items() if weight}


def merged(first: Monomial, second: Monomial) -> Monomial:
    """The product of two monomials."""
    if not (first and second):
        return first or second
    powers = dict(first)
    for base, power in second:
        powers[base] = powers.get(base, 0) + power
    return tuple(sorted(pair for pair in powers.items() if pair[1]))


def inverse(monomial: Monomial) -> Monomial:
    return tuple((base, -power) for base, power in monomial)


def multiplied(terms: Sum, monomial: Monomial, factor: Number = 1) -> Sum:
    """Each term times `factor * monomial`."""
    return {merged(each, monomial): weight for each, weight in scaled(terms, factor).items()}


def bases_in(terms: Iterable[Monomial]) -> frozenset[int]:
    return frozenset(base for monomial in terms for base, _ in monomial)


class Symbols:
    """The algebra whose values are sums, with the table of their bases. It takes the smooth
    operations."""

    def __init__(self, is_variable: Callable[[Hashable], bool]) -> None:
        self.bases: list[Base] = []
        self._is_variable = is_variable
        self._numbers: dict[Hashable, int] = {}

    def leaf(self, key: Hashable) -> int:
        """The base for a slot, or for anything else that is not taken apart."""
        if key not in self._numbers:
            number = self._numbers[key] = len(self.bases)
            variables = frozenset([number] if self._is_variable(key) else [])
            self.bases.append(Base(LEAF, {}, frozenset(), variables, True))
        return self._numbers[key]

    def base(self, name: str, argument: Sum) -> int:
        """The base for a sum, or for a function of it."""
        key = name, frozenset((m, w.numerator, w.denominator) for m, w in argument.items())
        if key not in self._numbers:
            self._numbers[key] = len(self.bases)
            parts = bases_in(argument)
            variables = self.variables(argument)
            is_affine = not variables or (name == SUM and all(map(self.is_affine, argument)))
            self.bases.append(Base(name, argument, parts, variables, is_affine))
        return self._numbers[key]

    def variables(self, terms: Iterable[Monomial]) -> frozenset[int]:
        return frozenset().union(*(self.bases[base].variables for base in bases_in(terms)))

    def varying(self, monomial: Monomial) -> list[tuple[int, Number]]:
        """The factors that hold variables."""
        return [pair for pair in monomial if self.bases[pair[0]].variables]

    def degree(self, monomial: Monomial) -> float:
        """The degree as a polynomial in affine bases. It is infinite for any other monomial."""
        degree = 0.0
        for base, power in self.varying(monomial):
            is_polynomial = self.bases[base].is_affine and power > 0 and power.denominator == 1
            degree += power if is_polynomial else math.inf
        return degree

    def is_affine(self, monomial: Monomial) -> bool:
        return self.degree(monomial) <= 1

    def is_direction(self, base: int) -> bool:
        """Whether the base is a variable, or a combination of several with no constant."""
        found = self.bases[base]
        if found.name == LEAF or not found.is_affine:
            return found.is_affine and bool(found.variables)
        return len(found.argument) > 1 and all(map(self.varying, found.argument))

    def within(self, roots: Iterable[int], known: Container[int] = ()) -> list[int]:
        """These bases and all that they hold, from the inside out. It stops at the `known` ones."""
        pending = [root for root in roots if root not in known]
        found = set(pending)
        for base in pending:
            fresh = [p for p in self.bases[base].parts if p not in found and p not in known]
            found.update(fresh)
            pending += fresh
        return sorted(found)

    def factors(self, terms: Sum) -> tuple[Number, Monomial]:
        """A sum as one term. Several terms become a base, in which the first has the weight 1."""
        if len(terms) <= 1:
            return next(((weight, monomial) for monomial, weight in terms.items()), (0, ()))
        terms = self._gathered(terms)
        lead = terms[min(monomial for monomial in terms if monomial)]
        unit = terms if lead == 1 else scaled(terms, -1 if lead == -1 else 1 / Fraction(lead))
        return lead, ((self.base(SUM, unit), 1),)

    def term(self, terms: Sum) -> Sum:
        """The same sum, with at most one term."""
        weight, monomial = self.factors(terms)
        return {monomial: weight} if weight else {}

    def affine(self, constant: float, linear: dict[int, float]) -> Sum:
        """The constant. `Formula.results` applies the weights itself, so `linear` is empty."""
        return scaled(ONE, exact(constant))

    def add(self, parts: Sequence[Sum]) -> Sum:
        return parts[0] if len(parts) == 1 else added(parts)

    def call(self, name: str, arguments: Sequence[Sum]) -> Sum:
        first, last = arguments[0], arguments[-1]
        if name == "times":
            return self.times(first, last)
        if name == "over":
            return self.times(first, self.power(last, -1))
        if all(map(is_number, arguments)):
            return self.affine(compute(name, [float(each.get((), 0)) for each in arguments]), {})
        if name == "power" and is_number(last):
            return self.power(first, exponent(float(last.get((), 0))))
        if name == "power":
            return self.call("exp", [self.times(last, self.call("log", [first]))])
        if name == "norm":
            return self.power(added(self.power(each, 2) for each in arguments), HALF)
        return self._function(name, first)

    def times(self, first: Sum, second: Sum) -> Sum:
        """The product. Sums are not multiplied out."""
        for one, other in ((first, second), (second, first)):
            if is_number(one):
                return scaled(other, one.get((), 0))
        weight, monomial = self.factors(second)
        return multiplied(self.term(first), monomial, weight)

    def power(self, terms: Sum, power: Number) -> Sum:
        """`terms**power`. Only a whole power is applied to each factor, which may be negative."""
        if power == 1 or not power:
            return terms if power else ONE
        if not terms and power < 0:
            raise Undefined
        if not terms:
            return terms
        weight, monomial = self.factors(terms)
        is_plain = weight == 1 and len(monomial) == 1 and monomial[0][1] == 1
        if not (is_plain or (power.denominator == 1 and abs(int(power)) <= HIGH_POWER)):
            return {((self.base(SUM, self.term(terms)), power),): 1}
        raised = 1 if weight == 1 else Fraction(weight) ** int(power)
        return {tuple((base, own * power) for base, own in monomial): raised}

    def _function(self, name: str, argument: Sum) -> Sum:
        """A function in `DERIVATIVES`. `sqrt`, `log10` and `cosh` are rewritten with powers, `log`
        and `exp`, so that more parts cancel."""
        if name == "sqrt":
            return self.power(argument, HALF)
        if name == "log10":
            return scaled(self._function("log", argument), exact(1 / LN_10))
        if name == "cosh":
            rising = self._function("exp", argument)
            return scaled(added([rising, self.power(rising, -1)]), HALF)
        weight, monomial = self.factors(argument)
        if name == "exp" and weight < 0:
            return self.power(single(self.base(name, {monomial: -weight})), -1)
        return single(self.base(name, {monomial: weight}))

    def _gathered(self, terms: Sum) -> Sum:
        """The sum with its linear part as one base, which a Hessian can take as one variable."""
        linear = {m: weight for m, weight in terms.items() if self.degree(m) == 1}
        if not 1 < len(linear) < len(terms):
            return terms
        return added([self.term(linear), {m: w for m, w in terms.items() if m not in linear}])
