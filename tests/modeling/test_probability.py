"""`Probability`, against plain counts, enumeration and closed forms."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.optimize import linprog
from scipy.stats import norm

import pyomo_adc as adc
from tests.families.conformance import SIZE, Claims, check
from tests.support import both_methods, scalar, solve, solved, values

DEMAND = np.array([31.0, 45, 38, 52, 40, 95, 36, 48, 43, 57])


def stock(unit=1.0, origin=0.0):
    """Its term is the probability that the stock covers demand."""
    m = scalar(None, origin, (origin, origin + 100 * unit))
    m.served = adc.Probability(loss=[origin + unit * d - m.x for d in DEMAND.tolist()])
    return m


def test_the_value_is_a_count():
    m = stock()
    for level in (0, 31, 44.5, 52, 100):
        m.x.value = level
        assert pyo.value(m.served.expr) == (level >= DEMAND).sum() / 10


def test_gains_thresholds_and_weights():
    m = scalar(None, 2.0)
    m.floor = pyo.Param(mutable=True, initialize=4)
    gains = adc.Sampled([[1.0], [2], [3]], [m.x])
    m.p = adc.Probability(gain=gains, threshold=m.floor, probabilities=[0.5, 0.3, 0.2])
    assert pyo.value(m.p.expr) == approx(0.5)
    m.p.threshold = m.x**2 + m.floor / 2
    assert pyo.value(m.p.expr) == approx(0.2)


@both_methods
@pytest.mark.parametrize(("level", "best"), [(0.9, 57), (0.83, 57), (0.8, 52), (1, 95), (0, 0)])
def test_a_floor_on_it(level, best, method):
    m = stock()
    m.service = pyo.Constraint(expr=m.served.expr >= level)
    m.cost = pyo.Objective(expr=m.x)
    assert solved(m, method=method) == approx(best, abs=1e-6 + 0.1 * (method == "plain"))
    assert (m.x.value >= DEMAND).mean() >= level


@pytest.mark.parametrize(("level", "best"), [(0.3, 40), (0.35, 40), (0, 31), (1, 100)])
def test_a_ceiling_on_it(level, best):
    m = stock()
    m.rare = pyo.Constraint(expr=m.served.expr <= level)
    m.cost = pyo.Objective(expr=m.x, sense=pyo.maximize)
    assert solved(m) == approx(best, abs=1e-6)
    assert (m.x.value >= DEMAND).mean() <= level


def test_a_floor_above_one_is_infeasible():
    m = stock()
    m.service = pyo.Constraint(expr=m.served.expr >= 1.5)
    record = solve(m).adc
    assert record.status == "infeasible"
    assert "'service'" in record.message


@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e-6, 0), (1e6, 0), (1, 1e6)])
@pytest.mark.parametrize("reward", [70, 100, 200, 500])
def test_a_price_on_it(reward, unit, origin):
    m = stock(unit, origin)
    m.cost = pyo.Objective(expr=(m.x - origin) / unit - reward * m.served.expr)
    best = min(x - reward * (x >= DEMAND).mean() for x in [0, *DEMAND])
    assert solved(m) == approx(best, abs=1e-5)


def test_it_is_held_down_in_the_objective():
    m = stock()
    m.cost = pyo.Objective(expr=(m.x - 50) ** 2 / 10 + 100 * m.served.expr)
    grid = np.r_[DEMAND - 1e-9, 50]
    best = min((x - 50) ** 2 / 10 + 100 * (x >= DEMAND).mean() for x in grid)
    assert solved(m) == approx(best, abs=1e-5)


@pytest.mark.parametrize("level", [1.5, 1.73])
def test_two_in_one_constraint(level):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, 200))
    m.served = adc.Probability(range(2), loss=lambda m, j: [(1 + j) * d - m.x[j] for d in DEMAND])
    m.service = pyo.Constraint(expr=m.served[0].expr + m.served[1].expr >= level)
    m.cost = pyo.Objective(expr=m.x[0] + m.x[1])
    pairs = itertools.product(DEMAND, DEMAND)
    best = min(
        a + 2 * b for a, b in pairs if (a >= DEMAND).sum() + (b >= DEMAND).sum() >= 10 * level
    )
    assert solved(m) == approx(best)


@pytest.mark.parametrize("seed", range(4))
def test_the_most_scenarios_that_can_hold_together(seed):
    losses = np.random.default_rng(seed).normal(0.3, 1, (9, 3))
    m = pyo.ConcreteModel()
    m.w = pyo.Var(range(3), bounds=(0, 1))
    m.whole = pyo.Constraint(expr=sum(m.w.values()) == 1)
    m.p = adc.Probability(loss=adc.Sampled(losses, m.w))
    m.cost = pyo.Objective(expr=m.p.expr, sense=pyo.maximize)
    found = solved(m)
    assert found == (losses @ values(m.w) <= 0).sum() / 9
    for kept in itertools.combinations(losses, round(9 * found) + 1):
        assert linprog(np.zeros(3), kept, np.zeros(len(kept)), np.ones((1, 3)), [1]).status == 2


def normal_returns(threshold):
    m = scalar(None, 0.5, (0, 1))
    distribution = adc.Normal([0.05, 0.1], [0.01, 0.09], [1 - m.x, m.x])
    m.p = adc.Probability(gain=distribution, threshold=threshold)
    grid = np.linspace(0, 1, 400_001)
    deviations = np.hypot(0.1 * (1 - grid), 0.3 * grid)
    return m, grid, norm.sf(threshold, 0.05 + 0.05 * grid, deviations)


@both_methods
def test_a_normal_probability_is_maximised(method):
    m, _, chances = normal_returns(0.0)
    m.cost = pyo.Objective(expr=m.p.expr, sense=pyo.maximize)
    assert solved(m, method=method) == approx(
        chances.max(), abs=1e-4 if method == "plain" else 1e-9
    )


def test_a_normal_loss_whose_mean_is_the_threshold_is_certain_without_a_deviation():
    """The probability is 1 at x = 0, and one half elsewhere."""
    m = scalar(None, 0.5, (0, 1))
    m.p = adc.Probability(loss=adc.Normal([0], [1], [m.x]))
    m.cost = pyo.Objective(expr=m.x - m.p.expr)
    assert solved(m) == approx(-1)
    m.floor = pyo.Constraint(expr=m.p.expr >= 0.9)
    assert solved(m) == approx(-1)


@pytest.mark.parametrize("effort", [0, 1])
def test_a_normal_ceiling_is_not_met_at_a_certain_outcome(effort):
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(3), bounds=(-3, 4), initialize={0: -3, 1: 4, 2: 4})
    gain = adc.Normal([-2, -3, 2], [[0, 0, 0], [0, 4, -4], [0, -4, 4]], x, -3)
    m.p = adc.Probability(gain=gain, threshold=-2)
    m.ceiling = pyo.Constraint(expr=m.p.expr <= 0.95)
    m.cost = pyo.Objective(expr=x[0] - x[1] - 3 * x[2])
    assert solve(m, effort=effort).adc.feasible
    assert pyo.value(m.p.expr) <= 0.95 + 1e-4


def test_a_normal_floor_is_convex_and_has_its_dual():
    def best(level):
        m, grid, chances = normal_returns(-0.1)
        m.floor = pyo.Constraint(expr=100 * m.p.expr >= level)
        m.cost = pyo.Objective(expr=m.x, sense=pyo.maximize)
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        record = solve(m).adc
        assert record.status == "optimal"
        assert record.objective == approx(grid[100 * chances >= level].max(), abs=1e-5)
        return record.objective, m.dual[m.floor]

    assert best(90)[1] == approx((best(90.01)[0] - best(89.99)[0]) / 0.02, rel=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_conformance(seed):
    def make(m, random):
        data = random.standard_normal((2, 12, SIZE + 1))
        distributions = [adc.Sampled(each[:, 1:], m.x, each[:, 0]) for each in data]
        term = adc.Probability(loss=adc.maximum(distributions), threshold=0.5)
        return term, lambda x: ((data @ np.r_[1, x]).max(axis=0) <= 0.5).mean()

    check(make, seed, 0.3, Claims())


def test_a_step_points_to_it():
    m = scalar(lambda x: pyo.Expr_if(x >= 1, 1, 0) - x, 0, (0, 2))
    with pytest.raises(adc.ModelError, match=r"'cost'.*adc\.Probability"):
        solve(m)
    m.step = adc.Probability(gain=[m.x], threshold=1)
    m.cost.set_value(m.step.expr * 1.5 - m.x)
    assert solved(m) == approx(-1, abs=1e-6)
