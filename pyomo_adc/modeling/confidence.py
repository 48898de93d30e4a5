"""Confidence intervals from independent scenarios, whose probabilities sum to 1.

Each end may miss with half of `1 - confidence`. Unequal probabilities count as sampling weights.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from pyomo_adc.convex.affine import Mask, Vector

ROUNDING = 1e-9  # the relative error of a long sum of probabilities
FEWEST = 2  # scenarios that can show a spread


def share_interval(inside: Mask, probabilities: Vector, confidence: float) -> tuple[float, float]:
    """Clopper and Pearson's interval for the probability of an event."""
    size = _size(probabilities, inside)
    hits, misses = size * probabilities[inside].sum(), size * probabilities[~inside].sum()
    risk = (1 - confidence) / 2
    lower = special.betaincinv(hits, misses + 1, risk) if hits else 0.0
    upper = special.betaincinv(hits + 1, misses, 1 - risk) if misses else 1.0
    return float(lower), float(upper)


def quantile_interval(
    values: Vector, probabilities: Vector, level: float, quantile: float, confidence: float
) -> tuple[float, float]:
    """Two order statistics around the sample's `quantile`. The number of values below the true one
    is binomial, which gives their ranks. An end is infinite if no value has its rank."""
    size = round(_size(probabilities, values <= quantile))
    risk = (1 - confidence) / 2
    ranks = np.searchsorted(special.bdtr(np.arange(size + 1), size, level), [risk, 1 - risk])
    order = np.argsort(values)
    reached = np.r_[0, np.cumsum(size * probabilities[order])]
    at = np.searchsorted(reached, (ranks + np.array([0, 1])) * (1 - ROUNDING))
    lower, upper = np.r_[-math.inf, values[order], math.inf][at]
    return min(float(lower), quantile), max(float(upper), quantile)


def tail_interval(
    values: Vector, probabilities: Vector, level: float, quantile: float, confidence: float
) -> tuple[float, float]:
    """An interval for the CVaR, as the mean of `quantile + max(value - quantile, 0) / (1 - level)`.

    The error of the sample's `quantile` changes that mean only to second order.
    """
    in_tail = (1 - level) * _size(probabilities, values <= quantile)
    if in_tail < FEWEST - ROUNDING or math.isinf(quantile):
        return quantile_interval(values, probabilities, level, quantile, confidence)[0], math.inf
    scores = quantile + np.maximum(values - quantile, 0) / (1 - level)
    return mean_interval(scores, probabilities, confidence, in_tail)


def mean_interval(
    values: Vector, probabilities: Vector, confidence: float, size: float | None = None
) -> tuple[float, float]:
    """Student's interval for a mean whose spread is seen in `size` values, with Hall's correction.

    Costs are skewed, so a sample that lacks the rare large ones has both a low mean and a low
    spread. With `k` the skewness of the mean, `((1 + k t / 3)^3 - 1) / k + k / 6` is free of that
    effect on the statistic `t`. The ends solve it for `t`.
    """
    size = _size(probabilities) if size is None else size
    mean = float(probabilities @ values)
    if not math.isfinite(mean):
        return mean, mean
    if size < FEWEST - ROUNDING:
        return -math.inf, math.inf
    errors = probabilities * (values - mean)
    spread = np.linalg.norm(errors)
    if not spread:
        return mean, mean
    skewness = np.sum((errors / spread) ** 3)
    scores = special.stdtrit(size - 1, (1 + confidence) / 2) * np.array([1, -1]) - skewness / 6
    roots = np.cbrt(1 + skewness * scores)
    unbiased = spread / math.sqrt(1 - probabilities @ probabilities)
    lower, upper = mean - unbiased * 3 * scores / (roots**2 + roots + 1)
    return float(lower), float(upper)


def _size(probabilities: Vector, event: Mask | None = None) -> float:
    """How many equally likely scenarios would be as precise: for a mean, and for the probability
    of an `event` if that takes fewer."""
    size = 1 / float(probabilities @ probabilities)
    if event is None or event.all() or not event.any():
        return size
    inside, outside = probabilities[event].sum(), probabilities[~event].sum()
    errors = probabilities * np.where(event, outside, inside)
    return max(1.0, min(size, float(inside * outside / (errors @ errors))))
