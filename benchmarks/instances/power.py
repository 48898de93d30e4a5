"""Power planning with the first stage in both the cost and the right-hand side of the recourse.

Capacities x in [8, 15]^5 and weights w in the simplex minimise a'x + e'w plus the mean over the
scenarios of

    min (p'w) sum_ij (q_i - pi_j) y_ij
    subject to  sum_j y_ij <= x_i,  sum_i y_ij = d_j,  0 <= y <= 5.

The model is Li and Cui's (SIAM Journal on Optimization 34(1)); the data are drawn here.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from scipy import sparse
from scipy.optimize import linprog

import pyomo_adc as adc

from .inverse import dot

PLANTS = 5
CITIES = 8
MIXTURES = 5
CAPACITY = (8.0, 15.0)
FLOW = (0.0, 5.0)

SUPPLY = np.kron(np.eye(PLANTS), np.ones(CITIES))
"""Sums y, flattened by rows, over the cities of each plant."""

DELIVERY = np.tile(np.eye(CITIES), PLANTS)
"""Sums y, flattened by rows, over the plants of each city."""


@dataclass(frozen=True)
class Power:
    """An instance. ``q``, ``pi``, ``d`` and ``p`` have one row per scenario."""

    a: np.ndarray
    e: np.ndarray
    q: np.ndarray
    pi: np.ndarray
    d: np.ndarray
    p: np.ndarray

    @property
    def scenarios(self) -> int:
        return len(self.d)

    @property
    def margins(self) -> np.ndarray:
        """q_i - pi_j, with one row per scenario, flattened as y is."""
        return (self.q[:, :, None] - self.pi[:, None, :]).reshape(self.scenarios, -1)

    def objective(self, x, w) -> float:
        """The true objective. The factor p'w is positive, so it leaves the best flows alone."""
        x = np.asarray(x)
        w = np.asarray(w)
        return float(self.a @ x + self.e @ w + np.mean((self.p @ w) * self._transport_costs(x)))

    def _transport_costs(self, x, batch=100) -> np.ndarray:
        margins = self.margins
        costs = []
        for first in range(0, self.scenarios, batch):
            margin = margins[first : first + batch]
            demand = self.d[first : first + batch]
            each = sparse.identity(len(demand))
            flows = linprog(
                margin.ravel(),
                sparse.kron(each, SUPPLY),
                np.tile(x, len(demand)),
                sparse.kron(each, DELIVERY),
                demand.ravel(),
                bounds=FLOW,
            ).x
            costs.append((margin * flows.reshape(margin.shape)).sum(axis=1))
        return np.concatenate(costs)

    def first_stage(self) -> pyo.ConcreteModel:
        """The model without its recourse and objective."""
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(PLANTS), bounds=CAPACITY, initialize=CAPACITY[1])
        m.w = pyo.Var(range(MIXTURES), bounds=(0, 1), initialize=1 / MIXTURES)
        m.simplex = pyo.Constraint(expr=sum(m.w.values()) == 1)
        return m

    def first_stage_cost(self, m):
        return dot(self.a, m.x) + dot(self.e, m.w)

    def declare_flows(self, b, s, m):
        """Write scenario s's variables and rows on block b, and return the flows' total margin."""
        plants = range(PLANTS)
        cities = range(CITIES)
        q = self.q[s].tolist()
        pi = self.pi[s].tolist()
        d = self.d[s].tolist()
        b.y = pyo.Var(plants, cities, bounds=FLOW)
        b.supply = pyo.Constraint(plants, rule=lambda b, i: sum(b.y[i, :]) <= m.x[i])
        b.demand = pyo.Constraint(cities, rule=lambda b, j: sum(b.y[:, j]) == d[j])
        return sum((q[i] - pi[j]) * y for (i, j), y in b.y.items())

    def model(self) -> pyo.ConcreteModel:
        """The model with one ``OptimalValue`` block per scenario."""
        m = self.first_stage()

        @m.OptimalValue(range(self.scenarios))
        def recourse(b, s):
            b.cost = pyo.Objective(expr=dot(self.p[s], m.w) * self.declare_flows(b, s, m))

        mean = sum(term.expr for term in m.recourse.values()) / self.scenarios
        m.cost = pyo.Objective(expr=self.first_stage_cost(m) + mean)
        return m

    def stacked_model(self, level: float | None = None) -> pyo.ConcreteModel:
        """The same model from arrays. With a level, the recourse cost's VaR replaces its mean."""
        m = self.first_stage()
        count = self.scenarios
        outer_cost = np.zeros((count, PLANTS * CITIES, PLANTS + MIXTURES))
        outer_cost[:, :, PLANTS:] = self.margins[:, :, None] * self.p[:, None, :]
        problems = adc.Stacked(
            [*m.x.values(), *m.w.values()],
            np.zeros(PLANTS * CITIES),
            outer_cost=outer_cost,
            matrix=np.vstack([SUPPLY, DELIVERY]),
            outer_matrix=-np.diag(np.arange(PLANTS + CITIES) < PLANTS)[
                :, : PLANTS + MIXTURES
            ].astype(float),
            row_lower=np.hstack([np.full((count, PLANTS), -np.inf), self.d]),
            row_upper=np.hstack([np.zeros((count, PLANTS)), self.d]),
            lower=FLOW[0],
            upper=FLOW[1],
        )
        m.recourse = adc.OptimalValue(stacked=problems)
        measure = m.recourse
        if level is not None:
            measure = m.risk = adc.ValueAtRisk(loss=m.recourse, level=level)
        m.cost = pyo.Objective(expr=self.first_stage_cost(m) + measure.expr)
        return m


def decision(model: pyo.ConcreteModel) -> tuple[np.ndarray, np.ndarray]:
    """The values of x and w."""
    return tuple(np.array([v.value for v in var.values()]) for var in (model.x, model.w))


def generate(scenarios: int, seed: int = 0) -> Power:
    random = np.random.default_rng(seed)
    a = random.uniform(0, 0.5, PLANTS)
    e = random.uniform(0, 1, MIXTURES)
    q = random.uniform(2, 4, (scenarios, PLANTS))
    pi = random.uniform(3, 5, (scenarios, CITIES))
    d = random.uniform(2, 5, (scenarios, CITIES))
    p = random.uniform(0, 1, (scenarios, MIXTURES))
    return Power(a, e, q, pi, d, p / p.sum(axis=1, keepdims=True))
