"""Inner problems beyond LPs and QPs, against closed forms."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.optimize import minimize_scalar

import pyomo_adc as adc
from tests.support import both_methods, inner_notes, needs_scip, solve, solved, values


def outer(low, high, start=None, expose=False):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(low, high), initialize=start)
    m.f = adc.OptimalValue(expose=expose)
    return m, m.f


def in_matrix(expose):
    m, f = outer(0.5, 4, 1, expose)
    f.y = pyo.Var(bounds=(0, None))
    f.demand = pyo.Constraint(expr=m.x * f.y >= 2)
    f.cost = pyo.Objective(expr=3 * f.y)
    return m, lambda x: 6 / x, lambda x: 2 / x


def lasso(expose):
    m, f = outer(0.5, 4, 1, expose)
    f.y = pyo.Var()
    f.cost = pyo.Objective(expr=(f.y - 5) ** 2 / 2 + m.x * abs(f.y))
    return m, lambda x: 5 * x - x * x / 2, lambda x: 5 - x


def utility(expose):
    m, f = outer(0.5, 4, 1, expose)
    f.y = pyo.Var(bounds=(1e-3, None))
    f.gain = pyo.Objective(expr=4 * pyo.log(f.y) - m.x * f.y, sense=pyo.maximize)
    return m, lambda x: 4 * np.log(4 / x) - 4, lambda x: 4 / x


def ball(expose):
    m, f = outer(0.5, 4, 1, expose)
    f.y = pyo.Var()
    f.z = pyo.Var()
    f.inside = pyo.Constraint(expr=adc.norm([f.y, f.z]) <= 2)
    f.gain = pyo.Objective(expr=m.x * f.y + f.z, sense=pyo.maximize)
    return m, lambda x: 2 * np.hypot(x, 1), lambda x: 2 * x / np.hypot(x, 1)


def distance(expose):
    m, f = outer(0.5, 4, 1, expose)
    f.y = pyo.Var()
    f.cost = pyo.Objective(expr=adc.norm([f.y - m.x, 1]) + 0.6 * f.y)
    return m, lambda x: 0.8 + 0.6 * x, lambda x: x - 0.75


def kinked_row(expose):
    m, f = outer(0.5, 4, 1, expose)
    f.y = pyo.Var()
    f.band = pyo.Constraint(expr=adc.minimum(m.x - f.y / 2, 9 - abs(f.y)) >= 0)
    f.cost = pyo.Objective(expr=-f.y)
    return m, lambda x: -2 * x, lambda x: 2 * x


def no_cone(expose):
    m, f = outer(0.5, 4, 1, expose)
    f.y = pyo.Var()
    f.cost = pyo.Objective(expr=f.y * pyo.atan(f.y) - pyo.log(1 + f.y**2) / 2 - m.x * f.y / 4)
    return m, lambda x: np.log(np.cos(x / 4)), lambda x: np.tan(x / 4)


def curved_outside(expose):
    m, f = outer(0.5, 4, 1, expose)
    f.y = pyo.Var()
    f.floor = pyo.Constraint(expr=f.y >= pyo.sqrt(m.x))
    f.cost = pyo.Objective(expr=pyo.exp(f.y))
    return m, lambda x: np.exp(np.sqrt(x)), np.sqrt


KINDS = [in_matrix, lasso, utility, ball, distance, kinked_row, no_cone, curved_outside]
GRID = np.linspace(0.5, 4, 35_001)
USES = {
    "down": lambda v, x: v + 4 * (x - 2) ** 2,
    "up": lambda v, x: -v + 4 * (x - 2) ** 2,
    "both": lambda v, x: (v - 1) ** 2 / 20 + 4 * (x - 2) ** 2,
}


@pytest.mark.parametrize("use", USES.values(), ids=USES)
@pytest.mark.parametrize("kind", KINDS)
def test_value_on_either_side(kind, use):
    m, value, answer = kind(False)
    m.cost = pyo.Objective(expr=use(m.f.expr, m.x))
    assert solved(m) == approx(use(value(GRID), GRID).min(), abs=1e-5)
    assert m.f.y.value == approx(answer(m.x.value), abs=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_exposed(kind):
    m, _, answer = kind(True)
    m.cost = pyo.Objective(expr=(m.f.y - answer(2.5)) ** 2 + (m.x - 2.4) ** 2)
    best = ((answer(GRID) - answer(2.5)) ** 2 + (GRID - 2.4) ** 2).min()
    assert solved(m) == approx(best, abs=1e-6)
    assert m.f.y.value == approx(answer(m.x.value), abs=1e-5)


@pytest.mark.parametrize("kind, use", [(in_matrix, "down"), (ball, "down"), (ball, "up")])
def test_the_papers_method(kind, use):
    m, value, _ = kind(False)
    m.cost = pyo.Objective(expr=USES[use](m.f.expr, m.x))
    assert solved(m, method="plain") == approx(USES[use](value(GRID), GRID).min(), abs=1e-2)


def test_every_value_in_the_history_is_true():
    m, value, _ = in_matrix(False)
    m.cost = pyo.Objective(expr=m.f.expr + m.x)
    for limit in range(1, 5):
        m.x.value = 0.6
        record = solve(m, iteration_limit=limit).adc
        assert record.objective == approx(value(m.x.value) + m.x.value, rel=1e-8)


def test_a_slack_limit_loads_the_inner_optimum():
    m, _, answer = utility(False)
    m.enough = pyo.Constraint(expr=m.f.expr >= -30)
    m.cost = pyo.Objective(expr=(m.x - 2) ** 2)
    solved(m)
    assert m.f.y.value == approx(answer(2))


ROOTS = np.random.default_rng(0).normal(size=(6, 6)) / 10
MEANS = np.linspace(0.1, 0.3, 6)


@pytest.mark.parametrize("written", ["norm", "squares"])
def test_a_worst_case_over_an_ellipsoid_is_convex(written):
    def portfolio(worst_of):
        m = pyo.ConcreteModel()
        m.w = pyo.Var(range(6), bounds=(0, 1))
        m.invested = pyo.Constraint(expr=sum(m.w.values()) == 1)
        m.gain = pyo.Objective(expr=worst_of(m, list(m.w.values())), sense=pyo.maximize)
        return m

    def tagged(m, w):
        m.f = f = adc.OptimalValue()
        f.z = pyo.Var(range(6))
        z = list(f.z.values())
        f.ball = pyo.Constraint(expr=(adc.norm(z) if written == "norm" else np.dot(z, z)) <= 1)
        f.cost = pyo.Objective(expr=(MEANS + ROOTS @ z) @ w)
        return f.expr

    m = portfolio(tagged)
    record = solve(m).adc
    assert record.status == "optimal"
    closed = portfolio(lambda m, w: MEANS @ w - adc.norm(list(ROOTS.T @ w)))
    assert record.objective == approx(solved(closed), rel=1e-6)
    pulls = ROOTS.T @ values(m.w)
    assert values(m.f.z) == approx(-pulls / np.linalg.norm(pulls), abs=1e-5)


def test_a_worst_case_over_a_divergence_is_convex():
    losses = np.array([1.0, -2.0, 0.5])
    m, f = outer(0, 5)
    f.p = pyo.Var(range(3), bounds=(0, 1))
    f.total = pyo.Constraint(expr=sum(f.p.values()) == 1)
    f.near = pyo.Constraint(expr=sum(p * pyo.log(3 * p) for p in f.p.values()) <= 0.1)
    f.loss = pyo.Objective(
        expr=sum(f.p[i] * (losses[i] * m.x + i) for i in f.p), sense=pyo.maximize
    )
    m.cost = pyo.Objective(expr=f.expr)
    record = solve(m).adc

    def worst(x):
        def bound(t):
            return 0.1 * t + t * math.log(np.exp((losses * x + np.arange(3)) / t).mean())

        return minimize_scalar(bound, bounds=(0.05, 50), method="bounded").fun

    assert record.status == "optimal"
    assert record.objective == approx(minimize_scalar(worst, bounds=(0, 5)).fun, abs=1e-5)


def test_a_cvar_of_conic_recourse_is_convex():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10))

    @m.OptimalValue([2, 4, 6, 8])
    def f(b, demand):
        b.y = pyo.Var()
        b.served = pyo.Constraint(expr=b.y + m.x >= demand)
        b.cost = pyo.Objective(expr=pyo.exp(b.y))

    m.risk = adc.ConditionalValueAtRisk(loss=m.f, level=0.5)
    m.cost = pyo.Objective(expr=m.x + m.risk.expr)
    record = solve(m).adc
    assert record.status == "optimal"
    assert record.objective == approx(math.log((math.exp(6) + math.exp(8)) / 2) + 1)


def test_an_exposed_traffic_equilibrium():
    """Two roads with BPR times. A toll on the first earns most where the grid says."""
    m, f = outer(0, 20, 0, expose=True)
    f.flow = pyo.Var(range(2), bounds=(0, None))
    f.demand = pyo.Constraint(expr=sum(f.flow.values()) == 2)
    areas = (t * (v + 0.15 * v**5 / 5) for t, v in zip((3, 6), f.flow.values(), strict=True))
    f.cost = pyo.Objective(expr=sum(areas) + m.x * f.flow[0])
    m.revenue = pyo.Objective(expr=m.x * f.flow[0], sense=pyo.maximize)
    flows = np.linspace(0, 2, 20_001)
    tolls = 6 * (1 + 0.15 * (2 - flows) ** 4) - 3 * (1 + 0.15 * flows**4)
    assert solved(m) == approx((tolls * flows).max(), rel=1e-6)


@needs_scip
@pytest.mark.parametrize(
    "cost, best",
    [
        (lambda x, y: x * abs(y) + y**2, -0.25e-4),
        (lambda x, y: -abs(y), -1),
        (lambda x, y: y**3 + x, -1.01),
        (lambda x, y: x * pyo.exp(y), -0.01 * np.e),
    ],
)
def test_what_is_not_convex_is_solved_globally(cost, best):
    m, f = outer(-0.01, 4, 1)
    f.y = pyo.Var(bounds=(-1, 1))
    f.cost = pyo.Objective(expr=cost(m.x, f.y))
    m.cost = pyo.Objective(expr=f.expr)
    assert solved(m) == approx(best, abs=1e-7)


def test_the_edge_of_a_matrix_domain():
    m, _, _ = in_matrix(False)
    m.f.y.setub(1)
    m.cost = pyo.Objective(expr=m.f.expr + 10 * m.x)
    record = solve(m).adc
    assert record.status == "locallyOptimal" and record.objective == approx(23)
    assert "'f' is infeasible" in record.notes[0] and "f.demand" in record.notes[0]
    m.x.value = 1.9
    assert pyo.value(m.f.expr) == math.inf


@both_methods
@pytest.mark.parametrize("sense", [pyo.maximize, pyo.minimize])
def test_a_domain_that_stops_the_objective_is_noted(sense, method):
    m, f = outer(0, 1, 0.1)
    f.y = pyo.Var()
    f.demand = pyo.Constraint(expr=f.y >= 100 + 50 * m.x)
    f.capacity = pyo.Constraint(expr=f.y <= 120)
    f.cost = pyo.Objective(expr=f.y)
    m.cost = pyo.Objective(expr=f.expr - 50 * (1 + sense) * m.x, sense=sense)
    record = solve(m, method=method).adc
    assert m.x.value == approx(0.4, abs=1e-3)
    (note,) = inner_notes(record)
    assert all(word in note for word in ("'f' is infeasible", "'f.demand'", "'f.capacity'"))
    m.x.setub(0.3)
    assert not inner_notes(solve(m, method=method).adc)
