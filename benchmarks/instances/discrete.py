"""A portfolio of few names, interdiction on a grid, and facility location."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

import pyomo_adc as adc

from .networks import add_path, grid
from .portfolio import portfolio

BUY_IN = 0.05
ATTACKS = 4
#: By the days and the most names: the best known 95% VaR.
BEST_OF_FEW = {(250, 4): 0.012814, (1000, 5): 0.013731}


def few_names(returns, most: int, level: float = 0.95):
    m = portfolio(returns, None, level)
    m.held = pyo.Var(m.w.index_set(), within=pyo.Binary)
    m.names = pyo.Constraint(expr=sum(m.held.values()) <= most)
    m.at_most = pyo.Constraint(m.w.index_set(), rule=lambda m, j: m.w[j] <= m.held[j])
    m.at_least = pyo.Constraint(m.w.index_set(), rule=lambda m, j: m.w[j] >= BUY_IN * m.held[j])
    return m


@dataclass
class Interdiction:
    """Between opposite corners. For a maximum flow the lengths are capacities."""

    arcs: np.ndarray
    lengths: np.ndarray
    delays: np.ndarray

    @property
    def ends(self) -> tuple[int, int]:
        return 0, int(self.arcs.max())

    def _attacker(self, most: int):
        m = pyo.ConcreteModel()
        m.hit = pyo.Var(range(len(self.arcs)), within=pyo.Binary)
        m.budget = pyo.Constraint(expr=sum(m.hit.values()) <= most)
        return m

    def shortest_path(self):
        m = self._attacker(ATTACKS)
        pairs = zip(self.lengths.tolist(), self.delays.tolist(), m.hit.values(), strict=True)
        lengths = [length + delay * hit for length, delay, hit in pairs]
        m.path = adc.OptimalValue(rule=lambda b: add_path(b, self.arcs, self.ends, lengths))
        m.damage = pyo.Objective(expr=m.path.expr, sense=pyo.maximize)
        return m

    def sides(self) -> tuple[np.ndarray, np.ndarray]:
        """By node: whether it is in the first column, which are sources, and in the last."""
        width = int(self.arcs[1, 1])
        columns = np.arange(self.ends[1] + 1) % width
        return columns == 0, columns == width - 1

    def maximum_flow(self):
        """From the first column to the last. An arc that is hit carries nothing."""
        m = self._attacker(ATTACKS)
        m.network = b = adc.OptimalValue()
        b.flow = pyo.Var(range(len(self.arcs)), within=pyo.NonNegativeReals)
        b.capacity = pyo.Constraint(
            b.flow.index_set(), rule=lambda b, a: b.flow[a] <= self.lengths[a] * (1 - m.hit[a])
        )
        sources, sinks = self.sides()
        arriving = [0] * len(sources)
        for flow, (tail, head) in zip(b.flow.values(), self.arcs.tolist(), strict=True):
            arriving[tail] -= flow
            arriving[head] += flow
        inside = np.flatnonzero(~sources & ~sinks).tolist()
        b.balance = pyo.Constraint(inside, rule=lambda b, node: arriving[node] == 0)
        b.total = pyo.Objective(expr=sum(arriving[n] for n in np.flatnonzero(sinks)), sense=-1)
        m.left = pyo.Objective(expr=b.expr)
        return m


def interdiction(height: int, width: int, seed: int) -> Interdiction:
    random = np.random.default_rng(seed)
    arcs = grid(height, width)
    return Interdiction(arcs, random.integers(1, 10, len(arcs)), random.integers(5, 20, len(arcs)))


@dataclass
class Facilities:
    """A scenario has a shipment from each site to each customer, and a shortfall of each."""

    opening: np.ndarray
    sizes: np.ndarray
    cost: np.ndarray
    demands: np.ndarray

    @property
    def matrix(self) -> sparse.csr_array:
        sites = len(self.sizes)
        customers = self.demands.shape[1]
        shipped = np.kron(np.eye(sites, sites + 1), np.ones(customers))
        return sparse.csr_array(np.vstack([shipped, np.tile(np.eye(customers), sites + 1)]))

    @property
    def outer_matrix(self) -> sparse.csr_array:
        return sparse.csr_array(-np.eye(self.matrix.shape[0], len(self.sizes)) * self.sizes)

    def sides(self) -> tuple[np.ndarray, np.ndarray]:
        nothing = np.zeros((len(self.demands), len(self.sizes)))
        return np.hstack([nothing - np.inf, self.demands]), np.hstack([nothing, self.demands])

    def model(self):
        m = pyo.ConcreteModel()
        m.open = pyo.Var(range(len(self.sizes)), within=pyo.Binary)
        low, high = self.sides()
        arrays = {"matrix": self.matrix, "outer_matrix": self.outer_matrix, "lower": 0}
        shipping = adc.Stacked(m.open, self.cost, row_lower=low, row_upper=high, **arrays)
        m.shipping = adc.OptimalValue(stacked=shipping)
        opening = sum(cost * m.open[i] for i, cost in enumerate(self.opening.tolist()))
        m.cost = pyo.Objective(expr=opening + m.shipping.expr)
        return m


def facilities(scenarios: int, seed: int = 0, sites: int = 10, customers: int = 15) -> Facilities:
    random = np.random.default_rng(seed)
    places = random.random((sites, 1, 2)), random.random((customers, 2))
    cost = np.append(10 * np.linalg.norm(places[0] - places[1], axis=2), np.full(customers, 30.0))
    demands = random.uniform(5, 35, customers) * random.lognormal(0, 0.4, (scenarios, customers))
    return Facilities(
        random.uniform(100, 250, sites), random.uniform(60, 160, sites), cost, demands
    )


def assignment(size: int, seed: int):
    """Place machines so that the traffic between them travels least: a quadratic assignment."""
    random = np.random.default_rng(seed)
    traffic = np.triu(random.integers(0, 9, (size, size)), 1)
    places = random.uniform(0, 10, (size, 2))
    distances = np.abs(places[:, None] - places).sum(axis=2).round()
    m = pyo.ConcreteModel()
    m.at = pyo.Var(range(size), range(size), within=pyo.Binary)
    m.placed = pyo.Constraint(range(size), rule=lambda _, i: sum(m.at[i, :]) == 1)
    m.taken = pyo.Constraint(range(size), rule=lambda _, k: sum(m.at[:, k]) == 1)
    m.cost = pyo.Objective(
        expr=sum(
            traffic[i, j] * distances[k, n] * m.at[i, k] * m.at[j, n]
            for i, j in np.argwhere(traffic).tolist()
            for k, n in np.argwhere(distances).tolist()
        )
    )
    return m


def sequence(length: int):
    """A sequence of signs with small correlations at the first five lags: a quartic in binaries."""
    m = pyo.ConcreteModel()
    m.bit = pyo.Var(range(length), within=pyo.Binary)
    signs = [2 * bit - 1 for bit in m.bit.values()]
    lags = [sum(a * b for a, b in zip(signs, signs[lag:], strict=False)) for lag in range(1, 6)]
    m.cost = pyo.Objective(expr=sum((lag + 1) * each**2 for lag, each in enumerate(lags)))
    return m
