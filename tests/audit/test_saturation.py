"""Points at which a slope is too small for floating point, so that it seems to be zero."""

import math

import pyomo.environ as pyo
import pytest

from tests.support import scalar, solve, solved

#: Each function with a start in its flat, its bounds, and its maximum.
FLATS = {
    "exp": (pyo.exp, -900, (-1000, 0), 1.0),
    "bell": (lambda x: pyo.exp(-(x**2) / 1000), 900, (-1000, 1000), 1.0),
    "tanh": (pyo.tanh, -40, (-50, 1), math.tanh(1)),
    "falling tanh": (lambda x: -pyo.tanh(x), 40, (-1, 50), math.tanh(1)),
    "power": (lambda x: x**200.5, 0.01, (0, 1), 1.0),
    "whole power": (lambda x: -(x**41), -1e-9, (-1, 1), 1.0),
    "product": (lambda x: pyo.exp(x) * (x + 2000), -900, (-1000, 0), 2000.0),
}


@pytest.mark.parametrize("name", FLATS)
def test_a_start_in_a_flat_is_no_maximum(name):
    function, start, bounds, most = FLATS[name]
    m = scalar(function, start, bounds, pyo.maximize)
    assert solved(m) == pytest.approx(most, rel=1e-6)


def test_a_flat_in_a_constraint():
    m = scalar(None, -900, (-1000, 0))
    m.y = pyo.Var(initialize=0)
    m.row = pyo.Constraint(expr=m.y == pyo.exp(m.x))
    m.gain = pyo.Objective(expr=m.y, sense=pyo.maximize)
    assert solved(m) == pytest.approx(1)


def test_a_product_that_underflows_everywhere_gets_its_cause():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(40), bounds=(1e-11, 1e-10), initialize=2e-11)
    m.gain = pyo.Objective(expr=math.prod(m.x.values()), sense=pyo.maximize)
    record = solve(m).adc
    assert record.status == "minStepLength"
    assert "slope rounds to zero" in record.message


@pytest.mark.parametrize(
    ("function", "start", "bounds", "least"),
    [
        (pyo.tanh, -40, (-50, 1), -1.0),
        (lambda x: pyo.exp(-(x**2)), 40, (0, 50), 0.0),
        (lambda x: -pyo.exp(x), -900, (-1000, -900), 0.0),
    ],
    ids=["tanh", "bell", "at a bound"],
)
def test_the_bottom_of_a_flat_is_a_minimum(function, start, bounds, least):
    m = scalar(function, start, bounds)
    assert solved(m) == least
    assert m.x.value == start


def test_a_saturated_neuron_that_its_input_holds():
    m = scalar(None, 0.9, (0.5, 2))
    m.z, m.h = pyo.Var(range(2), initialize=0), pyo.Var(range(2), initialize=0)
    m.inputs = pyo.Constraint(range(2), rule=lambda _, j: m.z[j] == (1, -60)[j] * m.x)
    m.outputs = pyo.Constraint(range(2), rule=lambda _, j: m.h[j] == pyo.tanh(m.z[j]))
    m.gain = pyo.Objective(expr=m.h[0] + m.h[1] - m.x / 2, sense=pyo.maximize)
    best = math.atanh(math.sqrt(0.5))
    assert solved(m) == pytest.approx(math.sqrt(0.5) - 1 - best / 2)


def test_factors_that_can_only_trade_with_each_other():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(40), bounds=(1e-11, 1e-10), initialize=lambda _, j: (2e-11, 8e-11)[j % 2])
    m.total = pyo.Constraint(expr=1e11 * sum(m.x.values()) == 200)
    m.gain = pyo.Objective(expr=math.prod(m.x.values()), sense=pyo.maximize)
    assert solve(m).adc.status == "minStepLength"
