"""What cannot be solved is refused by name, and the model stays as it was."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements

import pyomo_adc as adc
from tests.support import needs_cyipopt, printed, solve


def inner(m, cost=lambda b, m: b.y, row=lambda b, m: b.y >= m.x[0], **y):
    """Declare the inner problem `f`, with one variable and one constraint, and return its value."""
    m.f = adc.OptimalValue()
    m.f.y = pyo.Var(bounds=(-5, 5), **y)
    m.f.row = pyo.Constraint(expr=row(m.f, m))
    if cost:
        m.f.cost = pyo.Objective(expr=cost(m.f, m))
    return m.f.expr


def vouched(m, *given, **keywords):
    value = inner(m, *given, **keywords)
    m.f.assume_convex = True
    return value


def added(m, component):
    """Declare a component as `extra`. Return its value if it is a term, and else 0."""
    m.extra = component
    return getattr(component, "expr", 0) if hasattr(component, "_read") else 0


def risk(m, **arguments):
    """Declare a value at risk as `extra`, and return its value."""
    return added(m, adc.ValueAtRisk(**{"level": 0.9} | arguments))


def two_objectives(m):
    expr = inner(m)
    m.f.other = pyo.Objective(expr=m.f.y)
    return expr


def even(m):
    m.x[1].domain = pyo.RangeSet(-4, 4, 2)
    return m.x[1]


def inner_set(m):
    expr = inner(m)
    m.f.pair = pyo.Var(range(2))
    m.f.one = pyo.SOSConstraint(var=m.f.pair, sos=1)
    return expr


def fixed_without_value(m):
    m.x[1].fix(None)
    return m.x[1]


DATA = np.arange(8.0).reshape(4, 2)
CASES = {
    r"domain of 'x\[1\]' is neither": even,
    r"value of 'x\[1\]' is None": fixed_without_value,
    "'extra' is inside the term 'f'": lambda m: inner(m, lambda b, m: b.y + risk(m, loss=[b.y, 0])),
    "'f' is not convex": lambda m: vouched(m, lambda b, m: -(b.y**2)),
    "'f.row' does not describe a convex set": lambda m: vouched(m, row=lambda b, m: b.y**2 >= 1),
    "'f.row' is a nonlinear equality": lambda m: vouched(m, row=lambda b, m: b.y**2 == 1),
    "'f.cost' jumps": lambda m: inner(m, lambda b, m: pyo.ceil(b.y)),
    "'f' needs exactly one active objective": lambda m: inner(m, None),
    "'f.cost', 'f.other'": two_objectives,
    "'f.y' is an inner variable.*expose=True": lambda m: inner(m) + m.f.y,
    "rule of 'extra' returned": lambda m: added(m, adc.OptimalValue(rule=lambda b: 3)),
    "link of 'extra' names 'z'": lambda m: added(
        m, adc.OptimalValue(rule=lambda b: pyo.ConcreteModel(), link={"z": m.x})
    ),
    "'cost'.*nan": lambda m: m.x[0] + float("nan") * m.x[1],
    r"'f.pair\[.\]' is in an SOS set": inner_set,
    "'extra.* type Disjunct": lambda m: added(m, Disjunction(expr=[[m.x[0] <= 0], [m.x[1] <= 0]])),
    "'extra' has type Complementarity": lambda m: added(
        m, Complementarity(expr=complements(m.x[0] >= 0, m.x[1] >= 0))
    ),
    "'extra' has type LogicalConstraint": lambda m: added(
        m, pyo.LogicalConstraint(expr=pyo.LogicalConstraint.Feasible)
    ),
    "'extra' and 'cost' are both active": lambda m: added(m, pyo.Objective(expr=m.x[0])),
    "g of 'extra' is concave": lambda m: added(m, adc.DifferenceOfConvex(g=-(m.x[0] ** 2), h=0)),
    "h of 'extra' is not convex": lambda m: added(
        m, adc.DifferenceOfConvex(g=0, h=pyo.cos(m.x[0]))
    ),
    "extra, scenario b.*inf": lambda m: risk(m, loss={"a": m.x[0], "b": m.x[0] + np.inf}),
    "exactly one of `loss` and `gain`": lambda m: risk(m, loss=[1], gain=[1]),
    "level of 'extra' is 95.*0.95": lambda m: risk(m, loss=[1], level=95),
    "'extra' has no scenarios": lambda m: risk(m, loss=[]),
    "probabilities sum to 0.7": lambda m: risk(m, loss=[1, 2], probabilities=[0.5, 0.2]),
    "no entry for the scenario 'b'": lambda m: risk(
        m, loss={"a": 1, "b": 2}, probabilities={"a": 0.5, "c": 0.5}
    ),
    r"coefficients\[2, 1\] is missing": lambda m: risk(
        m, loss=adc.Sampled(np.where(DATA == 5, np.nan, DATA), m.x)
    ),
    r"shape \(2, 4\)": lambda m: risk(m, loss=adc.Sampled(DATA.T, m.x)),
    "pct_change": lambda m: risk(m, loss=adc.Sampled(pd.DataFrame(DATA + 1).pct_change(), m.x)),
    r"not positive semidefinite.*cov\[0, 1\]": lambda m: risk(
        m, loss=adc.Normal([0, 0], [[1, 2], [2, 1]], m.x)
    ),
    "no worst case": lambda m: risk(m, loss=adc.Normal([0, 0], [1, 1], m.x), level=1),
    r"matrix in 'extra' has shape \(4, 2\)": lambda m: added(
        m, adc.OptimalValue(stacked=adc.Stacked(m.x, [1, 2, 3], matrix=DATA))
    ),
}


@pytest.mark.parametrize("message", CASES)
def test_refusal(message):
    m = pyo.ConcreteModel()
    steps = []
    m.x = pyo.Var(range(2), bounds=(-1, 1), initialize=0.5)

    def attempt():
        m.cost = pyo.Objective(expr=CASES[message](m))
        before = printed(m)
        try:
            solve(m, callback=steps.append)
        finally:
            assert printed(m) == before

    with pytest.raises(adc.ModelError, match=message):
        attempt()
    assert not steps


def test_a_failed_declaration_leaves_no_component():
    m = pyo.ConcreteModel()
    with pytest.raises(adc.ModelError):
        m.risk = adc.ValueAtRisk(loss=[1], level=2)
    assert m.component("risk") is None


@needs_cyipopt
def test_a_false_claim_of_convexity_stops_the_run():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-2, 2), initialize=1)
    m.f = adc.DifferenceOfConvex(g=m.x**3, h=0)
    m.cost = pyo.Objective(expr=m.f.expr + m.x)
    with pytest.raises(adc.ModelError, match="g of 'f' is not convex"):
        solve(m)
    assert m.x.value == 1
