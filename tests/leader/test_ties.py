"""`worst_objective`, on ties that are known."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_adc as adc
from tests.support import both_methods, solve


def split(unit=1.0, bend=lambda total: 0, most=1.0):
    """A follower buys `x` from two sources at one price. The leader prefers the first."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, unit), initialize=unit / 2)
    m.f = f = adc.OptimalValue(expose=True)
    f.y = pyo.Var(range(2), bounds=(0, most * unit))
    f.need = pyo.Constraint(expr=f.y[0] + f.y[1] - m.x >= 0)
    f.cost = pyo.Objective(expr=f.y[0] + f.y[1] + bend(f.y[0] + f.y[1]))
    m.cost = pyo.Objective(expr=(f.y[1] - 2 * f.y[0]) / unit)
    return m


@both_methods
@pytest.mark.parametrize("bend", [lambda total: 0, lambda total: total**2, pyo.exp])
def test_a_tie_among_solutions(method, bend):
    m = split(bend=bend)
    record = solve(m, method=method).adc
    assert record.objective == approx(-2, abs=1e-2)
    assert record.worst_objective == approx(m.x.value, abs=1e-2)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_tie_in_other_units(unit):
    record = solve(split(unit)).adc
    assert (record.objective, record.worst_objective) == approx((-2, 1))


@both_methods
def test_a_tie_that_breaks_a_constraint(method):
    m = split()
    m.cap = pyo.Constraint(expr=m.f.y[1] <= 0.5)
    record = solve(m, method=method).adc
    assert record.worst_objective == np.inf
    assert any("'cap' does not hold" in note for note in record.notes)


@both_methods
def test_an_unbounded_tie(method):
    m = split()
    m.f.idle = pyo.Var(bounds=(0, None))
    m.f.use = pyo.Constraint(expr=m.f.idle >= m.f.y[1])
    m.cost.set_value(-m.cost.expr - m.f.idle)
    m.cost.sense = pyo.maximize
    assert solve(m, method=method).adc.worst_objective == -np.inf


def test_a_large_variable_hides_no_tie():
    m = split()
    m.f.bulk = pyo.Var(bounds=(1e7, 2e7))
    m.f.cost.expr += 1e-7 * m.f.bulk
    record = solve(m).adc
    assert (record.objective, record.worst_objective) == approx((-2, 1))


@both_methods
def test_a_tie_among_duals(method):
    m = pyo.ConcreteModel()
    m.bid = pyo.Var(bounds=(10, 20), initialize=15)
    m.f = f = adc.OptimalValue(expose=True)
    f.own = pyo.Var(bounds=(0, 1))
    f.rival = pyo.Var(bounds=(0, None))
    f.balance = pyo.Constraint(expr=f.own + f.rival == 1)
    f.cost = pyo.Objective(expr=m.bid * f.own + 30 * f.rival)
    m.cost = pyo.Objective(expr=m.bid / 2 - adc.dual(f.balance))
    record = solve(m, method=method).adc
    assert record.objective == approx(-25, abs=1e-2)
    assert record.worst_objective == approx(-5, abs=1e-2)


@both_methods
@pytest.mark.parametrize(
    "cost", [lambda y, x: (y - x) ** 2, lambda y, x: pyo.exp(y) - x * y, lambda y, x: abs(y - x)]
)
def test_an_active_constraint_on_a_unique_solution_is_no_tie(method, cost):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(1, 9), initialize=1)
    m.f = f = adc.OptimalValue(expose=True)
    f.y = pyo.Var(bounds=(-5, 5))
    f.cost = pyo.Objective(expr=cost(f.y, m.x))
    m.cap = pyo.Constraint(expr=f.y <= 1.5)
    m.cost = pyo.Objective(expr=-m.x - f.y)
    record = solve(m, method=method).adc
    assert record.worst_objective == approx(record.objective, rel=1e-3)


def test_an_active_constraint_on_a_unique_vertex_is_no_tie():
    m = split()
    m.f.cost.expr += 0.01 * m.f.y[1]
    m.cap = pyo.Constraint(expr=m.f.y[1] <= 0)
    m.most = pyo.Constraint(expr=m.f.y[0] == 0.7)
    record = solve(m).adc
    assert record.worst_objective == approx(-1.4)


@pytest.mark.parametrize("dear", ["bulk", "spare"])
def test_a_large_cost_makes_no_tie(dear):
    m = split()
    m.f.bulk = pyo.Var(bounds=(1, 2))
    m.f.spare = pyo.Var(bounds=(0, 2))
    m.f.cost.expr += 0.01 * m.f.y[1] + m.f.bulk + m.f.spare + 1e8 * m.f.component(dear)
    assert solve(m).adc.worst_objective == approx(-2)


@pytest.mark.parametrize("unit", [1.0, 1e6])
def test_a_tie_of_a_follower_whose_matrix_the_leader_sets(unit):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(unit, 2 * unit), initialize=1.5 * unit)
    m.f = f = adc.OptimalValue(expose=True)
    f.y = pyo.Var(range(2), bounds=(0, 2 / unit))
    f.room = pyo.Constraint(expr=m.x * (f.y[0] + f.y[1]) <= 1)
    f.cost = pyo.Objective(expr=f.y[0] + f.y[1], sense=pyo.maximize)
    m.cost = pyo.Objective(expr=(f.y[1] - 2 * f.y[0]) * unit)
    record = solve(m).adc
    assert (record.objective, record.worst_objective) == approx((-2, 1))


def test_a_follower_with_no_free_variable_and_no_constraint():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-1, 2), initialize=0)
    m.follower = b = adc.OptimalValue(expose=True)
    b.y = pyo.Var()
    b.y.fix(1)
    b.cost = pyo.Objective(expr=(b.y - m.x) ** 2)
    m.cost = pyo.Objective(expr=m.x + b.y - b.expr)
    record = solve(m, time_limit=5).adc
    assert record.objective == record.worst_objective == approx(-4)
