"""How the time grows with the size of a sparse model."""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo

import pyomo_adc as adc

from .timing import header, ours, row

ASSETS = 10
KEPT = 0.999  # the share of a store that is left after a day


def tridiagonal(count: int):
    """A convex QP that is written entry by entry, so not as a sum of squares."""
    slopes = np.random.default_rng(0).standard_normal(count).tolist()
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(count), bounds=(-1, 1), initialize=0)
    m.cost = pyo.Objective(
        expr=sum(2 * x[i] ** 2 + 3 * slopes[i] * x[i] for i in x)
        - sum(2 * x[i] * x[i + 1] for i in range(count - 1))
    )
    return m


def product_of_sums(count: int):
    left, right = np.random.default_rng(0).standard_normal((2, count)).tolist()
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(count), bounds=(0, 1), initialize=0.5)
    m.cost = pyo.Objective(expr=sum(left[i] * x[i] for i in x) * sum(right[i] * x[i] for i in x))
    return m


def ratio_of_sums(count: int):
    costs = np.random.default_rng(0).normal(3, 1, count).tolist()
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(count), bounds=(-1, 1))
    m.cost = pyo.Objective(expr=sum(costs[i] * x[i] for i in x) / (2 * count + sum(x.values())))
    return m


def wealth(days: int):
    """Each asset's cumulative return, by day."""
    return np.random.default_rng(0).normal(0.0005, 0.01, (days, ASSETS)).cumsum(axis=0)


def running_maximum(days: int):
    """The least 90% CVaR of a portfolio's drawdown."""
    m = pyo.ConcreteModel()
    m.w = pyo.Var(range(ASSETS), bounds=(0, 1), initialize=1 / ASSETS)
    m.budget = pyo.Constraint(expr=sum(m.w.values()) == 1)
    peak = 0
    drawdowns = []
    for prices in wealth(days).tolist():
        value = sum(price * m.w[i] for i, price in enumerate(prices))
        peak = adc.maximum(peak, value)
        drawdowns.append(peak - value)
    m.risk = adc.ConditionalValueAtRisk(loss=drawdowns, level=0.9)
    m.cost = pyo.Objective(expr=m.risk.expr)
    return m


def daily_returns(days: int):
    """Each asset's return by day. The days share one year, so their product keeps its size."""
    return np.random.default_rng(0).normal(0.1 / days, 0.2 / days**0.5, (days, ASSETS))


def compounded(days: int):
    """The portfolio that grows most if it is rebalanced daily: a product with a factor a day."""
    m = pyo.ConcreteModel()
    m.w = w = pyo.Var(range(ASSETS), bounds=(0, 1), initialize=1 / ASSETS)
    m.budget = pyo.Constraint(expr=sum(w.values()) == 1)
    growths = (1 + sum(day[i] * w[i] for i in w) for day in daily_returns(days).tolist())
    m.wealth = pyo.Objective(expr=pyo.prod(growths), sense=pyo.maximize)
    return m


def targets(count: int):
    return 1 + np.random.default_rng(0).uniform(-1, 1, count) / count


def product_of_variables(count: int):
    """A product with a variable for each factor, which squares keep near their `targets`."""
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(count), bounds=(1 - 2 / count, 1 + 2 / count), initialize=1)
    misses = sum((x[i] - target) ** 2 for i, target in enumerate(targets(count).tolist()))
    m.cost = pyo.Objective(expr=pyo.prod(x.values()) + count * misses)
    return m


def leaking_store(days: int):
    """The least squares of daily inflows and of the last level's miss, where the level of a store
    that leaks is written as a recursion."""
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(days), bounds=(-1, 1), initialize=0)
    level = 0
    for day in x:
        level = KEPT * (level + x[day])
    m.cost = pyo.Objective(expr=(level - 1) ** 2 + sum(x[day] ** 2 for day in x))
    return m


def variance(count: int):
    """Squares that all share one mean."""
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(count))
    mean = sum(x.values()) / count
    goals = np.random.default_rng(0).standard_normal(count).tolist()
    m.cost = pyo.Objective(expr=sum((x[i] - mean) ** 2 + (x[i] - goals[i]) ** 2 for i in x))
    return m


def tenfold() -> None:
    header("model", "size", "status", "seconds", "growth")
    for name, build, size in (
        ("a tridiagonal QP", tridiagonal, 200),
        ("a tridiagonal QP", tridiagonal, 2000),
        ("a product of two sums", product_of_sums, 2000),
        ("a ratio of two sums", ratio_of_sums, 2000),
        ("a product of daily returns", compounded, 200),
        ("a product of variables", product_of_variables, 200),
        ("a sum that is rescaled at each term", leaking_store, 2000),
        ("a variance", variance, 2000),
        ("a running maximum", running_maximum, 200),
    ):
        small = min(ours(build(size))[1] for _ in range(3))
        record, large = ours(build(10 * size))
        sizes = f"{size:,} and {10 * size:,}"
        row(name, sizes, record.status, f"{small:.3g} and {large:.3g}", large / small)


PARTS = [tenfold]
