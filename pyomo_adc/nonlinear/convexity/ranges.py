"""Intervals that hold the values of sums: on the whole region, or on a box in it."""

from __future__ import annotations

import math

from pyomo_adc.graph import intervals
from pyomo_adc.graph.atoms.atom import Interval
from pyomo_adc.graph.intervals import HUGE, TINY
from pyomo_adc.graph.nodes import ANYWHERE
from pyomo_adc.nonlinear.convexity.symbols import LEAF, SUM, Monomial, Number, Sum, Symbols


class Ranges:
    """`limits` has what is known of some bases on the whole region, such as the leaves' bounds.
    `box` has narrower intervals for some, which are then not worked out from their parts."""

    def __init__(
        self, symbols: Symbols, limits: dict[int, Interval], box: dict[int, Interval] | None = None
    ) -> None:
        self.symbols = symbols
        self.limits = limits
        self.is_empty = False  # whether a base was found to miss its limits
        self._found = dict(box or {})

    def of_base(self, base: int) -> Interval:
        if base not in self._found:
            for each in self.symbols.within([base], self._found):
                self._found[each] = self._worked_out(each)
        return self._found[base]

    def of_term(self, monomial: Monomial, weight: Number = 1) -> Interval:
        found = None if weight == 1 and monomial else _of_number(weight)
        for base, power in monomial:
            factor = intervals.power(self.of_base(base), float(power))
            found = factor if found is None else intervals.product(found, factor)
        assert found is not None
        return found

    def of_sum(self, terms: Sum) -> Interval:
        return intervals.total([self.of_term(*term) for term in terms.items()])

    def narrow(self, base: int, interval: Interval) -> None:
        """Note that a base lies in `interval`, and what that says of the one base in it."""
        self._found.pop(base, None)
        self.limits[base] = self._meet(self.limits.get(base, ANYWHERE), interval)
        found = self.symbols.bases[base]
        varying = [monomial for monomial in found.argument if monomial]
        if found.name == SUM and len(varying) == 1:
            shift = _of_number(-found.argument.get((), 0))
            rest = intervals.total([interval, shift])
            self.narrow_term(varying[0], found.argument[varying[0]], rest)

    def narrow_term(self, monomial: Monomial, weight: Number, interval: Interval) -> None:
        """Note that a term lies in `interval`. That limits a factor with the power 1, if the
        others keep off zero."""
        for at, (base, power) in enumerate(monomial):
            others = self.of_term(monomial[:at] + monomial[at + 1 :], weight)
            if power == 1 and (others[0] > 0 or others[1] < 0):
                self.narrow(base, intervals.product(interval, intervals.power(others, -1)))

    def _worked_out(self, base: int) -> Interval:
        found = self.symbols.bases[base]
        if found.name == LEAF:
            return self.limits[base]
        interval = self.of_sum(found.argument)
        if found.name != SUM:
            interval = intervals.image(found.name, interval)
        return self._meet(interval, self.limits[base]) if base in self.limits else interval

    def _meet(self, interval: Interval, limits: Interval) -> Interval:
        """Their intersection, or `limits` if that is empty."""
        low, high = intervals.intersection(interval, limits)
        self.is_empty |= low > high + TINY
        return (low, high) if low <= high else limits


def _of_number(number: Number) -> Interval:
    """An interval of floats for an exact number, which may be beyond their range."""
    try:
        value = float(number)
    except OverflowError:
        value = math.inf
    if TINY <= abs(value) <= HUGE or not number:
        return value, value
    sizes = (0.0, TINY) if abs(value) < TINY else (HUGE, math.inf)
    return sizes if number > 0 else intervals.negated(sizes)
