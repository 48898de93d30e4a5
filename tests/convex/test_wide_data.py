"""Fits and covers whose numbers span many orders of magnitude within one row or column."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog, nnls

import pyomo_adc as adc
from tests.support import solved

KINDS = ["kernel", "powers", "rounding noise", "tails", "tiny constants", "spike", "lognormal"]


def data(kind, seed):
    random = np.random.default_rng(seed)
    height, width = random.integers(15, 45), random.integers(3, 10)
    t, plain = np.linspace(0, 1, height), random.uniform(0.05, 1, (height, width))
    signal, cell = 2 + np.sin(7 * t + seed), np.arange(plain.size).reshape(plain.shape)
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
    slack, cost = -np.eye(len(target)), np.r_[np.zeros(len(b.x)), np.ones(len(target))]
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


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("write", [cover, least_deviations, least_squares])
def test_inner_problem(write, kind):
    for seed in range(4):
        m = pyo.ConcreteModel()
        m.f = adc.OptimalValue()
        expected = declare(m.f, write, kind, seed)
        assert pyo.value(m.f.expr) == expected
