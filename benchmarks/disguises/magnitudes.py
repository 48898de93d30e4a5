"""The sizes of one model's numbers, drawn so that each is written between 1e-9 and 1e9."""

from __future__ import annotations

from math import inf, log10

import numpy as np

# Every constant here is a power of ten.
WIDEST = 9  # no cost, big-M or bound is written beyond this, nor below its inverse
LEAST_HUGE = 3  # a penalty or an idle bound is at least this far above the plain numbers
LARGEST_UNIT = WIDEST - LEAST_HUGE  # leaves room for a penalty or an idle bound above it


class Magnitudes:
    """Half of the models keep plain units. The rest have a unit of cost, and sizes of variables."""

    def __init__(self, random: np.random.Generator) -> None:
        self._random = random
        is_scaled = random.integers(2)
        self._cost = int(random.integers(-WIDEST, LARGEST_UNIT + 1)) if is_scaled else 0
        self._sizes_differ = bool(is_scaled and random.integers(2))
        self._shared_size = self._drawn_size() if is_scaled else 1.0
        self.cost_unit = 10.0**self._cost
        #: For a row that joins variables, which may each have their own size.
        self.row_size = 1.0 if self._sizes_differ else self._shared_size

    def size(self) -> float:
        """How many times its plain value a continuous variable is in the model."""
        return self._drawn_size() if self._sizes_differ else self._shared_size

    def big_m(self, size: float, needed: float) -> float:
        """A plain big-M for a variable of this size, which is at least the `needed` one."""
        return max(needed, self._between(0, WIDEST - max(0, log10(size))))

    def idle_bound(self, size: float) -> float:
        """A plain bound that no solution comes near. Half of them are infinite."""
        huge = self._between(LEAST_HUGE, WIDEST - log10(size))
        return huge if self._random.integers(2) else inf

    def penalty(self, size: float, most: float = WIDEST) -> float:
        """A plain price, up to `10**most`, on a variable of this size."""
        return self._between(LEAST_HUGE, min(most, WIDEST - self._cost + log10(size)))

    def trifle(self) -> float:
        """A plain price far below the ordinary ones, on an integer."""
        return 10 ** self._random.uniform(-WIDEST - self._cost, 0)

    def _drawn_size(self) -> float:
        least = max(-WIDEST, self._cost - LARGEST_UNIT)
        most = min(LARGEST_UNIT, self._cost + WIDEST)
        return 10.0 ** int(self._random.integers(least, most + 1))

    def _between(self, least: float, most: float) -> float:
        """A whole number. Half are powers of ten, as people write them."""
        exponent = self._random.uniform(least, most)
        return float(round(10 ** (round(exponent) if self._random.integers(2) else exponent)))
