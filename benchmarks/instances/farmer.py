"""Birge and Louveaux's farmer with random yields, and its extensive forms in SciPy."""

import numpy as np
import pyomo.environ as pyo
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

import pyomo_adc as adc

PLANTING = np.array([150.0, 230, 260])
NEED = np.array([200.0, 240, 0])
LAND = 500
#: Buy wheat and corn; sell wheat, corn and beets; sell beets within the quota.
PRICES = np.array([238.0, 210, -170, -150, -10, -36])
TRADES = np.array([[1.0, 0, -1, 0, 0, 0], [0, 1, 0, -1, 0, 0], [0, 0, 0, 0, -1, -1]])
MOST = np.array([*[np.inf] * 5, 6000])
BIG = 3e5  # no two scenarios' costs differ by more


def yields(count, seed=0):
    return np.random.default_rng(seed).uniform(0.6, 1.4, (count, 3)) * [2.5, 3, 20]


def model(harvests, kind, level, stacked=False, weights=None):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, LAND))
    m.land = pyo.Constraint(expr=sum(m.x.values()) <= LAND)

    def trade(b, s):
        b.y = pyo.Var(range(6), bounds=lambda b, j: (0, MOST[j]))
        b.balance = pyo.ConstraintList()
        for crop in range(3):
            traded = sum(a * b.y[j] for j, a in enumerate(TRADES[crop]) if a)
            b.balance.add(harvests[s, crop] * m.x[crop] + traded >= NEED[crop])
        b.cost = pyo.Objective(expr=sum(PRICES[j] * b.y[j] for j in b.y))

    if stacked:
        grown = harvests[:, :, None] * np.eye(3)
        arrays = {"matrix": TRADES, "outer_matrix": grown, "row_lower": NEED, "upper": MOST}
        problems = adc.Stacked(m.x, PRICES, lower=0, weights=weights, **arrays)
        m.trade = adc.OptimalValue(stacked=problems)
        m.risk = kind(loss=m.trade, level=level)
    else:
        m.trade = adc.OptimalValue(range(len(harvests)), rule=trade)
        m.risk = kind(loss=m.trade, level=level, probabilities=weights)
    m.cost = pyo.Objective(expr=sum(PLANTING[i] * m.x[i] for i in m.x) + m.risk.expr)
    return m


def optimum(harvests, kind, level, weights=None):
    """Columns: acres, the threshold, trades, and each scenario's excess or binary."""
    count = len(harvests)
    p = np.full(count, 1 / count) if weights is None else weights
    is_mean = kind is adc.ConditionalValueAtRisk
    each = sparse.identity(count)
    grown = (harvests[:, :, None] * np.eye(3)).reshape(-1, 3)
    matrix = sparse.bmat(
        [
            [np.ones((1, 3)), None, None, None],
            [-grown, None, sparse.kron(each, -TRADES), None],
            [None, -np.ones((count, 1)), sparse.kron(each, PRICES), -each * (is_mean or BIG)],
            [None, None, None, p[None] * (not is_mean)],
        ]
    )
    sides = np.r_[LAND, np.tile(-NEED, count), np.zeros(count), 1 - level + 1e-9]
    low = np.r_[np.zeros(3), -np.inf, np.zeros(7 * count)]
    high = np.r_[np.full(4, np.inf), np.tile(MOST, count), np.full(count, np.inf if is_mean else 1)]
    return milp(
        np.r_[PLANTING, 1, np.zeros(6 * count), p * is_mean / (1 - level)],
        constraints=LinearConstraint(matrix, ub=sides),
        bounds=Bounds(low, high),
        integrality=np.r_[np.zeros(4 + 6 * count), np.full(count, not is_mean)],
    ).fun
