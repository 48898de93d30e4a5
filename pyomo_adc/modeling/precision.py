"""The levels and probabilities that numbers in single or half precision stand for.

A quantile jumps where a cumulative probability meets the level, so an error in the eighth digit
of either can move it by a whole scenario: in single precision, 0.8 is 0.80000001.
"""

from __future__ import annotations

from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

# Fractions with larger denominators lie so close together that one fits any number by chance.
LARGEST_DENOMINATOR = 2000
# So many values rule out nearly every wrong denominator, before all the values are looked at.
SCREENED_VALUES = 32
BASE = 10.0  # people write decimals


def intended_level(given: float | np.floating) -> float:
    """A level as it was before it was rounded to single or half precision, if it ever was.

    Single precision is told by the value, since `tolist` and `to_dict` hide the type.
    """
    level = float(given)
    if not 0 < level < 1:
        return level
    if isinstance(given, np.float16):
        return float(_simplest(given))
    if fits(level, np.float32):
        return float(_simplest(np.float32(level)))
    if level > 0.5 and fits(1 - level, np.float32):  # one minus a tail in single precision
        return float(1 - _simplest(np.float32(1 - level)))
    return level


def intended_probabilities(values: np.ndarray, kind: type[np.floating]) -> np.ndarray | None:
    """Fractions with one denominator that sum to 1 and round to `values` in the type `kind`."""
    if not 0 < values.max() <= 1 or not fits(values, kind):
        return None
    distinct = np.unique(values[values > 0])
    counts = np.arange(1, LARGEST_DENOMINATOR + 1)
    others = np.unique(np.r_[counts, np.round(counts / distinct[0]), np.count_nonzero(values)])
    # Past this size, the precision cannot tell one numerator from the next.
    others = others[others * distinct[-1] * float(np.finfo(kind).eps) <= 1]
    powers_of_ten = BASE ** np.arange(np.finfo(kind).precision + 1)
    denominators = np.r_[powers_of_ten, others]
    for value in distinct[:: 1 + len(distinct) // SCREENED_VALUES]:
        nearest = np.round(value * denominators) / denominators
        denominators = denominators[nearest.astype(kind) == kind(value)]
    for denominator in denominators:
        shares = np.round(values * denominator)
        if shares.sum() == denominator and ((shares / denominator).astype(kind) == values).all():
            return shares / denominator
    return None


def fits(values: ArrayLike, kind: type[np.floating]) -> bool:
    """Whether the type `kind` holds these numbers, none above 1, exactly."""
    doubles = np.asarray(values, dtype=float)
    return bool((doubles.astype(kind).astype(float) == doubles).all())


def _simplest(rounded: np.floating) -> Fraction:
    """The likeliest origin of a rounded number: itself, the decimal that it prints, or a ratio.

    It is the one with the fewest rivals: numbers in (0, 1) of its sort that are no more complex.
    """
    exact = Fraction(float(rounded))
    decimal = Fraction(np.format_float_positional(rounded))
    origins = [(exact.denominator, exact), (decimal.denominator, decimal)]
    denominators = np.arange(1, LARGEST_DENOMINATOR + 1)
    numerators = np.round(float(rounded) * denominators)
    rounds_to_it = (numerators / denominators).astype(rounded.dtype) == rounded
    for at in np.flatnonzero(rounds_to_it)[:1]:
        ratio = Fraction(int(numerators[at]), int(denominators[at]))
        origins.append((ratio.denominator**2, ratio))
    return min(origins)[1]
