"""A global solver's bound is taken only where it can hold, and `adc.exact` says where it cannot."""

import logging
import math

import pyomo.environ as pyo
import pytest

from tests.support import needs_scip, scalar, solve


def product(upper):
    """The start is a local minimum. At `y = 1` the cost falls as far as `x` may grow."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(1, upper), initialize=1)
    m.y = pyo.Var(bounds=(0, 1), initialize=0)
    m.cost = pyo.Objective(expr=m.x + 5 * m.y - 1.0001 * m.x * m.y)
    return m


def warnings_of(model, caplog):
    with caplog.at_level(logging.WARNING, "pyomo_adc"):
        pyo.TransformationFactory("adc.exact").create_using(model)
    return " ".join(each.getMessage() for each in caplog.records if each.name == "pyomo_adc")


@needs_scip
def test_no_bound_for_a_product_with_an_unbounded_factor():
    record = solve(product(None), gap=1e-4).adc
    assert record.status != "optimal" and record.bound in (None, -math.inf)
    assert "'cost' has an unbounded factor" in " ".join(record.notes)


@needs_scip
def test_a_bound_that_the_constraints_imply_is_enough():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, None))
    m.budget = pyo.Constraint(expr=m.x[0] + 2 * m.x[1] <= 8)
    m.area = pyo.Objective(expr=m.x[0] * m.x[1], sense=pyo.maximize)
    record = solve(m, gap=1e-4).adc
    assert record.status == "optimal"
    assert record.objective == pytest.approx(8) and record.bound >= 8 - 1e-7


@needs_scip
def test_a_pole_that_only_repels_keeps_the_bound():
    """The least of `x - 2 log(x)` is at 2, and that of the cosine is 0 there too."""
    m = scalar(lambda x: x - 2 * pyo.log(x) + 1 - pyo.cos(3 * (x - 2)), 4.0, (0, 6))
    record = solve(m, gap=1e-4).adc
    least = 2 - 2 * math.log(2)
    assert record.status == "optimal"
    assert record.objective == pytest.approx(least) and record.bound <= least + 1e-7


def test_a_convex_model_with_a_pole_keeps_its_bound(caplog):
    m = scalar(lambda x: 3 * x + 12 / x, 1.0, (0, None))
    assert not warnings_of(m, caplog)
    record = solve(m, gap=1e-4).adc
    assert record.status == "optimal" and record.bound == pytest.approx(12)


@pytest.mark.parametrize(
    ("model", "fault"),
    [
        (lambda: product(None), "unbounded factor"),
        (lambda: scalar(lambda x: pyo.log(x) + x, 1.0, (0, 5)), "no pole"),
    ],
)
def test_the_exact_model_warns_by_name(model, fault, caplog):
    said = warnings_of(model(), caplog)
    assert fault in said and "'cost'" in said


def test_the_advice_on_a_product_works(caplog):
    assert not warnings_of(product(50), caplog)


def test_the_exact_model_names_the_bound_that_avoids_sos_sets(caplog):
    m = pyo.ConcreteModel()
    m.left = pyo.Var(bounds=(0, 9))
    m.right = pyo.Var(bounds=(0, None))
    m.apart = pyo.Constraint(expr=abs(m.left - m.right) >= 3)
    m.cost = pyo.Objective(expr=2 * m.left + m.right)
    said = warnings_of(m, caplog)
    assert "SOS" in said and "'apart'" in said and "'right'" in said and "'left'" not in said
    caplog.clear()
    m.right.setub(100)
    assert not warnings_of(m, caplog)
    exact = pyo.TransformationFactory("adc.exact").create_using(m)
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(exact))
    assert exact.right.value == pytest.approx(3)
