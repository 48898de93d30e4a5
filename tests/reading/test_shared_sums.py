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


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_the_variables_of_a_mean_at_its_bound_get_all_of_its_reduced_cost(sense):
    """Each `x` costs `1 / COUNT` in each of the `COUNT` constraints."""
    m, mean = with_mean("named")
    m.y = pyo.Var(range(COUNT))
    m.over = pyo.Constraint(range(COUNT), rule=lambda m, i: m.y[i] >= mean + float(TARGETS[i]))
    m.cost = pyo.Objective(expr=int(sense) * sum(m.y.values()), sense=sense)
    m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert solve(m).adc.status == "optimal"
    assert [m.rc[x] for x in m.x.values()] == pytest.approx([int(sense)] * COUNT)


def test_the_edge_of_a_domain_in_the_mean_gives_no_reduced_cost():
    m, mean = with_mean("named")
    m.cost = pyo.Objective(expr=m.misses + sum((x - mean) ** 2 for x in m.x.values()))
    m.cost.expr += (mean - 4) ** 2.5
    m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert solve(m).adc.status == "optimal"
    assert values(m.x) == pytest.approx(4 + (TARGETS - TARGETS.mean()) / 2, abs=1e-4)
    assert [m.rc[x] for x in m.x.values()] == pytest.approx([0] * COUNT, abs=1e-4)


@pytest.mark.parametrize("place", ["objective", "constraint", "function"])
def test_a_variance_that_is_no_sum_of_squares_is_still_known_to_be_convex(place):
    """In each place, the deviations are halved."""
    m, mean = with_mean("named")
    variance = sum(x * (x - mean) for x in m.x.values())
    quarter = float(COUNT * TARGETS.var() / 4)
    m.cost = pyo.Objective(expr=m.misses + variance if place == "objective" else m.misses)
    if place == "constraint":
        m.limit = pyo.Constraint(expr=variance <= quarter)
    if place == "function":
        m.limit = pyo.Constraint(expr=pyo.exp(variance / quarter) <= np.e)
    assert solve(m).adc.status == "optimal"
    assert values(m.x) == pytest.approx((TARGETS + TARGETS.mean()) / 2, abs=1e-3)


def test_a_start_with_values_that_are_missing_or_out_of_bounds_stays_feasible():
    m, mean = with_mean("named")
    for i in range(0, COUNT, 2):
        m.x[i].set_value(20, skip_validation=True)
    m.cost = pyo.Objective(expr=sum((x - mean) ** 2 for x in m.x.values()))
    assert solve(m, iteration_limit=0).adc.objective == pytest.approx(COUNT * 5**2)
