"""Tolls on a grid, and the capacities of links under random demands."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

import pyomo_adc as adc

HIGHEST_TOLL = 30.0


def grid(height: int, width: int) -> np.ndarray:
    """Each arc's tail and head."""
    moves = (0, 1), (1, 0), (0, -1), (-1, 0)
    return np.array(
        [
            (i * width + j, (i + down) * width + j + right)
            for i in range(height)
            for j in range(width)
            for down, right in moves
            if 0 <= i + down < height and 0 <= j + right < width
        ]
    )


def incidence(arcs: np.ndarray) -> sparse.csr_array:
    """By node and arc: 1 where it leaves, and -1 where it arrives."""
    places = np.tile(np.arange(len(arcs)), 2)
    return sparse.csr_array((np.repeat([1.0, -1.0], len(arcs)), (arcs.T.ravel(), places)))


def add_path(block, arcs: np.ndarray, ends, lengths) -> None:
    """The shortest path between the ends, as an LP."""
    block.flow = pyo.Var(range(len(arcs)), within=pyo.NonNegativeReals)
    matrix = incidence(arcs)

    @block.Constraint(range(matrix.shape[0]))
    def balance(b, node):
        at = slice(*matrix.indptr[node : node + 2])
        pairs = zip(matrix.data[at].tolist(), matrix.indices[at].tolist(), strict=True)
        return sum(sign * b.flow[a] for sign, a in pairs) == (node == ends[0]) - (node == ends[1])

    block.length = pyo.Objective(expr=sum(cost * block.flow[a] for a, cost in enumerate(lengths)))


@dataclass
class Tolls:
    arcs: np.ndarray
    costs: np.ndarray
    tolled: list[int]
    trips: list[list[int]]
    volumes: list[int]

    def model(self):
        m = pyo.ConcreteModel()
        m.toll = pyo.Var(self.tolled, bounds=(0, HIGHEST_TOLL))
        paid = [c + m.toll[a] if a in m.toll else c for a, c in enumerate(self.costs.tolist())]
        m.trip = adc.OptimalValue(
            range(len(self.trips)),
            rule=lambda b, k: add_path(b, self.arcs, self.trips[k], paid),
            expose=True,
        )
        takings = (self.volumes[k] * m.toll[a] * m.trip[k].flow[a] for k in m.trip for a in m.toll)
        m.revenue = pyo.Objective(expr=sum(takings), sense=pyo.maximize)
        return m


def tolls(height: int, width: int, trips: int, seed: int) -> Tolls:
    random = np.random.default_rng(seed)
    arcs = grid(height, width)
    costs = random.integers(2, 20, len(arcs)).astype(float)
    tolled = random.choice(len(arcs), len(arcs) // 4, replace=False)
    costs[tolled] /= 2
    ends = [random.choice(height * width, 2, replace=False).tolist() for _ in range(trips)]
    return Tolls(arcs, costs, tolled.tolist(), ends, random.integers(10, 100, trips).tolist())


@dataclass
class Capacities:
    """A scenario has a flow on each path and a shortfall of each demand."""

    matrix: sparse.csr_array  # by link and then by demand
    demands: np.ndarray

    @property
    def links(self) -> int:
        return self.matrix.shape[0] - self.demands.shape[1]

    @property
    def budget(self) -> float:
        return 3 * float(self.demands.sum(axis=1).mean())

    @property
    def cost(self) -> np.ndarray:
        count = self.demands.shape[1]
        return np.r_[np.zeros(self.matrix.shape[1] - count), np.ones(count)]

    def sides(self) -> tuple[np.ndarray, np.ndarray]:
        nothing = np.zeros((len(self.demands), self.links))
        return np.hstack([nothing - np.inf, self.demands]), np.hstack([nothing, self.demands])

    @property
    def outer_matrix(self) -> sparse.csr_array:
        return -sparse.csr_array(sparse.eye(self.matrix.shape[0], self.links))

    def model(self):
        m = pyo.ConcreteModel()
        m.capacity = pyo.Var(range(self.links), within=pyo.NonNegativeReals)
        m.budget = pyo.Constraint(expr=sum(m.capacity.values()) <= self.budget)
        low, high = self.sides()
        arrays = {"matrix": self.matrix, "outer_matrix": self.outer_matrix, "lower": 0}
        routing = adc.Stacked(m.capacity, self.cost, row_lower=low, row_upper=high, **arrays)
        m.unserved = adc.OptimalValue(stacked=routing)
        m.cost = pyo.Objective(expr=m.unserved.expr)
        return m


def capacities(scenarios: int, seed: int = 0, size: int = 40) -> Capacities:
    """`size` links and demands, with five paths for each demand."""
    random = np.random.default_rng(seed)
    paths = 5 * size
    uses = random.random((size, paths)) < 0.05
    uses[random.integers(size, size=paths), np.arange(paths)] = 1
    demands = random.lognormal(0, 1, size) * random.lognormal(0, 1, (scenarios, size))
    served = np.hstack([np.kron(np.eye(size), np.ones(5)), np.eye(size)])
    loads = np.hstack([uses, np.zeros((size, size))])
    return Capacities(sparse.csr_array(np.vstack([loads, served])), demands)
