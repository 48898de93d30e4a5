"""Bidding, tuning a support vector machine, and random linear bilevel programs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

import pyomo_adc as adc

OWN_SIZE = 200.0
OWN_COST = 20.0
HIGHEST_BID = 100.0


def dot(numbers, variables):
    return sum(a * v for a, v in zip(numbers.tolist(), variables.values(), strict=True) if a)


@dataclass
class Bidding:
    costs: np.ndarray  # of the rivals
    sizes: np.ndarray
    loads: np.ndarray

    def model(self):
        m = pyo.ConcreteModel()
        m.bid = pyo.Var(bounds=(0, HIGHEST_BID))

        @m.OptimalValue(range(len(self.loads)), expose=True)
        def market(b, hour):
            b.own = pyo.Var(bounds=(0, OWN_SIZE))
            b.rival = pyo.Var(range(len(self.costs)), bounds=lambda b, j: (0, self.sizes[j]))
            b.balance = pyo.Constraint(expr=b.own + sum(b.rival.values()) == self.loads[hour])
            b.cost = pyo.Objective(expr=m.bid * b.own + dot(self.costs, b.rival))

        margins = ((adc.dual(b.balance) - OWN_COST) * b.own for b in m.market.values())
        m.profit = pyo.Objective(expr=sum(margins), sense=pyo.maximize)
        return m

    def profit(self, bid: float) -> float:
        """By the merit order, in which the producer goes first among equals."""
        prices = np.append(bid, self.costs)
        order = np.argsort(prices, kind="stable")
        sizes = np.append(OWN_SIZE, self.sizes)[order]
        total = 0.0
        for load in self.loads:
            sold = np.clip(load - (np.cumsum(sizes) - sizes), 0, sizes)
            total += (prices[order][sold > 0].max() - OWN_COST) * sold[order == 0][0]
        return total

    def best(self) -> float:
        return max(map(self.profit, [*self.costs, HIGHEST_BID]))


def bidding(seed: int) -> Bidding:
    random = np.random.default_rng(seed)
    rivals = random.integers(5, 21)
    costs = random.uniform(15, 90, rivals)
    sizes = random.uniform(40, 120, rivals)
    return Bidding(costs, sizes, random.uniform(0.3, 0.95, 4) * sizes.sum())


@dataclass
class Tuning:
    """Each set is a pair of points and their labels."""

    training: tuple[np.ndarray, np.ndarray]
    validation: tuple[np.ndarray, np.ndarray]

    def model(self):
        m = pyo.ConcreteModel()
        m.C = pyo.Var(bounds=(0.01, 10))
        m.fit = b = adc.OptimalValue(expose=True)
        b.w = pyo.Var(range(self.training[0].shape[1]))
        b.intercept = pyo.Var()

        def hinge(points, labels):
            pairs = zip(points, labels.tolist(), strict=True)
            return sum(adc.maximum(0, 1 - y * (dot(x, b.w) + b.intercept)) for x, y in pairs)

        squares = sum(w**2 for w in b.w.values())
        b.cost = pyo.Objective(expr=squares / 2 + m.C * hinge(*self.training))
        m.loss = pyo.Objective(expr=hinge(*self.validation))
        return m


def tuning(seed: int, count: int = 20, features: int = 3) -> Tuning:
    random = np.random.default_rng(seed)
    truth = random.standard_normal(features)
    points = random.standard_normal((2, count, features))
    labels = np.sign(points @ truth + random.standard_normal((2, count)))
    labels[0, :2] = 1, -1
    return Tuning(*zip(points, labels, strict=True))


@dataclass
class Linear:
    """The follower minimises `cost'y` subject to `Ax + By <= b`. All variables lie in [0, 10]."""

    A: np.ndarray
    B: np.ndarray
    b: np.ndarray
    cost: np.ndarray
    leader: np.ndarray  # its cost of x and then y

    def model(self):
        m = pyo.ConcreteModel()
        count = self.A.shape[1]
        m.x = pyo.Var(range(count), bounds=(0, 10))
        m.follower = f = adc.OptimalValue(expose=True)
        f.y = pyo.Var(range(len(self.cost)), bounds=(0, 10))
        f.limit = pyo.Constraint(
            range(len(self.b)),
            rule=lambda f, i: dot(self.A[i], m.x) + dot(self.B[i], f.y) <= self.b[i],
        )
        f.cost = pyo.Objective(expr=dot(self.cost, f.y))
        m.cost = pyo.Objective(expr=dot(self.leader[:count], m.x) + dot(self.leader[count:], f.y))
        return m


def linear(size: int, seed: int) -> Linear:
    """`size` follower variables, with half as many constraints and a fifth as many leader's."""
    random = np.random.default_rng(seed)
    rows = max(size // 2, 2)
    leaders = max(size // 5, 2)
    shape = rows, leaders + size
    both = random.integers(-5, 16, shape) * (random.random(shape) < 8 / shape[1]) * 1.0
    both[np.arange(rows), leaders + random.integers(size, size=rows)] = 5
    b = np.abs(both).sum(axis=1) * random.uniform(1, 3, rows)
    costs = -random.uniform(1, 10, size), random.uniform(-10, 10, shape[1])
    return Linear(both[:, :leaders], both[:, leaders:], b, *costs)


def risk_limit(largest: float = 20.0) -> pyo.ConcreteModel:
    """The leader limits a follower's risk, to sell it the worse asset. Limits over 1 are slack."""
    m = pyo.ConcreteModel()
    m.limit = pyo.Var(bounds=(0, largest), initialize=largest / 2)
    m.buyer = buyer = adc.OptimalValue(expose=True)
    buyer.held = held = pyo.Var(range(2), bounds=(0, None))
    buyer.budget = pyo.Constraint(expr=held[0] + held[1] <= 1)
    buyer.risk = pyo.Constraint(expr=adc.norm(held) <= m.limit)
    buyer.gain = pyo.Objective(expr=held[0] + 2 * held[1], sense=pyo.maximize)
    m.cost = pyo.Objective(expr=-held[0])
    return m
