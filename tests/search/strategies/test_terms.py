"""The search for scenarios to give up, on problems whose descents end far from the best."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_adc as adc
from benchmarks.instances import quantiles
from benchmarks.instances.portfolio import portfolio, simulated
from benchmarks.peers import milp
from tests.support import solve, solved, values


def test_a_credit_book_goes_into_one_bond():
    assert solved(portfolio(quantiles.credit_book(10), 0.0), effort=0.3) == approx(0.034062, 1e-4)


def test_a_quiet_asset_is_found():
    returns = quantiles.with_quiet_asset(simulated(250, 12), 3)
    assert solved(portfolio(returns), effort=0.3) == approx(0, abs=1e-12)


@pytest.mark.parametrize("seed", range(2))
def test_least_median_regression_ignores_the_outliers(seed):
    data = quantiles.leveraged(seed)
    m = quantiles.least_median(*data)
    assert solved(m) <= quantiles.median_residual(*data, np.ones(5))
    assert values(m.beta)[1:] == approx(np.ones(4), abs=0.2)


@pytest.mark.parametrize("seed", range(3))
def test_small_portfolios_reach_the_milps_optimum(seed):
    returns = simulated(60, 6, seed)
    best = milp.value_at_risk(returns, milp.big_m(returns, None, 0.9, 60)[0], 0.9)
    assert solved(portfolio(returns, None, 0.9)) == approx(best, rel=2e-4)


def test_a_turnover_limit_and_two_terms_hold():
    returns = simulated(120, 8)
    m = portfolio(returns, None, 0.9)
    m.turnover = pyo.Constraint(expr=sum(abs(w - 1 / 8) for w in m.w.values()) <= 0.6)
    m.worst = adc.ValueAtRisk(gain=adc.Sampled(returns, m.w), level=0.98)
    m.floor = pyo.Constraint(expr=m.worst.expr >= pyo.value(m.worst.expr))
    first = solved(m.clone(), effort=0)
    assert solved(m) < first


@pytest.mark.heavy
def test_effort_scales_the_work_and_zero_confirms():
    returns = simulated(800, 15)
    counts = [solve(portfolio(returns), effort=effort).adc.subproblems for effort in (0.1, 1)]
    assert counts[0] < counts[1]
    m = portfolio(returns)
    best = solved(m, effort=0.3)
    again = solve(m, effort=0).adc
    assert (again.status, again.objective) == ("locallyOptimal", approx(best, rel=1e-9))
    assert again.subproblems <= 3
