"""Fits and covers whose numbers span many orders of magnitude within one row or column."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog, nnls

import pyomo_adc as adc
from benchmarks.instances import dc
from tests.support import solved

KINDS = ["kernel", "powers", "rounding noise", "tails", "tiny constants", "spike", "lognormal"]


def data(kind, seed):
    random = np.random.default_rng(seed)
    height = random.integers(15, 45)
    width = random.integers(3, 10)
    t = np.linspace(0, 1, height)
    plain = random.uniform(0.05, 1, (height, width))
    signal = 2 + np.sin(7 * t + seed)
    cell = np.arange(plain.size).reshape(plain.shape)
    matrix = {
        "kernel": np.exp(-((1.5 * width * (t[:, None] - np.linspace(0, 1, width))) ** 2)),
        "powers": t[:, None] ** (5 * np.arange(width)),
        "rounding noise": plain * np.where(cell % width == cell // width % width, 1, 1e-17),
        "spike": np.where(cell == random.integers(plain.size), 1e6, plain),
        "lognormal": np.exp(3 * random.standard_normal(plain.shape)),
    }.get(kind, plain)
    target = {
        "tails": 3 * np.exp(-((18 * (t - random.random())) ** 2)),
        "tiny constants": np.where(np.arange(height) % 4, 1e-14, signal),
    }.get(kind, signal)
    return matrix, target


def cover(b, matrix, target):
    b.rows = pyo.Constraint(range(len(target)), rule=lambda b, i: b.miss[i] >= 0)
    b.cost = pyo.Objective(expr=sum(b.x.values()))
    return linprog(np.ones(len(b.x)), -matrix, -target).fun


def worst_case(b, matrix, target):
    b.risk = adc.ValueAtRisk(loss=[-miss for miss in b.miss.values()], level=0.999)
    b.limit = pyo.Constraint(expr=b.risk.expr <= 0)
    b.cost = pyo.Objective(expr=sum(b.x.values()))
    return linprog(np.ones(len(b.x)), -matrix, -target).fun


def least_deviations(b, matrix, target):
    b.size = pyo.Var(range(len(target)))
    b.rows = pyo.Constraint(
        b.size.index_set(), [1, -1], rule=lambda b, i, s: s * b.miss[i] <= b.size[i]
    )
    b.cost = pyo.Objective(expr=sum(b.size.values()))
    slack = -np.eye(len(target))
    cost = np.r_[np.zeros(len(b.x)), np.ones(len(target))]
    return linprog(cost, np.block([[matrix, slack], [-matrix, slack]]), np.r_[target, -target]).fun


def least_squares(b, matrix, target):
    b.cost = pyo.Objective(expr=sum(miss**2 for miss in b.miss.values()))
    return nnls(matrix, target)[1] ** 2


def declare(b, write, kind, seed):
    matrix, target = data(kind, seed)
    b.x = pyo.Var(range(matrix.shape[1]), within=pyo.NonNegativeReals)
    misses = matrix @ np.array(list(b.x.values())) - target
    b.miss = pyo.Expression(range(len(target)), initialize=list(misses))
    return pytest.approx(write(b, matrix, target), rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("write", [cover, worst_case, least_deviations, least_squares])
def test_outer_model(write, kind):
    for seed in range(4):
        m = pyo.ConcreteModel()
        expected = declare(m, write, kind, seed)
        assert solved(m) == expected


def test_constants_below_the_solvers_tolerance_take_few_steps():
    for seed in range(4, 30):
        m = pyo.ConcreteModel()
        expected = declare(m, least_deviations, "tails", seed)
        assert solved(m, iteration_limit=10) == expected


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("write", [cover, least_deviations, least_squares])
def test_inner_problem(write, kind):
    for seed in range(4):
        m = pyo.ConcreteModel()
        m.f = adc.OptimalValue()
        expected = declare(m.f, write, kind, seed)
        assert pyo.value(m.f.expr) == expected


@pytest.mark.parametrize("price", [1e4, 1e9])
@pytest.mark.parametrize("slack", [True, False])
@pytest.mark.parametrize("problem", [dc.JOKI_1, dc.JOKI_2, dc.JOKI_6], ids=lambda p: p.name)
def test_a_penalty_on_a_slack_of_zero_changes_nothing(problem, slack, price):
    m = problem.model()
    m.over = pyo.Var(within=pyo.NonNegativeReals)
    m.soft = pyo.Constraint(expr=m.x[0] <= 500 + m.over)
    m.cost.expr += price * (m.over if slack else adc.maximum(m.x[0] - 500, 0))
    assert solved(m) == pytest.approx(problem.best, abs=1e-4)


@pytest.mark.parametrize("gap", [1e-9, 1e-17])
@pytest.mark.parametrize("power", [1, 2])
def test_tiny_allowances_do_not_hide_the_one_real_limit(power, gap):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), within=pyo.NonNegativeReals)
    pairs = [(i, j) for i in m.x for j in m.x if i != j]
    m.close = pyo.Constraint(pairs, rule=lambda m, i, j: m.x[i] - m.x[j] <= gap)
    m.total = pyo.Constraint(expr=sum(m.x.values()) <= 8)
    m.cost = pyo.Objective(expr=-m.x[0] - m.x[1] ** power)
    assert solved(m) == pytest.approx(-2 - 2**power)


@pytest.mark.parametrize("gap", [1e-4, 1e-6, 1e-10])
@pytest.mark.parametrize("problem", [dc.JOKI_6, dc.QUARTIC, dc.LOGARITHM], ids=lambda p: p.name)
def test_a_lone_tiny_constant_changes_nothing(problem, gap):
    m = problem.model()
    m.above = pyo.Var()
    m.strictly = pyo.Constraint(expr=m.above >= m.x[0] + gap)
    assert solved(m) == pytest.approx(problem.best, abs=1e-4)


def test_a_huge_coefficient_of_a_zero_variable_excuses_no_violation():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0.01, 1), initialize=0.01)
    m.over = pyo.Var(bounds=(0, 500), initialize=0)
    m.bound = pyo.Var(initialize=0)
    m.row = pyo.Constraint(expr=pyo.sqrt(m.x) / 10 + 1e6 * m.over <= m.bound)
    m.cost = pyo.Objective(expr=m.bound)
    assert solved(m) == pytest.approx(0.01, rel=1e-3)


def test_a_narrow_range_far_from_zero():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(1e6, 1e6 + 10), initialize=1e6 + 1)
    m.cost = pyo.Objective(expr=abs((m.x - 1e6) ** 4 - 81))
    assert solved(m) == pytest.approx(0, abs=1e-3)
