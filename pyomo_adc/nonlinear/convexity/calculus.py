"""Exact derivatives and expansions of sums, within a count of work."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

from pyomo_adc.nonlinear.convexity.symbols import (
    LEAF,
    ONE,
    SUM,
    Monomial,
    Number,
    Sum,
    Symbols,
    added,
    bases_in,
    inverse,
    merged,
    multiplied,
    single,
)
from pyomo_adc.nonlinear.operand import derivatives

#: The work for one question, in terms handled: under a second, and more for each term
#: of a long expression. It is a count, so that a proof succeeds on every machine or on none.
WORK = 30_000
WORK_PER_TERM = 50


class OutOfWork(Exception):
    """A question took more work than it is given."""


class Calculus:
    """The work on one question about the sum `subject`.

    If it is `coarse`, each linear combination of variables counts as one more variable. That keeps
    the Hessian of a function of a few long sums small.
    """

    def __init__(self, symbols: Symbols, subject: Sum, coarse: bool = False) -> None:
        self.symbols = symbols
        inside = symbols.within(bases_in(subject))
        size = len(subject) + sum(len(symbols.bases[base].argument) for base in inside)
        self._left = WORK + WORK_PER_TERM * size
        #: The combinations that are not taken apart.
        self.whole = {
            base
            for base in inside
            if coarse and symbols.bases[base].name == SUM and symbols.is_direction(base)
        }
        self._gradients: dict[int, dict[int, Sum]] = {base: {base: ONE} for base in self.whole}

    def spend(self, work: int) -> None:
        self._left -= work
        if self._left < 0:
            raise OutOfWork

    def gradient(self, terms: Sum) -> dict[int, Sum]:
        """The derivative by each variable, where that is not zero."""
        for base in self.symbols.within(bases_in(terms), self._gradients):
            self._gradients[base] = self._of_base(base)
        parts = defaultdict(list)
        for monomial, weight in terms.items():
            for base, power in self.symbols.varying(monomial):
                rest = merged(monomial, ((base, -1),))
                for variable, slope in self._gradients[base].items():
                    self.spend(len(slope))
                    parts[variable].append(multiplied(slope, rest, weight * power))
        return {variable: total for variable, each in parts.items() if (total := added(each))}

    def product(self, first: Sum, second: Sum) -> Sum:
        """The product, multiplied out."""
        self.spend(len(first) * len(second))
        return added(multiplied(second, *term) for term in first.items())

    def expanded(self, terms: Sum) -> Sum:
        """The sum, with each positive whole power of a sum multiplied out."""
        while sums := self._expandable(terms):
            terms = self._without(terms, sums)
        return terms

    def fractions(self, terms: Sum) -> Iterator[tuple[Monomial, Sum]]:
        """Ways to write the sum as `factor * rest`, where `rest` has no denominator. Each has one
        more sum multiplied out than the last, which lets more terms cancel."""
        factor: Monomial = ()
        while True:
            self.spend(len(terms))
            common = _common_factor(terms)
            factor = merged(factor, common)
            terms = multiplied(terms, inverse(common))
            yield factor, terms
            sums = self._expandable(terms)
            if not sums:
                return
            terms = self._without(terms, {max(sums)})

    def _of_base(self, base: int) -> dict[int, Sum]:
        found = self.symbols.bases[base]
        if found.name == LEAF or not found.variables:
            return dict.fromkeys(found.variables, ONE)
        inside = self.gradient(found.argument)
        if found.name == SUM:
            return inside
        slope, _ = derivatives(self.symbols, found.name, found.argument, single(base))
        return {variable: self.product(slope, each) for variable, each in inside.items()}

    def _expandable(self, terms: Sum) -> set[int]:
        bases = self.symbols.bases
        raised = {base for monomial in terms for base, power in monomial if power >= 1}
        return {base for base in raised if bases[base].name == SUM} - self.whole

    def _without(self, terms: Sum, sums: set[int]) -> Sum:
        """The sum, with the whole part of each positive power of `sums` multiplied out."""
        self.spend(len(terms))
        parts = []
        for monomial, weight in terms.items():
            whole = tuple((base, int(p)) for base, p in monomial if base in sums and p >= 1)
            part = {merged(monomial, inverse(whole)): weight}
            for base, power in whole:
                for _ in range(power):
                    part = self.product(part, self.symbols.bases[base].argument)
            parts.append(part)
        return added(parts)


def _common_factor(terms: Sum) -> Monomial:
    """Each base, to the least power that it has in a term."""
    powers: dict[int, list[Number]] = defaultdict(list)
    for monomial in terms:
        for base, power in monomial:
            powers[base].append(power)
    least = {b: min(p) if len(p) == len(terms) else min(0, *p) for b, p in powers.items()}
    return tuple(sorted(pair for pair in least.items() if pair[1]))
