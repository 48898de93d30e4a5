"""The probabilities of scenarios: checked, put in order, and freed of rounding."""

from __future__ import annotations

import math

import numpy as np

from pyomo_adc.errors import ModelError
from pyomo_adc.modeling.data import Data, clean, vector
from pyomo_adc.modeling.hints import Array
from pyomo_adc.modeling.labels import Labels
from pyomo_adc.modeling.precision import BASE, LARGEST_DENOMINATOR, fits, intended_probabilities

# Probabilities further than this from a sum of 1 are wrong, however few digits they have.
LARGEST_ROUNDING_ERROR = 0.025
# What rounding to each precision can do to a probability, or to a sum of them.
HALF_PRECISION = 1e-3
SINGLE_PRECISION = 5e-8
DOUBLE_PRECISION = 1e-12
# A sum this close to 1 is accepted, however many digits the probabilities have.
ACCEPTED_ERROR = 1e-6
# Single precision holds this many decimals, so more are no sign of rounding by hand.
MOST_DECIMALS = 6
# A decimal that went through single precision is off by up to this share of itself.
SINGLE_RELATIVE_ERROR = 2e-7
# The worst case needs every probability on a tie, so a sum that far off is refused.
WORST_CASE_SHARE = 1 - 1e-9
# A fraction that lies exactly on a tie, such as 1/8 beside 0.12, still rounds to the decimal.
TIE_ALLOWANCE = 1 + 1e-6
# Fractions must be four rounding errors apart, or one would fit by chance.
ERROR_PER_SPACING = 0.25


def checked_probabilities(
    given: Array | Data | None, keys: Labels, count: int, name: str
) -> np.ndarray:
    """The probabilities of `count` scenarios, in the order of `keys`; equal if none are given.

    They sum to 1. A sum that misses 1 by more than rounding can explain is a `ModelError`.
    """
    if given is None:
        return np.full(count, 1 / count)
    data = given if isinstance(given, Data) else clean(given, name)
    data = vector(data).aligned(0, keys, count, "scenario")
    if (data.values < 0).any():
        at = int(np.argmin(data.values))
        raise ModelError(f"{data.entry(at)} is {data.values[at]:g}. Give probabilities >= 0.")
    total = math.fsum(data.values)
    kind = _narrow_type(data, total)
    intended = intended_probabilities(data.values, kind)
    if intended is not None:
        return intended
    if abs(total - 1) <= (HALF_PRECISION if kind is np.float16 else DOUBLE_PRECISION):
        return data.values / total
    error = _rounding_error(data.values)
    explained = min(count * error * WORST_CASE_SHARE, LARGEST_ROUNDING_ERROR)
    if abs(total - 1) > max(ACCEPTED_ERROR, explained):
        raise ModelError(f"{name} sum to {total:.10g}, not 1. Divide them by their sum.")
    return _unrounded(data.values, error)


def _narrow_type(data: Data, total: float) -> type[np.floating]:
    """The type that probabilities may have been rounded to.

    Doubles that fit half precision and sum to 1, such as 1/1024 and 1023/1024, are exact.
    """
    widened = 0 < abs(total - 1) <= HALF_PRECISION and fits(data.values, np.float16)
    return np.float16 if data.half_precision or widened else np.float32


def _rounding_error(values: np.ndarray) -> float:
    """Half a unit in the last decimal place that the values use."""
    for digits in range(1, MOST_DECIMALS + 1):
        if np.allclose(values, values.round(digits), rtol=SINGLE_RELATIVE_ERROR, atol=0):
            return 0.5 * BASE**-digits
    return SINGLE_PRECISION


def _unrounded(values: np.ndarray, error: float) -> np.ndarray:
    """Probabilities that sum to 1: simple fractions that round to `values`, or else a rescaling.

    Rescaling alone can move a cumulative probability across the level, and so change a quantile.
    """
    decimals = values.round(MOST_DECIMALS)
    if error > SINGLE_PRECISION and abs(math.fsum(decimals) - 1) <= DOUBLE_PRECISION:
        return decimals
    distinct, which, repeats = np.unique(values, return_inverse=True, return_counts=True)
    if distinct.size <= LARGEST_DENOMINATOR:
        for denominator in range(1, min(LARGEST_DENOMINATOR, int(ERROR_PER_SPACING / error)) + 1):
            shares = np.round(distinct * denominator)
            close = np.abs(shares / denominator - distinct).max() <= error * TIE_ALLOWANCE
            if close and shares @ repeats == denominator:
                return shares[which] / denominator
    return values / values.sum()
