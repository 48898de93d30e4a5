"""Inner problems that repeat a limit on the outer variables, and the notes on their edges."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.optimize import minimize_scalar

import pyomo_adc as adc
from tests.support import inner_notes, solve, solved

DEMANDS = [(6, 9), (8, 7), (9, 12)]
#: Each limit keeps the stocks short of the demands, so it stops the objective.
LIMITS = {
    "sum": lambda x: x[0] + 2 * x[1] <= 12,
    "equality": lambda x: x[0] + 2 * x[1] == 12,
    "range": lambda x: (3, x[0] + 2 * x[1], 12),
    "one variable": lambda x: x[1] <= 4,
    "disc": lambda x: x[0] ** 2 + x[1] ** 2 <= 36,
    "kink": lambda x: abs(x[0] - 3) + x[1] <= 5,
}
#: Where each limit is tight: the range of `x[0]`, and `x[1]` as a function of it.
EDGES = {
    **dict.fromkeys(("sum", "equality", "range"), ((0, 12), lambda first: 6 - first / 2)),
    "one variable": ((0, 20), lambda first: 4),
    "disc": ((0, 6), lambda first: np.sqrt(36 - first**2)),
    "kink": ((0, 8), lambda first: 5 - abs(first - 3)),
}
COSTS = {
    "linear": lambda short: 5 * short[0] + 7 * short[1],
    "quadratic": lambda short: 5 * short[0] + 7 * short[1] + short[0] ** 2 + short[1] ** 2,
    "nonlinear": lambda short: 5 * short[0] + 7 * short[1] + pyo.exp(short[0] / 4),
}


def stocks(limit, cost="linear", bounds=(0, None), **keywords):
    """A two-stage model whose scenarios hold `limit`, and whose first stage does not yet."""

    def scenario(_, at):
        s = pyo.ConcreteModel()
        s.x = pyo.Var(range(2), bounds=bounds)
        s.short = pyo.Var(range(2), bounds=(0, 100))
        s.met = pyo.Constraint(range(2), rule=lambda s, j: s.x[j] + s.short[j] >= DEMANDS[at][j])
        if limit:
            s.room = pyo.Constraint(expr=limit(s.x))
        s.cost = pyo.Objective(expr=sum(s.x.values()) + COSTS[cost](s.short))
        return s

    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, 20), initialize=1)
    m.f = adc.OptimalValue(range(len(DEMANDS)), rule=scenario, link={"x": m.x}, **keywords)
    m.cost = pyo.Objective(expr=sum(f.expr for f in m.f.values()) / len(DEMANDS))
    return m


def least_cost(edge, cost):
    """Each scenario buys just what it lacks, and the cost is convex, so one search finds it."""
    ends, second = edge

    def mean(first):
        x = np.array([first, second(first)])
        return x.sum() + np.mean([COSTS[cost](np.maximum(each - x, 0)) for each in DEMANDS])

    return minimize_scalar(mean, bounds=ends, options={"xatol": 1e-10}).fun


def edges(record):
    assert record.feasible
    return [note for note in inner_notes(record) if note.startswith("Just beyond")]


@pytest.mark.parametrize("expose", [False, True])
@pytest.mark.parametrize("cost", COSTS)
@pytest.mark.parametrize("limit", LIMITS)
def test_a_limit_that_the_outer_model_has_too(limit, cost, expose):
    hidden = solve(stocks(LIMITS[limit], cost, expose=expose), effort=0).adc
    m = stocks(LIMITS[limit], cost, expose=expose)
    m.room = pyo.Constraint(expr=LIMITS[limit](m.x))
    stated = solve(m, effort=0).adc
    assert not edges(stated)
    assert edges(hidden)
    best = least_cost(EDGES[limit], cost)
    for record in (hidden, stated):
        assert record.status == ("locallyOptimal" if expose else "optimal")
        assert record.objective == approx(best, rel=1e-6)
    assert pyo.value(m.cost) == approx(best, rel=1e-6)


@pytest.mark.parametrize("cost", COSTS)
@pytest.mark.parametrize("as_bound", [False, True])
def test_a_linked_variables_bound(as_bound, cost):
    m = stocks(None, cost, bounds=(0, 4))
    assert edges(solve(m.clone()).adc)
    if as_bound:
        m.x.setub(4)
    else:
        m.most = pyo.Constraint(range(2), rule=lambda m, j: 3 * m.x[j] <= 12)
    assert not edges(solve(m).adc)
    assert [x.value for x in m.x.values()] == approx([4, 4])


@pytest.mark.parametrize("method", ["accelerated", "plain"])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_limit_that_follows_from_others_in_other_units(unit, method):
    m = stocks(LIMITS["sum"])
    m.first = pyo.Constraint(expr=unit * (m.x[0] + m.x[1]) <= unit * 8)
    m.second = pyo.Constraint(expr=m.x[1] <= 4)
    assert not edges(solve(m, method=method).adc)
    assert [x.value for x in m.x.values()] == approx([4, 4], abs=1e-3)


@pytest.mark.parametrize("cost", COSTS)
def test_a_looser_outer_limit_leaves_the_note(cost):
    m = stocks(LIMITS["sum"], cost)
    m.room = pyo.Constraint(expr=m.x[0] + 2 * m.x[1] <= 12.01)
    assert "room" in edges(solve(m).adc)[0]


@pytest.mark.parametrize("cost", COSTS)
def test_a_true_edge_is_named_beside_a_repeated_limit(cost):
    m = stocks(LIMITS["sum"], cost)
    m.room = pyo.Constraint(expr=LIMITS["sum"](m.x))
    m.f[2].scarce = pyo.Constraint(expr=m.f[2].short[1] <= 7)
    (note,) = edges(solve(m).adc)
    assert [x.value for x in m.x.values()] == approx([2, 5])
    assert "f[2].scarce" in note and "room" not in note and "others" not in note


def test_an_integer_first_stage():
    m = stocks(LIMITS["sum"])
    m.x.domain = pyo.NonNegativeIntegers
    m.room = pyo.Constraint(expr=LIMITS["sum"](m.x))
    assert not edges(solve(m).adc)
    assert m.x[0].value + 2 * m.x[1].value == 12


@pytest.mark.parametrize("cost", [lambda y: -y, lambda y: pyo.exp(-y) - 1])
@pytest.mark.parametrize(
    "limit",
    [
        lambda x, y: x**2 + y <= 2,
        lambda x, y: x + y <= 2**0.5,
        lambda x, y: (abs(x - 1) + y) / 7 <= (2**0.5 - 1) / 7,
        lambda x, y: abs(x + y) <= 2**0.5,
    ],
)
def test_a_value_forgives_a_solvers_error_and_no_more(limit, cost):
    """At the root of 2 only y = 0 is left."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.f = adc.OptimalValue()
    m.f.y = pyo.Var(bounds=(0, 1))
    m.f.room = pyo.Constraint(expr=limit(m.x, m.f.y))
    m.f.cost = pyo.Objective(expr=cost(m.f.y))
    for error, value in ((1e-15, 0), (1e-7, 0), (1e-4, np.inf)):
        m.x = 2**0.5 + error
        assert pyo.value(m.f.expr) == approx(value, abs=1e-5)


def test_a_jump_is_not_forgiven():
    m = stocks(lambda x: pyo.floor(x[1]) <= 3)
    m.x[1] = 4 + 1e-9
    assert pyo.value(m.cost) == np.inf


@pytest.mark.parametrize("seed", range(3))
def test_a_tie_hides_no_descent_beside_a_repeated_equality(seed):
    """At x = 0 every u is optimal, and most of them make x look costly. The value is linear."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1), initialize=0)
    m.z = pyo.Var(bounds=(0, 5), initialize=2)
    m.room = pyo.Constraint(expr=m.x + m.z == 2)
    m.f = adc.OptimalValue()
    m.f.u = pyo.Var(bounds=(-1, 1))
    m.f.room = pyo.Constraint(expr=m.x + m.z == 2)
    m.f.cost = pyo.Objective(expr=m.x * (pyo.exp(m.f.u) - 0.5))
    m.cost = pyo.Objective(expr=m.f.expr)
    assert solved(m, effort=0, seed=seed) == approx(np.exp(-1) - 0.5, abs=1e-6)
