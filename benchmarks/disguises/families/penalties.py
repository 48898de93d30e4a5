"""Integers that meet demands, beside slacks whose prices dwarf every other cost."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from math import inf

import numpy as np

from ..magnitudes import WIDEST, Magnitudes
from ..mixed import Limit, Mixed, Variable
from .enumerated import Enumerated

OUT_OF_REACH = 0.1  # the share of the demands whose penalty must be paid; most are to go unused


@dataclass
class Demand:
    """`yields @ whole + bought + short - over >= amount`, or `==` if there is an `over`."""

    yields: np.ndarray
    amount: float
    bought: int | None
    short: int
    over: int | None


class Penalties(Enumerated):
    """The slacks are in the outer model or in an inner problem. Half have a curved cost too."""

    def __init__(self, random: np.random.Generator) -> None:
        self.magnitudes = Magnitudes(random)
        self.cost_unit = self.magnitudes.cost_unit
        self.start = [None, 0.0, 1.0][random.integers(3)]
        self.curve = random.choice(["none", "none", "square", "exp"])
        self.block = [None, 0][random.integers(2)]
        self.program = Mixed(block_weights=[] if self.block is None else [1.0])
        self.most_each = int(random.choice([1, 3]))
        self.count = int(random.integers(3, 8 if self.most_each == 1 else 6))
        witness = random.integers(0, self.most_each + 1, self.count)
        witness[:2] = 1
        self.most_in_all = int(witness.sum() + random.integers(3))
        self.has_trifle = bool(random.integers(2))
        self._add_integers(random)
        self.demands = [self._add_demand(random, witness) for _ in range(random.integers(1, 4))]

    def _add_integers(self, random: np.random.Generator) -> None:
        upper: float = self.most_each
        if self.most_each > 1 and random.integers(2):
            upper = self.magnitudes.big_m(1, self.most_in_all)  # only their sum limits them
        for _ in range(self.count):
            variable = Variable(0, upper, float(random.integers(3, 30)), is_whole=True)
            if self.curve == "square":
                variable.square = random.uniform(0.5, 4)
            elif self.curve == "exp":
                variable.growth = random.uniform(0.2, 0.8)
            self.program.add(variable)
        if self.has_trifle:
            self.program.variables[-1].price *= self.magnitudes.trifle()
            self.program.variables[-1].upper = 1
        everything = dict.fromkeys(range(self.count), 1.0)
        self.program.limits.append(Limit(everything, upper=self.most_in_all))

    def _add_demand(self, random: np.random.Generator, witness: np.ndarray) -> Demand:
        yields = random.integers(1, 10, self.count)
        if self.has_trifle:
            yields[-1] = 1  # alone it meets no demand, or the optimum would be lost in rounding
        amount = float(yields @ witness)
        if random.random() < OUT_OF_REACH:
            amount = float(yields.max() * self.most_in_all + 5)
        size = self.magnitudes.size()
        kind = random.choice(["floor", "target", "loose"])
        # A loose floor is never met exactly, so no penalty can turn its rounding into a cost.
        most = 2 * WIDEST if kind == "loose" else WIDEST
        amount -= 0.5 * (kind == "loose")

        def slack() -> int:
            upper, price = self.magnitudes.idle_bound(size), self.magnitudes.penalty(size, most)
            return self.program.add(Variable(0, upper, price, size=size, block=self.block))

        bought = None
        if random.integers(2):
            square = random.uniform(0.5, 4) * (self.curve == "square")
            upper, price = float(random.integers(1, 5)), random.uniform(1, 8)
            bought = self.program.add(
                Variable(0, upper, price, square, size=size, block=self.block)
            )
        demand = Demand(yields, amount, bought, slack(), slack() if kind == "target" else None)
        signs = {demand.bought: 1.0, demand.short: 1.0, demand.over: -1.0}
        weights = dict(enumerate(yields.tolist())) | {j: signs[j] for j in signs if j is not None}
        upper = inf if demand.over is None else amount
        self.program.limits.append(Limit(weights, amount, upper, size=size, block=self.block))
        return demand

    def choices(self) -> Iterable[tuple[int, ...]]:
        uppers = (
            min(each.upper, self.most_in_all) for each in self.program.variables[: self.count]
        )
        everything = itertools.product(*(range(int(upper) + 1) for upper in uppers))
        return (whole for whole in everything if sum(whole) <= self.most_in_all)

    def completed(self, whole: np.ndarray) -> np.ndarray | None:
        """Buying always costs less than falling short."""
        if whole.sum() > self.most_in_all:
            return None
        point = np.zeros(len(self.program.variables))
        point[: self.count] = whole
        for demand in self.demands:
            missing = demand.amount - demand.yields @ whole
            if missing < 0 and demand.over is not None:
                point[demand.over] = -missing
            if missing > 0 and demand.bought is not None:
                point[demand.bought] = min(missing, self.program.variables[demand.bought].upper)
                missing -= point[demand.bought]
            point[demand.short] = max(missing, 0)
        return point
