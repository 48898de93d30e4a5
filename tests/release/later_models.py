"""Models for what the second release added. The rules of `models.py` hold here too."""

import functools
import math
from statistics import NormalDist

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunction

import pyomo_adc as adc
from tests.release import models
from tests.release.models import DEMAND, covered, shortages, stock
from tests.release.releases import SECOND

case = functools.partial(models.case, first=SECOND)


@case(20, {"x[0]": 20, "x[1]": 0})
def sampled_by_label():
    """Default labels are matched with the same integers in an index."""
    return models.sampled_by_position()


@case(160, {"x": 80})
def chance_constraint():
    m = stock()
    m.enough = adc.Probability(loss=DEMAND.tolist(), threshold=m.x)
    m.served = pyo.Constraint(expr=m.enough.expr >= 0.8)
    m.cost = pyo.Objective(expr=2 * m.x)
    return m


@case(50 - 200, {"x": 50})
def counted_gains():
    """Each further 10 units serve one more of five demands, which is worth 40."""
    m = stock(start=25, bounds=(0, 60))
    m.enough = adc.Probability(gain=adc.Sampled(np.ones((5, 1)), [m.x], -DEMAND[:5]))
    m.cost = pyo.Objective(expr=m.x - 200 * m.enough.expr)
    return m


SAFE_STOCK = 50 + 10 * NormalDist().inv_cdf(0.9)


@case(SAFE_STOCK, {"x": SAFE_STOCK})
def normal_probability():
    """The demand has the mean 50 and, once doubled, the standard deviation 10."""
    m = stock()
    m.enough = adc.Probability(loss=2 * adc.Normal([25], [25], [1]) - m.x)
    m.served = pyo.Constraint(expr=m.enough.expr >= 0.9)
    m.cost = pyo.Objective(expr=m.x)
    return m


@case(2 * 150, {"x": 150})
def arithmetic_on_a_distribution():
    """The loss is `2 * demand - 10 - x`, and the demand's quantile is 80."""
    m = stock()
    m.factor = pyo.Param(initialize=2, mutable=True)
    loss = m.factor * adc.Sampled(DEMAND[:, None], [1]) - 10 - m.x
    return covered(m, adc.ValueAtRisk(loss=loss, level=0.8))


@case(45 / 5, {"x": 55})
def absolute_distribution():
    """The worst tenth is the demand that is furthest away, 10 or 100."""
    m = stock()
    miss = abs(adc.Sampled(-np.ones((10, 1)), [m.x], DEMAND)) / 5
    m.risk = adc.ConditionalValueAtRisk(loss=miss, level=0.9)
    m.cost = pyo.Objective(expr=m.risk.expr)
    return m


@case(100, {"x": 50})
def changed_data():
    m = stock()
    covered(m, adc.ValueAtRisk(loss=[1 - m.x], level=0.9))
    m.risk.set_data(loss=shortages(m))
    m.risk.level = 0.5
    return m


@case(1 + 4, {"x": 4})
def folded_maximum():
    """The longer maximum shares its arguments with the shorter, which must not see the last."""
    m = stock(bounds=(0, 10), start=9)
    shorter = adc.maximum(m.x - 3, 5 - m.x)
    longer = adc.maximum(shorter, 4)
    m.cost = pyo.Objective(expr=shorter + longer)
    return m


@case(-10, {"x": 10, "y": 10})
def listed_inner_variables():
    m = stock(start=1, bounds=(0, 10))
    m.y = pyo.Var(bounds=(0, 10))
    m.follower = adc.OptimalValue(expose=True, inner=m.y)
    m.follower.floor = pyo.Constraint(expr=m.y >= m.x)
    m.follower.cost = pyo.Objective(expr=m.y)
    m.cost = pyo.Objective(expr=m.x - 2 * m.y)
    return m


def buyer(block, wish):
    block.bought = pyo.Var(within=pyo.NonNegativeReals)
    block.cost = pyo.Objective(expr=(block.bought - wish) ** 2 / 2 + block.model().x * block.bought)


@case(50, {"x": 5, "buyers[8].bought": 3, "buyers[12].bought": 7})
def indexed_followers():
    """Each buys its wish less the price. So the revenue is `x (20 - 2 x)`."""
    m = stock(start=1, bounds=(0, 7))
    m.buyers = adc.OptimalValue([8, 12], rule=buyer, expose=True)
    revenue = m.x * sum(each.bought for each in m.buyers.values())
    m.cost = pyo.Objective(expr=revenue, sense=pyo.maximize)
    return m


@case(25 * 30, {"market.own": 30, "market.rival": 10})
def follower_duals():
    """The leader cannot serve all 40, so the rival sets the price at 25 whatever the bid."""
    m = stock(start=5, bounds=(0, 20))
    m.market = market = adc.OptimalValue(expose=True)
    market.own = pyo.Var(bounds=(0, 30))
    market.rival = pyo.Var(within=pyo.NonNegativeReals)
    market.balance = pyo.Constraint(expr=market.own + market.rival == 40)
    market.cost = pyo.Objective(expr=m.x * market.own + 25 * market.rival)
    m.cost = pyo.Objective(expr=adc.dual(market.balance) * market.own, sense=pyo.maximize)
    return m


@case(5 - math.sqrt(0.5), {"x": 0.5})
def inner_norm():
    """The worst gain is `5 - norm(x, 1 - x)`."""
    m = stock(start=0.1, bounds=(0, 1))
    m.worst = adc.OptimalValue()
    m.worst.shock = shock = pyo.Var(range(2))
    m.worst.ball = pyo.Constraint(expr=adc.norm(shock) <= 1)
    m.worst.gain = pyo.Objective(expr=5 + shock[0] * m.x + shock[1] * (1 - m.x))
    m.cost = pyo.Objective(expr=m.worst.expr, sense=pyo.maximize)
    return m


@case(2 - 2 * math.log(2), {"x": math.log(2), "f.y": math.log(2)})
def inner_exponential():
    """The inner value is `exp(x)`, whose slope is 2 at `log(2)`."""
    m = stock(start=2, bounds=(-3, 3))
    m.f = adc.OptimalValue()
    m.f.y = pyo.Var()
    m.f.floor = pyo.Constraint(expr=m.f.y >= m.x)
    m.f.cost = pyo.Objective(expr=pyo.exp(m.f.y))
    m.cost = pyo.Objective(expr=m.f.expr - 2 * m.x)
    return m


@case(2 * 30, {"x": 30})
def risk_of_optimal_values():
    """In three scenarios of four, nothing may have to be bought."""
    m = stock()
    m.f = adc.OptimalValue([10, 20, 30, 40], rule=models.purchase, link={"owned": m.x})
    return covered(m, adc.ValueAtRisk(loss=[f.expr for f in m.f.values()], level=0.75))


@case(-2.5, {"x": 2})
def stacked_quadratic():
    """The inner values are `-(x - a)^2 / 2` for `a` = 1 and 3, and their mean is at most -0.5."""
    m = stock(start=0, bounds=(0, 5))
    m.f = adc.OptimalValue(
        stacked=adc.Stacked([m.x], cost=[[-1], [-3]], outer_cost=[[1]], quadratic=[[1]])
    )
    m.cost = pyo.Objective(expr=m.f.expr - 2, sense=pyo.maximize)
    return m


@case(7, {"x": 7})
def whole_pallets():
    """Seven pallets of twelve are the fewest that cover a demand of 80."""
    m = stock(start=None, bounds=(0, 20))
    m.x.domain = pyo.Integers
    m.risk = adc.ValueAtRisk(loss=[demand - 12 * m.x for demand in DEMAND.tolist()], level=0.8)
    m.served = pyo.Constraint(expr=m.risk.expr <= 0)
    m.cost = pyo.Objective(expr=m.x)
    return m


@case(5 + 40 + 40 / 3, {"x": 20, "open": 1})
def fixed_charge():
    """Without a store, the purchases of `linked` would cost 80."""
    m = models.linked()
    m.open = pyo.Var(within=pyo.Binary)
    m.store = pyo.Constraint(expr=m.x <= 200 * m.open)
    m.cost.expr += 5 * m.open
    return m


def transformed(name, m, **options):
    pyo.TransformationFactory(name).apply_to(m, **options)
    return m


@case(160, {"x": 4 * 80})
def scaled():
    m = models.listed_losses()
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.x] = 4
    return transformed("core.scale_model", m, rename=False)


@case(-10, {"y": 10})
def aggregated_follower():
    m = listed_inner_variables()
    m.copy = pyo.Var()
    m.same = pyo.Constraint(expr=m.copy == m.x)
    return transformed("contrib.aggregate_vars", m)


def serve_or_hoard():
    """Cover the mean of the worst fifth of the demands, 95, or else stock 150."""
    m = models.conditional_of_an_expression()
    m.served.deactivate()
    m.choice = Disjunction(expr=[[m.risk.expr <= 0], [m.x >= 150]])
    return m


@case(190, {"x": 95})
def after_big_m():
    return transformed("gdp.bigm", serve_or_hoard())


@case(190, {"x": 95})
def after_hull():
    return transformed("gdp.hull", serve_or_hoard())
