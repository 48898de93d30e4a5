"""The terms on which a global solver's bound cannot hold, and the bounds that make them safe.

Such a solver takes 1e20 for infinity, and keeps a little away from poles. So it proves nothing
about a nonconvex product with an unbounded factor, or a nonconvex term that can gain without limit.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable
from functools import partial

import numpy as np

from pyomo_adc.convex.affine import Affine, Vector
from pyomo_adc.convex.propagation import SAFETY, intersect, is_empty, largest, propagated
from pyomo_adc.exact.formulation import Formulation
from pyomo_adc.exact.nonlinear import Nonlinear
from pyomo_adc.exact.tightening import TIME_SHARE, Prober
from pyomo_adc.graph.atoms.atom import Interval
from pyomo_adc.graph.nodes import ANYWHERE
from pyomo_adc.milp.model import Milp
from pyomo_adc.watch import Watch

ROUNDS = 6  # in each, bounds pass through one more nonlinear term
MOST_ARGUMENTS = 200  # of a term whose value bounds them; the work grows with their square
SIZES = [4.0**power for power in range(-12, 16)]  # 1e-7 to 1e9, which a global solver resolves
#: The values at which an argument's range may be cut.
CUTS = [*(-size for size in reversed(SIZES)), 0.0, *SIZES]


def hazards(formulation: Formulation, watch: Watch) -> list[str]:
    """A sentence for each unsafe term, once the formulation's bounds are as narrow as they need."""
    return _Enclosure(formulation, watch).faults()


class _Enclosure:
    """The range of each nonlinear term's arguments, which narrows with the columns' bounds."""

    def __init__(self, formulation: Formulation, watch: Watch) -> None:
        self._formulation = formulation
        self._watch = watch
        self._until = watch.elapsed + TIME_SHARE * watch.remaining
        self._terms = formulation.nonlinear
        self._arguments = Affine.stack([term.arguments for term in self._terms])
        self._ranges = np.tile(ANYWHERE, (len(self._arguments), 1))
        counts = np.cumsum([len(term.arguments) for term in self._terms])
        self._by_term = np.split(self._ranges, counts[:-1])  # views

    def faults(self) -> list[str]:
        for _ in range(ROUNDS):
            before = self._formulation.ends.copy(), self._ranges.copy()
            if not self._unsafe():
                return []
            if not self._propagate():  # then no point is left, and the solver will say so
                return []
            read = [term.arguments.columns for term, _ in self._unsafe()]
            if read:
                more = Affine.stack([self._range_rows(), self._formulation.tangents()])
                prober = Prober(self._formulation, self._watch, self._until, more)
                prober.narrow(np.unique(np.concatenate(read)))
            if all(map(np.array_equal, before, (self._formulation.ends, self._ranges))):
                break
        return list(dict.fromkeys(fault for _, fault in self._unsafe()))

    def _unsafe(self) -> list[tuple[Nonlinear, str]]:
        """The terms that are unsafe within the present bounds, each with the reason."""
        ends = self._formulation.ends
        intersect(self._ranges, -largest(-self._arguments, ends), largest(self._arguments, ends))
        faults = map(_fault, self._terms, self._by_term)
        return [(term, fault) for term, fault in zip(self._terms, faults, strict=True) if fault]

    def _propagate(self) -> bool:
        """Narrow each value by its arguments, each argument by its value, and all by the linear
        rows. Returns False if that leaves no point."""
        ends = self._formulation.ends
        for term, ranges in zip(self._terms, self._by_term, strict=False):
            self._watch.check()
            value = ends[term.value.columns[0]]
            low, high = _image(term, ranges.tolist())
            intersect(value, low - SAFETY * abs(low), high + SAFETY * abs(high))
            for at in range(len(ranges) if len(ranges) <= MOST_ARGUMENTS else 0):
                _shave(ranges[at], partial(_misses, term, ranges.tolist(), at, value))
        linear = Milp.of(self._formulation.built(relaxed=True)).sides
        narrow = propagated(Affine.stack([linear, self._range_rows()]).merged(len(ends)), ends)
        if is_empty(narrow):
            return False
        ends[:] = narrow
        return True

    def _range_rows(self) -> Affine:
        """The rows `<= 0` that hold the arguments within their ranges."""
        low, high = self._ranges.T
        rows = Affine.stack([-self._arguments + low, self._arguments - high])
        return rows.take(np.flatnonzero(np.isfinite(rows.constant)))


def _fault(term: Nonlinear, ranges: Vector) -> str:
    """Why a term is unsafe while its arguments are in these ranges; empty if it is safe."""
    signs = term.nonconvex_signs
    is_bounded = np.isfinite(ranges).all()
    if signs and term.is_product and not is_bounded:
        return f"A product in '{term.name}' has an unbounded factor. Give its variables bounds."
    image = _image(term, ranges.tolist())
    if signs and is_bounded and any(map(math.isinf, image)):
        return f"Bound the variables of '{term.name}' so that it has no pole."
    if not any(math.isinf(image[sign < 0]) for sign in signs):
        return ""
    return f"A nonconvex term in '{term.name}' can grow without limit. Give its variables bounds."


def _image(term: Nonlinear, ranges: list[Interval]) -> Interval:
    """The term's range; the whole line where interval arithmetic finds none."""
    try:
        low, high = term.image(ranges)
    except (ArithmeticError, ValueError):
        return ANYWHERE
    return (low, high) if low <= high else ANYWHERE


def _misses(
    term: Nonlinear, ranges: list[Interval], at: int, value: Vector, part: Interval
) -> bool:
    """Whether the term cannot have a `value` in its bounds while argument `at` is in `part`."""
    low, high = _image(term, [*ranges[:at], part, *ranges[at + 1 :]])
    return bool(low - SAFETY * abs(low) > value[1] or high + SAFETY * abs(high) < value[0])


def _shave(ends: Vector, misses: Callable[[Interval], bool]) -> None:
    """Cut off each end of a range, as far as `misses` rules it out."""
    low, high = ends.tolist()
    cuts = [cut for cut in CUTS if low < cut < high]
    last = bisect_left(cuts, True, key=lambda cut: misses((cut, high)))
    first = bisect_left(cuts[:last], True, key=lambda cut: not misses((low, cut)))
    ends[:] = [low, *cuts][first], [*cuts, high][last]
