"""A model that is solved again shows every change to its inner problems."""

import gc
import pickle
import weakref

import pyomo.environ as pyo
import pytest

import pyomo_adc as adc


def shop(kind=adc.OptimalValue):
    """With `pyo.Block` it is the extensive form."""
    m = pyo.ConcreteModel()
    for name, value in {"price": 3, "demand": 8, "share": 0.9, "most": 50, "least": 0}.items():
        m.add_component(name, pyo.Param(initialize=value, mutable=True, within=pyo.Reals))
    m.stock = pyo.Var(bounds=(0, 20))
    m.extra = pyo.Var(bounds=(0, 5))
    m.gift = pyo.Var(bounds=(0, 3))
    m.gift.fix(1)
    m.supply = pyo.Expression(expr=m.share * m.stock + m.extra + m.gift)
    m.day = b = kind()
    b.sold = pyo.Var(bounds=(0, m.most))
    b.waste = pyo.Var(bounds=(0, None))
    b.balance = pyo.Constraint(expr=b.sold + b.waste / m.share == m.supply)
    b.market = pyo.Constraint(expr=(m.least, b.sold, m.demand))
    b.spare = pyo.Constraint(expr=b.sold <= 4)
    b.spare.deactivate()
    cost = 0.1 * b.waste - m.price * b.sold + 0.5 * m.extra + m.demand
    b.cost = (pyo.Expression if kind is pyo.Block else pyo.Objective)(expr=cost)
    m.cost = pyo.Objective(expr=m.stock + m.extra + (b.cost if kind is pyo.Block else b.expr))
    return m


def solved_thrice():
    m = shop()
    solver = pyo.SolverFactory("prox_adc")
    for _ in range(3):
        solver.solve(m)
    return m, solver


def add_variable(m):
    m.day.bought = pyo.Var(bounds=(0, 2))
    m.day.cost.expr = m.day.cost.expr - m.day.bought


CHANGES = {
    "price": lambda m: m.price.set_value(5),
    "right side": lambda m: m.demand.set_value(11),
    "matrix": lambda m: m.share.set_value(0.5),
    "bound's Param": lambda m: m.most.set_value(6),
    "equal sides": lambda m: (m.least.set_value(8), m.price.set_value(0)),
    "infinite side": lambda m: m.least.set_value(-float("inf")),
    "bound": lambda m: m.day.waste.setlb(2),
    "domain": lambda m: setattr(m.day.sold, "domain", pyo.UnitInterval),
    "fixed inner": lambda m: m.day.sold.fix(3),
    "fixed outer": lambda m: m.extra.fix(4),
    "fixed value": lambda m: m.gift.fix(2.5),
    "unfixed": lambda m: m.gift.unfix(),
    "activated": lambda m: m.day.spare.activate(),
    "deactivated": lambda m: m.day.market.deactivate(),
    "deleted": lambda m: m.day.del_component("market"),
    "new constraint": lambda m: m.day.add_component("new", pyo.Constraint(expr=m.day.waste >= 1)),
    "new relation": lambda m: m.day.market.set_value(m.day.sold <= 2),
    "named expression": lambda m: m.supply.set_value(2 * m.stock),
    "new variable": add_variable,
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_every_change_is_seen(change):
    m, solver = solved_thrice()
    whole = shop(pyo.Block)
    change(m)
    change(whole)
    right = pyo.SolverFactory("highs").solve(whole).problem.upper_bound
    for _ in range(4):
        assert solver.solve(m).adc.objective == pytest.approx(right)


def test_a_new_sense_is_seen():
    m, solver = solved_thrice()
    m.day.cost.sense = pyo.maximize  # it then wastes all of the gift
    assert solver.solve(m).adc.objective == pytest.approx(8 + 0.1 * 0.9)


def test_a_side_that_was_infinite_comes_back():
    m = shop()
    m.least = -float("inf")
    m.price = 0
    solver = pyo.SolverFactory("prox_adc")
    for _ in range(3):
        solver.solve(m)
    m.least = 1.9
    assert solver.solve(m).adc.objective == pytest.approx(8 + 1)


@pytest.mark.parametrize("name, value", [("price", float("inf")), ("share", 0), ("most", -1)])
def test_a_faulty_value_is_named(name, value):
    m, solver = solved_thrice()
    m.component(name).set_value(value)
    with pytest.raises(adc.ModelError, match="'day"):
        solver.solve(m)


@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_is_a_model_of_its_own(copy):
    m, solver = solved_thrice()
    other = copy(m)
    other.demand = 10
    assert solver.solve(other).adc.objective == pytest.approx(10 + 10 - 30)


def test_a_solver_keeps_no_model_alive():
    m, solver = solved_thrice()
    model = weakref.ref(m)
    del m
    gc.collect()
    assert model() is None and solver.available()
