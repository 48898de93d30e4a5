"""Small models for the releases to pickle, each with an optimum that is derived beside it.

Each release imports this file, so a model uses only public names that its releases have. It keeps
its rules, and pickle needs those to be functions of a module.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy import sparse

import pyomo_adc as adc
from tests.release.releases import FIRST, RELEASES

DEMAND = np.arange(10.0, 101.0, 10.0)
DAYS = [f"day {day}" for day in range(10)]
MODELS = {}


class Case(NamedTuple):
    """How to build a model, and its optimal objective and variables, by name."""

    build: object
    objective: float
    point: dict
    #: The releases that pickle it.
    releases: tuple


def case(objective, point, first=FIRST, last=RELEASES[-1]):
    """Register a function that builds a model, for the releases from `first` to `last`."""
    releases = RELEASES[RELEASES.index(first) : RELEASES.index(last) + 1]

    def register(build):
        MODELS[build.__name__] = Case(build, objective, point, releases)
        return build

    return register


def stock(start=100, bounds=(0, 200)):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=bounds, initialize=start)
    return m


def covered(m, risk):
    """The least stock at which a risk of shortage is at most zero."""
    m.risk = risk
    m.served = pyo.Constraint(expr=m.risk.expr <= 0)
    m.cost = pyo.Objective(expr=2 * m.x)
    return m


def shortages(m):
    return [demand - m.x for demand in DEMAND.tolist()]


@case(160, {"x": 80})
def listed_losses():
    m = stock()
    m.level = pyo.Param(initialize=0.8, mutable=True)
    return covered(m, adc.ValueAtRisk(loss=shortages(m), level=m.level))


@case(60, {"x": 30})
def keyed_losses():
    """The demands 10 and 30 have a probability of 0.85 together."""
    m = stock()
    loss = {"high": 90 - m.x, "low": 10 - m.x, "usual": 30 - m.x}
    chances = {"usual": 0.6, "high": 0.15, "low": 0.25}
    return covered(m, adc.ValueAtRisk(loss=loss, level=0.8, probabilities=chances))


@case(190, {"x": 95})
def conditional_of_an_expression():
    """The worst fifth of the demands are 90 and 100."""
    m = stock()
    m.short = pyo.Expression(range(10), initialize=dict(enumerate(shortages(m))))
    return covered(m, adc.ConditionalValueAtRisk(loss=m.short, level=0.8))


@case(70, {"x": 70})
def sampled_gains():
    m = stock()
    m.risk = adc.ValueAtRisk(gain=adc.Sampled(np.ones((10, 1)), [m.x], -DEMAND), level=0.7)
    m.served = pyo.Constraint(expr=m.risk.expr >= 0)
    m.cost = pyo.Objective(expr=m.x)
    return m


@case(80, {"x": 40})
def sampled_sparse():
    m = stock()
    loss = adc.Sampled(sparse.csr_array(np.full((10, 1), -2.0)), [m.x], DEMAND)
    return covered(m, adc.ValueAtRisk(loss=loss, level=0.8))


@case(20, {"x[large]": 20, "x[small]": 0})
def sampled_frame():
    """Every label is out of order. The demands up to 80 have a probability of 0.8."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(["small", "large"], bounds=(0, 100), initialize=50)
    table = pd.DataFrame({"large": -4.0, "small": -1.0}, index=DAYS)
    loss = adc.Sampled(table, m.x, pd.Series(DEMAND, DAYS).iloc[::-1])
    chances = pd.Series([0.05] * 7 + [0.45, 0.1, 0.1], DAYS).iloc[::-1]
    m.risk = adc.ValueAtRisk(loss=loss, level=0.5, probabilities=chances)
    m.served = pyo.Constraint(expr=m.risk.expr <= 0)
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    return m


@case(20, {"x[1]": 20, "x[0]": 0}, last=FIRST)
def sampled_by_position():
    """The first release matched default labels by position, and its pickles keep that meaning."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 0], bounds=(0, 100), initialize=50)
    table = pd.DataFrame([[-4.0, -1.0]] * 10)
    m.risk = adc.ValueAtRisk(loss=adc.Sampled(table, m.x, DEMAND), level=0.8)
    m.served = pyo.Constraint(expr=m.risk.expr <= 0)
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    return m


@case(160, {"x": 80})
def sampled_params():
    m = stock()
    m.demand = pyo.Param(range(10), initialize=dict(enumerate(DEMAND.tolist())), mutable=True)
    loss = adc.Sampled(-np.ones((10, 1)), [m.x], m.demand)
    return covered(m, adc.ValueAtRisk(loss=loss, level=0.8))


@case(180, {"x": 90})
def maximum_of_distributions():
    """The larger of a day's two demands is 60, 70, 80, 90 or 100, each on two days."""
    m = stock()
    parts = [adc.Sampled(-np.ones((10, 1)), [m.x], each) for each in (DEMAND, DEMAND[::-1])]
    return covered(m, adc.ValueAtRisk(loss=adc.maximum(parts), level=0.8))


@case(-10, {"x": 80})
def minimum_of_distributions():
    """The same days as gains, with a stock that is 10 too small."""
    m = stock(start=50, bounds=(0, 80))
    parts = [adc.Sampled(np.ones((10, 1)), [m.x], -each) for each in (DEMAND, DEMAND[::-1])]
    m.risk = adc.ValueAtRisk(gain=adc.minimum(parts), level=0.8)
    m.cost = pyo.Objective(expr=m.risk.expr, sense=pyo.maximize)
    return m


NORMAL_STOCK = 100 / (5 - math.sqrt(7) * NormalDist().inv_cdf(0.9))


@case(2 * NORMAL_STOCK, {"x": NORMAL_STOCK})
def normal():
    """The loss has the mean `100 - 5 x` and the variance `7 x^2`."""
    m = stock()
    loss = adc.Normal([-1, -2], [[1, -0.5], [-0.5, 2]], [m.x, 2 * m.x], constant=100)
    return covered(m, adc.ValueAtRisk(loss=loss, level=0.9))


@case(120, {"x[usual]": 30, "x[urgent]": 90})
def indexed_risks():
    m = pyo.ConcreteModel()
    levels = {"usual": 0.3, "urgent": 0.9}
    m.x = pyo.Var(list(levels), bounds=(0, 200), initialize=100)
    m.risk = adc.ValueAtRisk(
        list(levels), loss=lambda m, kind: [d - m.x[kind] for d in DEMAND.tolist()], level=levels
    )
    m.served = pyo.ConstraintList()
    for term in m.risk.values():
        m.served.add(term.expr <= 0)
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    return m


@case(-1, {"x": 1})
def difference():
    m = stock(start=2, bounds=(0, 3))
    m.f = adc.DifferenceOfConvex(g=m.x**4, h=2 * m.x**2)
    m.cost = pyo.Objective(expr=m.f.expr)
    return m


@case(4, {"x": 1})
def approachable():
    """Passing 1 costs 10, and would save only 4."""
    m = stock(start=None, bounds=(0, 5))
    m.step = adc.Approachable(
        g=lambda m, gamma: adc.maximum((m.x - 1) / gamma, 0),
        h=lambda m, gamma: adc.maximum((m.x - 1) / gamma - 1, 0),
        limit=pyo.Expr_if(m.x > 1, 1, 0),
    )
    m.cost = pyo.Objective(expr=(m.x - 3) ** 2 + 10 * m.step.expr)
    return m


@case(5 + 2 - 3, {"x": 3, "y": 1})
def functions():
    """At `x = 3` the norm's slope of 0.6 cannot leave the kink of the maximum."""
    m = stock(start=5, bounds=(0, 10))
    m.y = pyo.Var(bounds=(0, 2), initialize=0.5)
    kink = adc.maximum(m.x - 1, 8 - 2 * m.x, 0)
    m.cost = pyo.Objective(expr=adc.norm([m.x, 4]) + kink - adc.minimum(3 * m.y, 4 - m.y))
    return m


@case(0, {"x": 2, "f.y": 1})
def inner_quadratic():
    """From `x = 1` on, the inner optimum is `y = x - 1`, with the value `(x - 1)(2 x - 1)`."""
    m = stock(start=1.5, bounds=(0, 4))
    m.f = adc.OptimalValue()
    m.f.y = pyo.Var()
    m.f.floor = pyo.Constraint(expr=m.f.y >= m.x - 1)
    m.f.cost = pyo.Objective(expr=m.f.y**2 + m.x * m.f.y)
    m.cost = pyo.Objective(expr=abs(m.f.expr - 3))
    return m


def purchase(block, demand):
    scenario = pyo.ConcreteModel()
    scenario.owned = pyo.Param(initialize=0, mutable=True)
    scenario.bought = pyo.Var(within=pyo.NonNegativeReals)
    scenario.served = pyo.Constraint(expr=scenario.owned + scenario.bought >= demand)
    scenario.cost = pyo.Objective(expr=4 * scenario.bought)
    return scenario


@case(40 + 40 / 3, {"x": 20, "f[10].bought": 0, "f[30].bought": 10})
def linked():
    """A unit costs 2, and saves 4/3 for each demand above the stock."""
    m = stock()
    m.f = adc.OptimalValue([10, 20, 30], rule=purchase, link={"owned": m.x})
    m.cost = pyo.Objective(expr=2 * m.x + sum(f.expr for f in m.f.values()) / 3)
    return m


def shortfall(block):
    scenario = pyo.ConcreteModel()
    scenario.owned = pyo.Var()
    scenario.missing = pyo.Var(within=pyo.NonNegativeReals)
    scenario.served = pyo.Constraint(expr=scenario.owned + scenario.missing >= 80)
    scenario.cost = pyo.Objective(expr=scenario.missing)
    return scenario


@case(160, {"x": 80})
def linked_by_a_variable():
    m = stock()
    return covered(m, adc.OptimalValue(rule=shortfall, link={"owned": m.x}))


@case(700, {"x": 7, "drivers.tolled": 100})
def exposed():
    """All drivers pay the toll until their trip costs as much as the free road's 10."""
    m = stock(start=1, bounds=(0, 20))
    m.drivers = adc.OptimalValue(expose=True)
    m.drivers.tolled = pyo.Var(within=pyo.NonNegativeReals)
    m.drivers.free = pyo.Var(within=pyo.NonNegativeReals)
    m.drivers.demand = pyo.Constraint(expr=m.drivers.tolled + m.drivers.free == 100)
    m.drivers.cost = pyo.Objective(expr=(3 + m.x) * m.drivers.tolled + 10 * m.drivers.free)
    m.cost = pyo.Objective(expr=m.x * m.drivers.tolled, sense=pyo.maximize)
    return m


@case(2 * 20 - 5 * (0.5 * 10 + 0.5 * 20), {"x": 20})
def stacked():
    """A unit costs 2 and sells for 5, with a chance of 0.5 up to 20 and of 0.2 beyond."""
    m = stock()
    sales = adc.Stacked(
        [m.x],
        cost=[5],
        matrix=sparse.csr_array([[1.0]]),
        outer_matrix=[[-1]],
        row_upper=0,
        lower=0,
        upper=[[10], [20], [30]],
        weights=[0.5, 0.3, 0.2],
        sense=pyo.maximize,
    )
    m.sales = adc.OptimalValue(stacked=sales)
    m.cost = pyo.Objective(expr=2 * m.x - m.sales.expr)
    return m


def abstract_losses(m):
    return {day: m.demand[day] - m.x for day in m.days}


def abstract_limit(m):
    return m.risk.expr <= 0


def abstract_cost(m):
    return 2 * m.x


def abstract():
    m = pyo.AbstractModel()
    m.days = pyo.Set()
    m.demand = pyo.Param(m.days)
    m.x = pyo.Var(bounds=(0, 200), initialize=100)
    m.risk = adc.ValueAtRisk(loss=abstract_losses, level=0.6)
    m.served = pyo.Constraint(rule=abstract_limit)
    m.cost = pyo.Objective(rule=abstract_cost)
    return m


ABSTRACT_DATA = {
    None: {"days": {None: DAYS}, "demand": dict(zip(DAYS, DEMAND.tolist(), strict=True))}
}


@case(120, {"x": 60})
def instance():
    return abstract().create_instance(ABSTRACT_DATA)
