"""Suppliers that ship only if a fee is paid, by the row `shipped <= M * open`."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

import pyomo_adc as adc

from ..arrays import block_arrays
from ..magnitudes import Magnitudes
from ..mixed import Limit, Mixed, Variable
from ..writer import Writer
from .enumerated import Enumerated, write_block

MOST_DEMAND = 30
GRAIN = 1 / 8  # demands are multiples of it, so the best reserve is one too


class Suppliers(Enumerated):
    """All in the outer model. Open suppliers serve in the order of their prices.

    A reserve may be bought before the demand is known, and a shortage may be allowed at a price.
    """

    is_inner = False

    def __init__(self, random: np.random.Generator) -> None:
        magnitudes = Magnitudes(random)
        self.cost_unit = magnitudes.cost_unit
        self.row_size = magnitudes.row_size
        self.start = [None, 0.0, 1.0][random.integers(3)]
        self.count = self._suppliers(random)
        self.fees = random.integers(3, 40, self.count).astype(float)
        self.sources = [self._source(random, magnitudes, price) for price in self._prices(random)]
        self.big_ms = [magnitudes.big_m(source.size, MOST_DEMAND) for source in self.sources]
        size = magnitudes.size()
        shortage = random.choice(["dear", "penalty", "forbidden"])
        if shortage != "forbidden":
            price = magnitudes.penalty(size) if shortage == "penalty" else random.uniform(15, 40)
            self.sources.append(Variable(0, magnitudes.idle_bound(size), price, size=size))
        most_reserve = float(random.choice([0, 6]))
        self.reserve = Variable(0, most_reserve, random.uniform(3, 12), size=magnitudes.size())
        steps = random.integers(5 / GRAIN, MOST_DEMAND / GRAIN, self._scenarios(random))
        self.demands = GRAIN * steps
        self.weights = random.dirichlet(np.full(len(self.demands), 3.0))
        self.program = self._written_form()

    def _written_form(self) -> Mixed:
        return self.extensive_form(self.demands.tolist(), self.weights.tolist())

    def _suppliers(self, random: np.random.Generator) -> int:
        return int(random.integers(3, 7))

    def _scenarios(self, random: np.random.Generator) -> int:
        return 1

    def _prices(self, random: np.random.Generator) -> list[float]:
        return np.sort(random.uniform(1, 10, self.count)).tolist()

    @staticmethod
    def _source(random: np.random.Generator, magnitudes: Magnitudes, price: float) -> Variable:
        size = magnitudes.size()
        upper = float(random.integers(3, 16)) if random.integers(2) else magnitudes.idle_bound(size)
        return Variable(0, upper, price, size=size)

    def extensive_form(self, demands: Sequence[float], weights: Sequence[float]) -> Mixed:
        """The variables are the suppliers' switches, the reserve, and each scenario's sources."""
        program = Mixed(block_weights=list(weights) if self.is_inner else [])
        for fee in self.fees.tolist():
            program.add(Variable(0, 1, fee, is_whole=True))
        reserve = program.add(self.reserve)
        for scenario, demand in enumerate(demands):
            block = scenario if self.is_inner else None
            shipped = [program.add(replace(source, block=block)) for source in self.sources]
            served = dict.fromkeys([reserve, *shipped], 1.0)
            program.limits.append(Limit(served, demand, size=self.row_size, block=block))
            for j, big_m in enumerate(self.big_ms):
                switch = {shipped[j]: 1.0, j: -big_m}
                size = self.sources[j].size
                program.limits.append(Limit(switch, upper=0, size=size, block=block))
        return program

    def _capacities(self, whole: np.ndarray) -> np.ndarray:
        capacities = np.minimum([source.upper for source in self.sources], MOST_DEMAND)
        capacities[: self.count] *= whole
        return capacities

    def _shipments(self, whole: np.ndarray, reserve: float) -> np.ndarray:
        """By scenario and source. They fall short only where the capacities do."""
        capacities = self._capacities(whole)
        cheaper = np.cumsum(capacities) - capacities
        return np.clip((self.demands - reserve)[:, None] - cheaper, 0, capacities)

    def _least_reserve(self, whole: np.ndarray) -> float:
        return max(0.0, float(self.demands.max() - self._capacities(whole).sum()))

    def _running_cost(self, whole: np.ndarray, reserve: float) -> float:
        prices = [source.price for source in self.sources]
        shipping = self.weights @ self._shipments(whole, reserve) @ prices
        return float(self.reserve.price * reserve + shipping)

    def _best_reserve(self, whole: np.ndarray) -> float | None:
        """The cost is convex in the reserve, so it is least where it first stops falling."""
        reserves = np.arange(self._least_reserve(whole), self.reserve.upper + GRAIN / 2, GRAIN)
        if not len(reserves):
            return None

        def stops(reserve: float) -> bool:
            return self._running_cost(whole, reserve + GRAIN) >= self._running_cost(whole, reserve)

        return float(reserves[bisect_left(reserves[:-1], True, key=stops)])

    def completed(self, whole: np.ndarray) -> np.ndarray | None:
        reserve = self._best_reserve(whole)
        if reserve is None:
            return None
        return np.concatenate([whole, [reserve], self._shipments(whole, reserve).ravel()])


class InnerSuppliers(Suppliers):
    """The shipments and their big-Ms are in an inner problem for each of a few scenarios."""

    is_inner = True

    def _scenarios(self, random: np.random.Generator) -> int:
        return int(random.choice([1, 1, 3, 6]))


class StackedSuppliers(InnerSuppliers):
    """The scenarios as `Stacked` arrays. The point holds the outer variables alone."""

    #: Scenarios become cuts from 30,000 nonzeros. Rows that the demand implies get there
    #: with few scenarios, which keeps a run short.
    many = 200
    implied_rows = 24

    def __init__(self, random: np.random.Generator) -> None:
        super().__init__(random)
        self.qualities = random.uniform(1.1, 2, (self.implied_rows, 1 + len(self.sources)))

    def _written_form(self) -> Mixed:
        return self.extensive_form([], [])

    def _suppliers(self, random: np.random.Generator) -> int:
        return 6

    def _scenarios(self, random: np.random.Generator) -> int:
        return int(random.choice([self.many // 10, self.many, self.many]))

    def completed(self, whole: np.ndarray) -> np.ndarray | None:
        reserve = self._best_reserve(whole)
        return None if reserve is None else np.append(whole, reserve)

    def objective(self, point: np.ndarray) -> float:
        return float(self.fees @ point[:-1]) + self._running_cost(point[:-1], point[-1])

    def violation(self, point: np.ndarray) -> float:
        return max(self.program.violation(point), self._least_reserve(point[:-1]) - point[-1])

    def write(self, writer: Writer) -> tuple[Any, list[Any]]:
        cost, point = super().write(writer)
        outer = list(writer.block.component_data_objects(pyo.Var))
        seed = int(writer.random.integers(2**32))
        arrays, at_one = (self._arrays(writer, seed, point, outer, demand) for demand in (0, 1))
        for name in ("row_lower", "row_upper"):
            # Only the sides depend on the demand, and they are linear in it.
            slopes = np.nan_to_num(at_one[name]) - np.nan_to_num(arrays[name])
            arrays[name] = arrays[name] + np.outer(self.demands, slopes)
        del arrays["constant"]  # zero, since no origin is moved
        stacked = adc.Stacked(outer, weights=self.weights, **arrays)
        writer.block.inner = adc.OptimalValue(stacked=stacked)
        return cost + writer.block.inner.expr / self.cost_unit, point

    def _arrays(
        self, writer: Writer, seed: int, point: list[Any], outer: list[Any], demand: float
    ) -> dict[str, np.ndarray]:
        inner = writer.inner(pyo.ConcreteModel(), seed)
        program = self.extensive_form([demand], [1])
        served = program.limits[0]
        for qualities in self.qualities.tolist():
            weights = dict(zip(served.weights, qualities, strict=True))
            program.limits.append(replace(served, weights=weights))
        cost = write_block(inner, program, 0, dict(enumerate(point)))
        inner.minimize_inner(self.cost_unit * cost)
        return block_arrays(inner.block, outer)
