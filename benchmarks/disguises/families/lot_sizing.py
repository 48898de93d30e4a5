"""Lot sizing: a period makes a product only after a setup, by the row `made <= M * setup`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..magnitudes import Magnitudes
from ..mixed import Limit, Mixed, Variable
from .enumerated import Enumerated

SETUPS = 8  # in all, so there are 256 choices


@dataclass
class Product:
    """The demand of each period, and the positions of its variables."""

    demands: np.ndarray
    setups: list[int]
    made: list[int]
    kept: list[int]


class LotSizing(Enumerated):
    """One product, or two in units of their own that share a limit on setups."""

    def __init__(self, random: np.random.Generator) -> None:
        magnitudes = Magnitudes(random)
        self.cost_unit = magnitudes.cost_unit
        self.start = [None, 0.0, 1.0][random.integers(3)]
        self.program = Mixed()
        for fee in random.uniform(10, 90, SETUPS).tolist():
            self.program.add(Variable(0, 1, fee, is_whole=True))
        self.most_setups = int(random.integers(3, SETUPS + 1))
        everything = dict.fromkeys(range(SETUPS), 1.0)
        self.program.limits.append(Limit(everything, upper=self.most_setups))
        groups = np.split(np.arange(SETUPS), random.integers(1, 3))
        self.products = [self._add_product(random, magnitudes, each.tolist()) for each in groups]

    def _add_product(
        self, random: np.random.Generator, magnitudes: Magnitudes, setups: list[int]
    ) -> Product:
        size = magnitudes.size()

        def amounts(least: float, most: float) -> list[int]:
            prices = random.uniform(least, most, len(setups)).tolist()
            variables = (Variable(0, magnitudes.idle_bound(size), p, size=size) for p in prices)
            return list(map(self.program.add, variables))

        demands = random.integers(0, 13, len(setups)).astype(float)
        product = Product(demands, setups, made=amounts(1, 5), kept=amounts(0.3, 3))
        for period, demand in enumerate(demands.tolist()):
            balance = {product.made[period]: 1.0, product.kept[period]: -1.0}
            if period:
                balance[product.kept[period - 1]] = 1.0
            big_m = magnitudes.big_m(size, float(demands.sum()))
            switch = {product.made[period]: 1.0, setups[period]: -big_m}
            self.program.limits.append(Limit(balance, demand, demand, size=size))
            self.program.limits.append(Limit(switch, upper=0, size=size))
        return product

    def completed(self, whole: np.ndarray) -> np.ndarray | None:
        """Each demand is made in the open period from which it costs least, storage included."""
        if whole.sum() > self.most_setups:
            return None
        prices = np.array([variable.price for variable in self.program.variables])
        point = np.zeros(len(prices))
        point[:SETUPS] = whole
        for product in self.products:
            storage = prices[product.kept]
            net_prices = prices[product.made] - (np.cumsum(storage) - storage)
            for period in np.flatnonzero(product.demands):
                opened = np.flatnonzero(whole[product.setups[: period + 1]])
                if not len(opened):
                    return None
                source = opened[net_prices[opened].argmin()]
                point[product.made[source]] += product.demands[period]
                point[product.kept[source:period]] += product.demands[period]
        return point
