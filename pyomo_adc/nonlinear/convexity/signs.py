"""Proofs that a sum is not negative, by intervals on ever smaller boxes."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Sequence

from pyomo_adc.graph import intervals
from pyomo_adc.graph.atoms.atom import Interval
from pyomo_adc.nonlinear.convexity.calculus import Calculus
from pyomo_adc.nonlinear.convexity.ranges import Ranges
from pyomo_adc.nonlinear.convexity.symbols import (
    LEAF,
    Monomial,
    Sum,
    bases_in,
    inverse,
    multiplied,
)

DEEPEST = 50  # halvings of one variable: a float has no more digits
STRIDE = 16.0  # a side that spans more than this factor is cut by its logarithm


class Signs:
    """The signs of sums on the region of `ranges`. The work is charged to `calculus`."""

    def __init__(self, ranges: Ranges, calculus: Calculus) -> None:
        self._ranges = ranges
        self._calculus = calculus

    def is_positive(self, terms: Sum) -> bool:
        return self._holds_everywhere([terms], lambda box, form: box.of_sum(form)[0] > 0)

    def is_nonnegative(self, terms: Sum) -> bool:
        """Whether `terms >= 0`, but for points on the edge of the region where it has no value."""
        if self._is_nonnegative_on(self._ranges, terms):
            return True
        for factor, rest in self._calculus.fractions(terms):
            numerator = self._times_sign(rest, factor)
            if self._is_nonnegative_on(self._ranges, numerator):
                return True
        forms = [terms] if numerator == terms else [numerator, terms]
        return self._holds_everywhere(forms, self._is_nonnegative_on)

    def _times_sign(self, terms: Sum, factor: Monomial) -> Sum:
        """`factor * terms`, with only the sign of each part of `factor` that has one."""
        signs = {pair: intervals.sign(self._ranges.of_term((pair,))) for pair in factor}
        unknown = tuple(pair for pair in factor if not signs[pair])
        return multiplied(terms, unknown, math.prod(filter(None, signs.values())))

    def _is_nonnegative_on(self, box: Ranges, terms: Sum) -> bool:
        """The sum's interval may show it, or else that of its ratio to its largest term. The ratio
        stays finite where the terms vanish together, or grow without limit."""
        self._calculus.spend(len(terms))
        parts = {monomial: box.of_term(monomial, weight) for monomial, weight in terms.items()}
        if intervals.total(list(parts.values()))[0] >= 0:
            return True
        positive = [monomial for monomial, (low, high) in parts.items() if low >= 0 and high > 0]
        if not positive:
            return False
        largest = max(positive, key=lambda monomial: parts[monomial][::-1])
        ratio = multiplied(terms, inverse(largest), 1 if terms[largest] > 0 else -1)
        return box.of_sum(ratio)[0] >= 0

    def _holds_everywhere(self, forms: Sequence[Sum], test: Callable[[Ranges, Sum], bool]) -> bool:
        """Whether boxes cover the region, on each of which one of the `forms` passes the test.
        They all have the same sign. It gives up at a point that fails."""
        ranges = self._ranges
        inside = ranges.symbols.within(bases_in(m for f in forms for m in f), self._calculus.whole)
        size = sum(map(len, forms)) + sum(len(ranges.symbols.bases[b].argument) + 1 for b in inside)
        sides = self._repeated(forms, inside)

        def passes(ends: dict[int, Interval]) -> bool:
            self._calculus.spend(size)
            box = Ranges(ranges.symbols, ranges.limits, ends)
            return any(test(box, form) for form in forms) or box.is_empty

        pending = [({side: ranges.of_base(side) for side in sides}, 0)]
        while pending:
            ends, depth = pending.pop()
            if passes(ends):
                continue
            centre = {side: (_middle(*pair),) * 2 for side, pair in ends.items()}
            if depth >= DEEPEST * len(sides) or not passes(centre):
                return False
            side = sides[depth % len(sides)]
            (low, high), (cut, _) = ends[side], centre[side]
            pending += [(ends | {side: half}, depth + 1) for half in ((low, cut), (cut, high))]
        return True

    def _repeated(self, forms: Sequence[Sum], inside: list[int]) -> list[int]:
        """The leaves and the whole combinations that occur more than once. Only those make an
        interval wider than it need be."""
        bases = self._ranges.symbols.bases
        counts: Counter[int] = Counter()
        for form in forms:
            counts |= Counter(base for monomial in form for base, _ in monomial)
        for base in reversed(inside):
            for monomial in bases[base].argument:
                counts.update({part: min(counts[base], 2) for part, _ in monomial})
        return [
            base
            for base, count in sorted(counts.items())
            if count > 1 and (bases[base].name == LEAF or base in self._calculus.whole)
        ]


def _middle(low: float, high: float) -> float:
    """Where to cut a side: at zero first, and in long strides where it is long."""
    if low < 0:
        return 0.0 if high > 0 else -_middle(-high, -low)
    if high == math.inf:
        return max(1.0, low * STRIDE)
    if high > STRIDE * low:
        return math.sqrt(low) * math.sqrt(high) if low else high / STRIDE
    return (low + high) / 2
