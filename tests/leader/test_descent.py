"""Descents in the leader's space, on models with closed forms."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_adc as adc
from tests.support import needs, needs_cyipopt, needs_scip, solve, solved

WORTH = np.array([2.0, 3.0, 5.0, 8.0, 9.0])
PRICES = np.linspace(0, 12, 120001)
#: By kind: a buyer's cost of `y` in [0, 4] at a price, and its best `y`.
BUYERS = {
    "linear": (lambda y, p, w: (p - w) * y, lambda p, w: 4.0 * (p <= w)),
    "quadratic": (lambda y, p, w: (p - w) * y + y**2 / 2, lambda p, w: np.clip(w - p, 0, 4)),
    "joint": (lambda y, p, w: (y + p - w) ** 2, lambda p, w: np.clip(w - p, 0, 4)),
    "smooth": (
        lambda y, p, w: p * y - w * pyo.log(1 + y),
        lambda p, w: np.clip(w / np.maximum(p, 1e-9) - 1, 0, 4),
    ),
    "abs": (lambda y, p, w: abs(y + p - w), lambda p, w: np.clip(w - p, 0, 4)),
    "maximum": (
        lambda y, p, w: (p - w) * y + 20 * adc.maximum(y - 3, 0),
        lambda p, w: 3.0 * (p <= w),
    ),
}
every_kind = pytest.mark.parametrize("kind", BUYERS)
main_kinds = pytest.mark.parametrize("kind", ["linear", "quadratic", "smooth"])


def market(kind, start=1.0, bounds=(0, 12)):
    """A seller with a unit cost of 1 sets one price."""
    m = pyo.ConcreteModel()
    m.p = pyo.Var(bounds=bounds, initialize=start)

    @m.OptimalValue(range(len(WORTH)), expose=True)
    def buyer(b, k):
        b.y = pyo.Var(bounds=(0, 4))
        b.cost = pyo.Objective(expr=BUYERS[kind][0](b.y, m.p, WORTH[k]))

    m.sold = pyo.Expression(expr=sum(b.y for b in m.buyer.values()))
    m.profit = pyo.Objective(expr=(m.p - 1) * m.sold, sense=pyo.maximize)
    return m


def sold(kind, prices=PRICES):
    return sum(BUYERS[kind][1](prices, w) for w in WORTH)


def best(kind, prices=PRICES):
    return ((prices - 1) * sold(kind, prices)).max()


@every_kind
def test_the_best_price(kind):
    assert solved(market(kind)) == approx(best(kind), rel=1e-6)


@main_kinds
def test_a_plateau_at_the_start(kind):
    assert solved(market(kind, start=11)) == approx(best(kind), rel=1e-6)


@pytest.mark.parametrize("kind", ["linear", "quadratic"])
@pytest.mark.parametrize("bounds", [(None, None), (0, 1e9)])
def test_a_price_without_bounds(kind, bounds):
    m = market(kind, 4.0, bounds)
    profit = solved(m)
    assert profit == approx(best(kind, m.p.value + np.array([-1e-4, -1e-9, 1e-4])), rel=1e-6)


@main_kinds
def test_a_fixed_price(kind):
    m = market(kind)
    m.p.fix(5)
    assert solved(m) == approx(best(kind, np.array([5.0])))


@pytest.mark.parametrize("kind", ["linear", "quadratic"])
def test_a_whole_price(kind):
    m = market(kind)
    m.p.domain = pyo.Integers
    assert solved(m) == approx(best(kind, np.arange(13.0)))


@every_kind
def test_a_capacity_that_the_start_exceeds(kind):
    m = market(kind)
    most = 0.8 * sold(kind)[((PRICES - 1) * sold(kind)).argmax()]
    m.capacity = pyo.Constraint(expr=m.sold <= most)
    record = solve(m).adc
    assert record.status == "locallyOptimal"
    assert pyo.value(m.sold) <= most + 1e-6
    assert record.objective >= best(kind, PRICES[sold(kind) <= most]) - 1e-6
    if kind not in ("linear", "maximum"):
        assert record.worst_objective == approx(record.objective)


@main_kinds
def test_the_leaders_own_equality_and_nonlinear_constraint(kind):
    m = market(kind)
    m.q = pyo.Var(initialize=0)
    m.link = pyo.Constraint(expr=m.q == 2 * m.p)
    m.disc = pyo.Constraint(expr=m.q**2 + m.p**2 <= 5 * 1.5**2)
    assert solved(m) == approx(best(kind, np.array([1.5])), rel=1e-6)


@main_kinds
def test_duals_and_reduced_costs_are_slopes_of_the_profit(kind):
    slope = (best(kind, np.array([1.5 + 1e-6])) - best(kind, np.array([1.5 - 1e-6]))) / 2e-6
    m = market(kind, bounds=(0, 1.5))
    m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solved(m)
    assert m.rc[m.p] == approx(slope, rel=1e-5)
    m = market(kind)
    m.cap = pyo.Constraint(expr=2 * m.p <= 3)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solved(m)
    assert m.dual[m.cap] == approx(slope / 2, rel=1e-5)


@main_kinds
def test_the_followers_own_values_in_the_objective(kind):
    m = market(kind)
    m.profit.expr -= 0.3 * sum(b.expr for b in m.buyer.values())
    profit = solved(m)
    cost, reply = BUYERS[kind]

    def welfare(p):
        return (p - 1) * sold(kind, p) - 0.3 * sum(cost(reply(p, w), p, w) for w in WORTH)

    assert profit == approx(max(welfare(m.p.value + d) for d in (-1e-4, -1e-9, 1e-4)), rel=1e-6)


@main_kinds
@pytest.mark.parametrize("options", [{"iteration_limit": 1}, {"callback": lambda row: True}])
def test_a_run_that_is_stopped_at_once_has_a_point(kind, options):
    m = market(kind, 2.5)
    record = solve(m, **options).adc
    assert record.feasible
    assert record.objective >= best(kind, np.array([2.5])) - 1e-6
    assert record.worst_objective == approx(best(kind, np.array([m.p.value + 1e-8])), abs=1e-5)


@pytest.mark.parametrize(
    "kind, options",
    [
        ("linear", {"starts": 3}),
        ("quadratic", {"starts": 3}),
        pytest.param("quadratic", {"subsolver": "cyipopt"}, marks=needs_cyipopt),
        pytest.param("linear", {"gap": 1e-4}, marks=needs_scip),
    ],
)
def test_options(kind, options):
    assert solved(market(kind), **options) == approx(best(kind), rel=1e-4)


def test_workers_give_the_same_answer():
    assert solved(market("quadratic"), workers=2) == approx(solved(market("quadratic")))


@needs("distributed")
def test_dask_gives_the_same_answer():
    from distributed import Client

    with Client(processes=False, n_workers=2, dashboard_address=None) as client:
        assert solved(market("linear"), executor=client) == approx(solved(market("linear")))


@pytest.mark.parametrize("bend", [lambda y: 0, lambda y: y**2, pyo.exp])
def test_followers_that_are_infeasible_at_the_start(bend):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10), initialize=9)

    @m.OptimalValue(range(3), expose=True)
    def f(b, k):
        b.y = pyo.Var(bounds=(0, 2 + k))
        b.floor = pyo.Constraint(expr=b.y >= m.x)
        b.cost = pyo.Objective(expr=b.y + bend(b.y))

    m.cost = pyo.Objective(expr=m.x - sum(b.y for b in m.f.values()))
    assert solved(m) == approx(-4)


@pytest.mark.parametrize("bend", [0, 0.01])
def test_a_bid_that_sets_the_price(bend):
    m = pyo.ConcreteModel()
    m.bid = pyo.Var(bounds=(0, 100), initialize=0)
    m.market = b = adc.OptimalValue(expose=True)
    b.own = pyo.Var(bounds=(0, 50))
    b.rival = pyo.Var(range(3), bounds=(0, 20))
    b.balance = pyo.Constraint(expr=b.own + sum(b.rival.values()) == 50)
    offers = sum((30 + 10 * k) * b.rival[k] + bend * b.rival[k] ** 2 for k in range(3))
    b.cost = pyo.Objective(expr=m.bid * b.own + offers)
    m.profit = pyo.Objective(expr=(adc.dual(b.balance) - 20) * b.own, sense=pyo.maximize)
    assert solved(m) == approx(600)


def test_a_leader_who_runs_away_is_told_to_give_bounds():
    m = market("smooth", 20, (0, None))
    m.profit.expr = m.p + m.sold
    record = solve(m).adc
    assert record.status == "minStepLength"
    assert "Give the variables bounds" in record.message
