"""Knapsacks whose weights are so large that one unit is below a solver's usual tolerance."""

from __future__ import annotations

from collections.abc import Iterable
from math import inf

import numpy as np

from ..magnitudes import WIDEST, Magnitudes
from ..mixed import Limit, Mixed, Variable
from .enumerated import Enumerated

LIGHTEST = 5  # the power of ten from which one unit nears a tolerance of 1e-6 of the load


class Knapsack(Enumerated):
    """The load must equal a number, or stay one unit short of the load that would be best.

    Loads are 64-bit integers, so they are exact.
    """

    def __init__(self, random: np.random.Generator) -> None:
        self.cost_unit = Magnitudes(random).cost_unit
        self.start = [None, 0.0, 1.0][random.integers(3)]
        most = int(random.choice([1, 1, 3]))
        count = int(random.integers(5, 13) if most == 1 else random.integers(3, 7))
        self.weights = self._weights(random, count)
        self.packings = np.indices([most + 1] * count).reshape(count, -1).T
        kind = random.choice(["equal", "equal", "beside", "capacity", "cover"])
        prices = random.uniform(1, 30, count) * (1 if kind == "cover" else -1)
        witness = random.integers(0, most + 1, count)
        witness[:2] = 1, 0  # neither empty nor full
        self.lower, self.upper = self._sides(kind, int(self.weights @ witness), prices)
        self.program = Mixed(
            [Variable(0, most, price, is_whole=True) for price in prices.tolist()],
            [Limit(dict(enumerate(self.weights.tolist())), self.lower, self.upper)],
        )

    @staticmethod
    def _weights(random: np.random.Generator, count: int) -> np.ndarray:
        kind = random.choice(["alike", "nearly equal", "mixed"])
        if kind == "mixed":
            return (10 ** random.uniform(LIGHTEST, WIDEST, count)).astype(np.int64)
        least = int(10 ** random.uniform(LIGHTEST, WIDEST - np.log10(2)))
        return least + random.integers(0, least if kind == "alike" else 40, count, dtype=np.int64)

    def _sides(self, kind: str, load: int, prices: np.ndarray) -> tuple[float, float]:
        if kind == "equal":
            return load, load
        if kind == "beside":  # seldom feasible
            return load + 1, load + 1
        loads = self.packings @ self.weights
        allowed = loads <= load if kind == "capacity" else loads >= load
        tempting = int(loads[allowed][(self.packings[allowed] @ prices).argmin()])
        return (-inf, tempting - 1) if kind == "capacity" else (tempting + 1, inf)

    def _fits(self, packings: np.ndarray) -> np.ndarray:
        loads = packings.astype(np.int64) @ self.weights
        return (self.lower <= loads) & (loads <= self.upper)

    def choices(self) -> Iterable[tuple[int, ...]]:
        return map(tuple, self.packings[self._fits(self.packings)])

    def completed(self, whole: np.ndarray) -> np.ndarray | None:
        return whole if self._fits(whole) else None
