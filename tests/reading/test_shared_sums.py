"""A long sum that many expressions share is read once, and the answers stay the same."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_adc.reading.model import read_model
from pyomo_adc.reading.reader import Reader
from tests.support import solve, values

COUNT = 400
TARGETS = np.random.default_rng(0).normal(3.0, 1.0, COUNT)
MEANS = {
    "a quotient": lambda m: sum(m.x.values()) / COUNT,
    "a sum": lambda m: sum(x / COUNT for x in m.x.values()),
    "named": lambda m: m.mean,
}


def with_mean(form):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(COUNT), bounds=(-10, 10))
    m.mean = pyo.Expression(expr=sum(m.x.values()) / COUNT)
    m.misses = pyo.Expression(expr=sum((m.x[i] - float(TARGETS[i])) ** 2 for i in m.x))
    return m, MEANS[form](m)


@pytest.mark.parametrize("form", MEANS)
def test_a_penalty_on_the_variance_halves_each_deviation(form):
    m, mean = with_mean(form)
    m.cost = pyo.Objective(expr=m.misses + sum((x - mean) ** 2 for x in m.x.values()))
    assert len(read_model(m, Reader()).statement.variables) == COUNT + 1
    record = solve(m).adc
    assert record.status == "optimal"
    assert record.objective == pytest.approx(COUNT * TARGETS.var() / 2)
    assert values(m.x) == pytest.approx((TARGETS + TARGETS.mean()) / 2, abs=1e-5)


@pytest.mark.parametrize("form", MEANS)
def test_constraints_share_a_mean_that_holds_a_fixed_variable(form):
    """Nothing may exceed the mean, so all equal the one that is fixed."""
    m, mean = with_mean(form)
    m.x[0].fix(0.1)
    m.level = pyo.Constraint(range(COUNT), rule=lambda m, i: m.x[i] - mean <= 0)
    m.cost = pyo.Objective(expr=m.misses)
    rows = read_model(m, Reader()).statement.rows
    assert sum(len(row.body.linear) for row in rows) < COUNT**2 / 2
    record = solve(m).adc
    assert record.status == "optimal"
    assert record.objective == pytest.approx(((TARGETS - 0.1) ** 2).sum(), rel=1e-3)


def test_a_shared_sum_that_is_not_linear_gets_no_variable():
    m, _ = with_mean("named")
    m.spread = pyo.Expression(expr=sum(abs(x) for x in m.x.values()) / COUNT)
    m.level = pyo.Constraint(range(COUNT), rule=lambda m, i: m.x[i] + m.spread <= 5)
    m.cost = pyo.Objective(expr=m.misses)
    assert len(read_model(m, Reader()).statement.variables) == COUNT
