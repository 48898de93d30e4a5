"""Leaders that start where a nonlinear follower ignores them."""

import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_adc as adc
from benchmarks.instances.followers import risk_limit
from tests.support import solved


@pytest.mark.parametrize("largest", [3, 20])
def test_a_limit_that_is_slack_almost_everywhere(largest):
    """The follower buys along (1, 2) until its budget binds."""
    assert solved(risk_limit(largest)) == approx(-1 / 3, abs=1e-4)


@pytest.mark.parametrize("noise", [0.01, 0.003])
def test_logit_shares_that_are_all_but_zero(noise):
    """Some utilities give any shares, so the leader can have those it wants."""
    m = pyo.ConcreteModel()
    m.utility = u = pyo.Var(range(2), bounds=(-1, 1), initialize={0: 0.1, 1: 0.9})
    m.f = adc.OptimalValue(expose=True)
    m.f.y = y = pyo.Var(range(2), bounds=(0, 1))
    m.f.total = pyo.Constraint(expr=y[0] + y[1] == 1)
    m.f.cost = pyo.Objective(expr=sum(y[i] * (noise * pyo.log(y[i]) - u[i]) for i in y))
    m.cost = pyo.Objective(expr=(y[0] - 0.7) ** 2)
    assert solved(m) == approx(0, abs=1e-6)
