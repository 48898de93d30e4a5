"""Integer models with penalties and big-Ms of any size, each checked by enumeration."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_adc as adc
from tests.support import needs_cbc, needs_glpk, needs_scip, solve, values

SIZES = [1e5, 1e7, 1e9]
SUBSOLVERS = [
    None,
    "highs",
    pytest.param("cbc", marks=needs_cbc),
    pytest.param("glpk", marks=needs_glpk),
    pytest.param("scip_direct", marks=needs_scip),
]


def choices(count):
    return np.array(list(itertools.product([0, 1], repeat=count)))


def assert_proved(record, best):
    assert record.status == "optimal", record
    assert record.objective == pytest.approx(best, rel=1e-4)
    assert record.bound <= best + 1e-8 * abs(best)


def crews(seed, penalty, unit=1.0):
    """Hire crews to cover some hours. Uncovered hours cost `penalty`, so none are left."""
    random = np.random.default_rng(seed)
    hours, wages = random.integers(3, 20, (2, 6)).tolist()
    needed = sum(hours) // 2
    m = pyo.ConcreteModel()
    m.hired = pyo.Var(range(6), within=pyo.Binary)
    m.uncovered = pyo.Var(bounds=(0, None))
    m.cover = pyo.Constraint(expr=np.dot(hours, list(m.hired.values())) + m.uncovered >= needed)
    m.cost = pyo.Objective(
        expr=unit * (np.dot(wages, list(m.hired.values())) + penalty * m.uncovered)
    )
    plans = choices(6)
    return m, unit * (plans @ wages)[plans @ hours >= needed].min()


@pytest.mark.parametrize("unit", [1e-9, 1.0])
@pytest.mark.parametrize("penalty", SIZES)
def test_an_unused_penalty_hides_no_cost(penalty, unit):
    for seed in range(4):
        m, best = crews(seed, penalty, unit)
        assert_proved(solve(m).adc, best)


def shop(seed, big):
    """Four tasks on one machine, with a binary for the order of each pair."""
    random = np.random.default_rng(seed)
    ready, lasts, weights = random.integers(1, 10, (3, 4)).tolist()
    pairs = list(itertools.combinations(range(4), 2))
    m = pyo.ConcreteModel()
    m.begin = pyo.Var(range(4), bounds=lambda _, task: (ready[task], None))
    m.first = pyo.Var(pairs, within=pyo.Binary)
    m.apart = pyo.ConstraintList()
    for a, b in pairs:
        m.apart.add(m.begin[b] - m.begin[a] >= lasts[a] - big * (1 - m.first[a, b]))
        m.apart.add(m.begin[a] - m.begin[b] >= lasts[b] - big * m.first[a, b])
    m.cost = pyo.Objective(expr=np.dot(weights, list(m.begin.values())))

    def cost(order):
        free = total = 0
        for task in order:
            begin = max(free, ready[task])
            total += weights[task] * begin
            free = begin + lasts[task]
        return total

    return m, min(map(cost, itertools.permutations(range(4)))), lasts


@pytest.mark.parametrize("big", SIZES)
def test_either_or_constraints_do_not_leak(big):
    for seed in range(3):
        m, best, lasts = shop(seed, big)
        assert_proved(solve(m).adc, best)
        spans = sorted(zip(values(m.begin), lasts, strict=True))
        assert all(b[0] >= sum(a) - 1e-7 for a, b in itertools.pairwise(spans))


@pytest.mark.parametrize("subsolver", SUBSOLVERS)
def test_outside_solvers_get_the_same_check(subsolver):
    for m, best, *_ in (crews(7, 1e8), shop(7, 1e8), subset_sum(7, 10**7)):
        assert_proved(solve(m, subsolver=subsolver).adc, best)


def depots(seed, big, scenarios):
    """Open depots, which then serve random demands in order of cost. Lost demand costs 40."""
    random = np.random.default_rng(seed)
    rents = random.uniform(10, 60, 4)
    prices = np.sort(random.uniform(1, 12, 4))
    stocks = random.uniform(4, 12, 4)
    demands = random.uniform(5, 25, scenarios)
    m = pyo.ConcreteModel()
    m.open = pyo.Var(range(4), within=pyo.Binary)
    m.service = adc.OptimalValue(
        stacked=adc.Stacked(
            m.open,
            cost=np.append(prices, 40),
            matrix=np.vstack([np.eye(4, 5), -np.ones(5)]),
            outer_matrix=-big * np.eye(5, 4),
            row_upper=np.column_stack([np.zeros((scenarios, 4)), -demands]),
            lower=0,
            upper=np.append(stocks, np.inf),
        )
    )
    m.cost = pyo.Objective(expr=np.dot(rents, list(m.open.values())) + m.service.expr)

    def cost(plan):
        served = np.minimum(np.cumsum(stocks * plan), demands[:, None])
        each = np.diff(served, prepend=0) @ prices + 40 * (demands - served[:, -1])
        return rents @ plan + each.mean()

    return m, min(map(cost, choices(4)))


@pytest.mark.parametrize("scenarios", [1, pytest.param(3000, id="by cuts")])
@pytest.mark.parametrize("big", SIZES)
def test_big_ms_in_inner_problems(big, scenarios):
    m, best = depots(int(np.log10(big)), big, scenarios)
    assert_proved(solve(m).adc, best)


def subset_sum(seed, size):
    """The weights differ by less than a solver's tolerance, and must add up exactly."""
    random = np.random.default_rng(seed)
    weights = size + random.integers(0, 9, 7)
    costs = random.integers(1, 30, 7)
    total = weights[:3].sum()
    m = pyo.ConcreteModel()
    m.taken = pyo.Var(range(7), within=pyo.Binary)
    m.exact = pyo.Constraint(expr=np.dot(weights.tolist(), list(m.taken.values())) == int(total))
    m.cost = pyo.Objective(expr=np.dot(costs.tolist(), list(m.taken.values())))
    plans = choices(7)
    return m, (plans @ costs)[plans @ weights == total].min()


@pytest.mark.parametrize("size", [10**6, 10**9])
def test_integers_earn_a_constraint_no_tolerance(size):
    for seed in range(4):
        m, best = subset_sum(seed, size)
        assert_proved(solve(m).adc, best)


def test_a_miss_of_one_in_a_billion_is_infeasible():
    m = pyo.ConcreteModel()
    m.n = pyo.Var(range(2), within=pyo.Integers, bounds=(0, 3))
    m.fits = pyo.Constraint(expr=10**9 * m.n[0] + (10**9 + 2) * m.n[1] == 2 * 10**9 + 1)
    m.cost = pyo.Objective(expr=m.n[0])
    assert solve(m).adc.status == "infeasible"


@pytest.mark.parametrize("penalty", SIZES)
def test_a_proof_of_a_value_at_risk_beside_a_penalty(penalty):
    random = np.random.default_rng(3)
    losses = random.normal(0, 1, (12, 5))
    m = pyo.ConcreteModel()
    m.held = pyo.Var(range(5), within=pyo.Binary)
    m.missing = pyo.Var(bounds=(0, None))
    m.spread = pyo.Constraint(expr=sum(m.held.values()) + m.missing >= 2)
    m.risk = adc.ValueAtRisk(loss=adc.Sampled(losses, m.held), level=0.75)
    m.cost = pyo.Objective(expr=m.risk.expr + penalty * m.missing)
    plans = choices(5)
    best = np.sort(losses @ plans[plans.sum(axis=1) >= 2].T, axis=0)[8].min()
    assert_proved(solve(m, gap=1e-4).adc, best)
