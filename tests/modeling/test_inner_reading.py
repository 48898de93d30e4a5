"""The short ways by which inner LPs and QPs are read, against closed forms."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_adc as adc
from tests.support import needs_scip, solved


def _model(cost, limit=None):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-1, 2), initialize=0.5)
    m.fixed = pyo.Var(initialize=3)
    m.fixed.fix()
    m.inner = b = adc.OptimalValue(expose=True)
    b.y = pyo.Var(bounds=(-4, 4))
    b.cost = pyo.Objective(expr=cost(m, b.y))
    if limit is not None:
        b.limit = pyo.Constraint(expr=limit(b.y))
    m.cost = pyo.Objective(expr=(m.x - 1) ** 2)
    return m


@pytest.mark.parametrize(
    "cost, best",
    [
        (lambda m, y: (y - m.x) * (y - 3), 2),
        (lambda m, y: -(2 * (m.x * y)) + y**2, 1),
        (lambda m, y: y**2 / 4 - m.x * y, 2),
        (lambda m, y: (m.fixed + 1) * y + y * y, -2),
        (lambda m, y: (y - y + 2) * y + (y - m.fixed) ** 2, 2),
        (lambda m, y: (y - 3) ** 2 + (m.x + 1) * abs(y), 2),
    ],
)
def test_a_quadratic_cost_is_read_however_it_is_written(cost, best):
    m = _model(cost)
    solved(m)
    assert (m.x.value, m.inner.y.value) == approx((1, best), abs=1e-4)


@needs_scip
@pytest.mark.parametrize(
    "cost, limit, value",
    [
        (lambda m, y: y**2 - abs(y), None, -0.25),
        (lambda m, y: y**2 + (m.x - 2) * abs(y), None, -0.25),
        (lambda m, y: (abs(y) - 1) ** 2, None, 0),
        (lambda m, y: abs(abs(y) - 1), None, 0),
        (lambda m, y: y**2, lambda y: abs(y) >= 1, 1),
        (lambda m, y: y**2, lambda y: abs(y) == 1, 1),
        (lambda m, y: y**2, lambda y: abs(y) >= 4, 16),
    ],
)
def test_a_kink_that_a_quadratic_problem_may_fall_with_is_solved_globally(cost, limit, value):
    m = _model(cost, limit)
    assert solved(m) == approx(0, abs=1e-7)
    assert pyo.value(m.inner.cost) == approx(value, abs=1e-4)


def test_followers_share_only_what_is_equal():
    weights, slopes, targets = [1, 1, 2, 1], [1, 1, 1, 3], [0, 5, 5, 5]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(1, 2))

    @m.OptimalValue(range(4), expose=True)
    def inner(b, i):
        b.y = pyo.Var()
        b.cost = pyo.Objective(expr=weights[i] * (b.y - targets[i]) ** 2 + slopes[i] * m.x * b.y)

    m.cost = pyo.Objective(expr=m.x)
    solved(m)
    best = targets - np.divide(slopes, weights) / 2
    assert [b.y.value for b in m.inner.values()] == approx(best, abs=1e-5)


def test_a_follower_is_majorized_with_a_gamma_of_its_own():
    m = _model(lambda m, y: (y - 3) ** 2 + m.x * y)
    pyo.TransformationFactory("adc.majorize").apply_to(m, gamma={"inner": 0.1})
    assert not m.cost.active
