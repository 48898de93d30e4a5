"""Interval arithmetic that is right about signs, to within the rounding of the data.

Ends are not rounded outward, since `1 - y` must not be negative where `y <= 1`. But neither
overflow nor underflow may hide a sign, or a size that another factor brings back.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence

import numpy as np

from pyomo_adc.graph.formula import compute
from pyomo_adc.graph.sample import ROUNDING

Interval = tuple[float, float]

ANYWHERE = (-math.inf, math.inf)
#: Where the functions with a bounded domain are defined.
DOMAINS = {"asin": (-1.0, 1.0), "acos": (-1.0, 1.0), "atanh": (-1.0, 1.0), "acosh": (1.0, math.inf)}
EPSILON = sys.float_info.epsilon
#: Finite ends keep between these sizes, so that millions of them can be added without overflow.
TINY = 1e-300
HUGE = 1e300
NONNEGATIVE = (0.0, math.inf)
POSITIVE = (TINY, math.inf)
#: By periodic function: where it has a peak.
PEAKS = {"sin": math.pi / 2, "cos": 0.0}
FAR_ANGLE = 1e9  # beyond it, rounding blurs where the peaks and the poles are


def sign(interval: Interval) -> int:
    """1 if nothing in it is negative, -1 if nothing is positive, and otherwise 0."""
    return 1 if interval[0] >= 0 else -1 if interval[1] <= 0 else 0


def negated(interval: Interval) -> Interval:
    return -interval[1], -interval[0]


def intersection(first: Interval, second: Interval) -> Interval:
    """What both hold. Its ends are crossed if that is nothing."""
    return max(first[0], second[0]), min(first[1], second[1])


def rounded_sum(parts: Sequence[float]) -> float:
    """The sum, or zero if it is no more than the rounding of its parts."""
    found = math.fsum(parts)
    return 0.0 if abs(found) < EPSILON * sum(map(abs, parts)) else found


def total(parts: Sequence[Interval]) -> Interval:
    if len(parts) == 1:
        return parts[0]
    return _kept(rounded_sum([low for low, _ in parts]), rounded_sum([high for _, high in parts]))


def product(first: Interval, second: Interval) -> Interval:
    """Zero times infinity is zero, since an infinite end is never reached."""
    corners = []
    for a in first:
        for b in second:
            corner = a * b if a and b else 0.0
            if a and b and -TINY < corner < TINY:
                corners += [0.0, math.copysign(TINY, corner)]
            else:
                corners.append(corner)
    return _kept(min(corners), max(corners))


def power(base: Interval, exponent: float) -> Interval:
    """`base**exponent`, wherever it is defined."""
    low, high = base
    if exponent == 1:
        return base
    if low >= 0 or exponent % 1:
        return _positive_power(max(low, 0.0), max(high, 0.0), exponent)
    left = _positive_power(max(-high, 0.0), -low, exponent)
    left = negated(left) if exponent % 2 else left
    if high <= 0:
        return left
    right = _positive_power(0.0, high, exponent)
    return min(left[0], right[0]), max(left[1], right[1])


def image(name: str, argument: Interval) -> Interval:
    """The values of a function in `DERIVATIVES`, other than `cosh`, wherever it is defined."""
    low, high = argument
    if name in PEAKS:
        return _wave(name, low, high)
    if name == "tan" and holds_tan_pole(argument):
        return ANYWHERE
    least, most = NONNEGATIVE if name == "log" else DOMAINS.get(name, ANYWHERE)
    with np.errstate(all="ignore"):
        low, high = sorted(compute(name, [min(max(end, least), most)]) for end in argument)
    return _kept(low, max(high, TINY) if name == "exp" else high)


def holds_tan_pole(interval: Interval) -> bool:
    """Whether the interval holds a pole of `tan`, or ends within rounding of one."""
    low, high = interval
    room = ROUNDING * max(abs(low), abs(high))
    return _passes(low - room, high + room, math.pi / 2, math.pi)


def _positive_power(low: float, high: float, exponent: float) -> Interval:
    """The same as `power`, for `low >= 0`."""
    if not high:
        return (0.0, 0.0) if exponent > 0 else ANYWHERE
    least, most = sorted((_raised(low, exponent), _raised(high, exponent)))
    return _kept(least, max(most, TINY))


def _raised(base: float, exponent: float) -> float:
    try:
        return float(base) ** float(exponent)
    except (OverflowError, ZeroDivisionError):
        return math.inf


def _wave(name: str, low: float, high: float) -> Interval:
    """The values of `sin` or `cos`. At the float nearest to a root, they count as zero."""
    has_peak = _passes(low, high, PEAKS[name], math.tau)
    has_trough = _passes(low, high, PEAKS[name] + math.pi, math.tau)
    if has_peak and has_trough:
        return -1.0, 1.0
    values = [(compute(name, [end]), end) for end in (low, high)]
    ends = [value if abs(value) > EPSILON * abs(end) else 0.0 for value, end in values]
    return -1.0 if has_trough else min(ends), 1.0 if has_peak else max(ends)


def _passes(low: float, high: float, place: float, period: float) -> bool:
    """Whether `place`, give or take whole periods, may lie between the two ends."""
    if not (abs(low) <= FAR_ANGLE and abs(high) <= FAR_ANGLE):
        return True
    return math.ceil((low - place) / period) <= math.floor((high - place) / period)


def _kept(low: float, high: float) -> Interval:
    """The interval, widened so that each end is infinite or at most `HUGE` in size."""
    if low >= -HUGE and high <= HUGE:
        return low, high
    return (
        min(low, HUGE) if low >= -HUGE else -math.inf,
        max(high, -HUGE) if high <= HUGE else math.inf,
    )
