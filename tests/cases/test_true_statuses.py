"""Small models whose units, origins or large parts invite a wrong status or value."""

import math
import re

import clarabel
import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.optimize import milp

import pyomo_adc as adc
from pyomo_adc.search.starts import Starts
from tests.cases.models import farm_recourse
from tests.support import scalar, solve, solved

FREE = (None, None)
POSITIVE = (0, None)


def pair(objective, *rows, bounds=(FREE, FREE), start=(None, None)):
    """A model of two variables, `x` and `y`."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=bounds[0], initialize=start[0])
    m.y = pyo.Var(bounds=bounds[1], initialize=start[1])
    m.cost = pyo.Objective(expr=objective(m.x, m.y))
    m.rows = pyo.Constraint(range(len(rows)), rule=lambda m, i: rows[i](m.x, m.y))
    return m


def test_a_large_square_is_feasible():
    m = pair(lambda x, t: t, lambda x, t: x**2 <= t, bounds=[(1e4, 1e5), POSITIVE])
    assert solved(m) == approx(1e8)


@pytest.mark.parametrize(
    ("function", "least", "lower", "best"),
    [(pyo.sqrt, 1e5, 0, 1e10), (pyo.log, 20, 1, math.exp(20))],
)
def test_a_slow_function_reaches_its_floor(function, least, lower, best):
    m = scalar(lambda x: x, bounds=(lower, None), row=lambda x: function(x) >= least)
    assert solved(m) == approx(best, rel=1e-5)


def test_a_variance_in_dollars():
    m = pair(lambda x, y: 0, lambda x, y: x + y == 1e5, bounds=[POSITIVE] * 2)
    m.t = pyo.Var()
    m.variance = pyo.Constraint(expr=0.04 * m.x**2 + 0.09 * m.y**2 == m.t)
    m.cost.expr = m.t
    found = solve(m)
    assert pyo.check_optimal_termination(found), found.adc
    assert found.adc.objective == approx(1e10 * 0.04 * 0.09 / 0.13)


def moved_product(origin, least):
    return pair(
        lambda x, y: x + y,
        lambda x, y: (x - origin) * (y - origin) >= least,
        bounds=[(origin, origin + 1)] * 2,
        start=[origin + 1] * 2,
    )


def test_a_product_far_from_the_origin_meets_its_row():
    assert solved(moved_product(1000, 0.5)) == approx(2000 + math.sqrt(2), abs=1e-5)


def test_a_product_far_from_the_origin_has_no_point():
    found = solve(moved_product(1e4, 2)).adc
    assert found.status in ("noSolution", "infeasible")
    assert not found.feasible


def test_products_are_not_expanded():
    c = 1e6
    m = pair(
        lambda x, y: (x - c) * (y - c) + (x - c) * (x - c - 1),
        bounds=[(c, c + 1)] * 2,
        start=[c + 0.3] * 2,
    )
    assert solved(m) == approx(-0.25)


def test_a_paid_cost_does_not_freeze_a_circle():
    m = pair(lambda x, y: y, lambda x, y: x**2 + y**2 == 1, start=(1, 0))
    m.s = pyo.Var(bounds=(1, None))
    m.cost.expr += 1e6 * m.s
    solved(m)
    assert m.y.value == approx(-1, abs=1e-5)


def test_a_paid_cost_on_shared_variables():
    m = pair(
        lambda x, y: 1e9 * (x + y) + (x - 0.9) ** 2,
        lambda x, y: x + y == 1,
        bounds=[(0, 1)] * 2,
        start=(0.1, 0.9),
    )
    solved(m)
    assert m.x.value == approx(0.9, abs=1e-3)


def test_a_large_variable_does_not_hide_a_small_one():
    m = pair(lambda x, u: u - x, bounds=[(0, 1), (1e10, None)])
    solved(m)
    assert m.x.value == approx(1)


def test_a_double_well_far_from_the_origin():
    m = scalar(lambda x: (x - 1000) ** 4 - 2 * (x - 1000) ** 2, 1000.3, (0, 2000))
    assert solved(m) == approx(-1)


def test_an_obstacle_in_map_coordinates():
    east = 5e5
    north = 5.4e6
    m = pair(
        lambda x, y: (x - east - 55) ** 2 + (y - north - 52) ** 2,
        lambda x, y: (x - east - 50) ** 2 + (y - north - 50) ** 2 >= 400,
        bounds=[POSITIVE] * 2,
        start=(east + 40, north + 45),
    )
    assert solved(m) == approx((20 - math.hypot(5, 2)) ** 2, rel=1e-5)


@pytest.mark.parametrize(("function", "upper"), [(lambda x: x**3, 1e9), (pyo.exp, 60)])
def test_a_huge_value_at_a_bound_is_not_unbounded(function, upper):
    m = scalar(function, 1, (0, upper), pyo.maximize)
    solved(m)
    assert m.x.value == approx(upper)


def test_a_distant_minimum_is_not_unbounded():
    m = scalar(lambda x: 0.2 * x - x**0.95, 1, POSITIVE)
    solved(m)
    assert m.x.value == approx((0.95 / 0.2) ** 20, rel=1e-3)


def test_a_huge_bound_holds_with_clarabel():
    m = scalar(lambda x: x, bounds=(0, 1e11), sense=pyo.maximize)
    assert solved(m, subsolver="clarabel") == approx(1e11)


@pytest.mark.heavy
def test_compound_growth_is_not_unbounded():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(300))
    m.first = pyo.Constraint(expr=m.x[0] <= 1)
    m.growth = pyo.Constraint(range(1, 300), rule=lambda m, t: m.x[t] <= 1.1 * m.x[t - 1])
    m.wealth = pyo.Objective(expr=m.x[299], sense=pyo.maximize)
    found = solve(m).adc
    assert found.status == "optimal"
    assert found.objective == approx(1.1**299)


@pytest.mark.parametrize("function", [lambda x: 1 / x, lambda x: pyo.exp(-x)])
def test_a_cost_that_only_approaches_zero_is_not_unbounded(function):
    found = solve(scalar(function, 1, (1, None)), iteration_limit=1000).adc
    assert found.status not in ("unbounded", "infeasible")


@pytest.mark.heavy
@pytest.mark.parametrize(("method", "shared"), [("accelerated", 1e6), ("plain", 1e2)])
def test_curvature_that_g_and_h_share_excuses_nothing(method, shared):
    m = scalar(None, 0, (-10, 10))
    m.f = adc.DifferenceOfConvex(
        g=shared * (m.x - 1) ** 2 + (m.x - 3) ** 2, h=shared * (m.x**2 - 2 * m.x + 1)
    )
    m.cost = pyo.Objective(expr=m.f.expr)
    solved(m, method=method)
    assert m.x.value == approx(3, abs=0.05 if method == "plain" else 1e-3)


def test_blocks_with_variables_in_different_units():
    m = scalar(None, bounds=(0, 1))

    @m.OptimalValue([1e6, 1e-6])
    def f(b, k):
        b.y = pyo.Var(bounds=(0, 10 / k))
        b.need = pyo.Constraint(expr=k * b.y + m.x >= 4)
        b.cost = pyo.Objective(expr=2 * k * b.y)

    m.cost = pyo.Objective(expr=2 * m.x + sum(f.expr for f in m.f.values()) / 2)
    assert solved(m) == approx(8)


def test_blocks_with_rows_in_different_units():
    m = scalar(None, bounds=(0, 1))

    @m.OptimalValue([(1e-6, 2), (1e6, 8)])
    def f(b, a, c):
        b.y = pyo.Var(bounds=(0, 10))
        b.z = pyo.Var(bounds=(0, 10))
        b.both = pyo.Constraint(expr=a * (b.y + b.z) >= 3 * a)
        b.one = pyo.Constraint(expr=1e5 * b.z >= 1e5 * c)
        b.cost = pyo.Objective(expr=3 * b.y + 4 * b.z)

    m.cost = pyo.Objective(expr=3 * m.x + sum(f.expr for f in m.f.values()) / 2)
    assert solved(m) == approx(21.5)


def blend(start):
    """An LP whose rows have no side but `x`. Its value is -25 - x[0] + x[1] / 2."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(-1, 1), initialize=dict(enumerate(start)))
    arrays = adc.Stacked(
        m.x,
        cost=[-3, -2, 1],
        matrix=[[1, 1, -1], [1, -2, 0], [0, 0, 0]],
        outer_matrix=[[-1, 0], [0, -1], [1, 0]],
        row_lower=0,
        row_upper=[0, 0, math.inf],
        lower=0,
        upper=[10, math.inf, math.inf],
    )
    m.f = adc.OptimalValue(stacked=arrays)
    return m


@pytest.mark.parametrize("x", [(1e-18, 0), (3e-16, 1e-18), (1, 1e-18), (1e-18, 1)])
def test_rounding_dust_in_x_does_not_change_a_value(x):
    m = blend(x)
    assert pyo.value(m.f.expr) == approx(-25 - x[0] + x[1] / 2)


def test_the_value_after_an_inverse_solve_is_the_reported_one():
    m = blend((0.7, 0.3))
    m.fit = pyo.Objective(expr=abs(m.f.expr + 25) + m.x[0] ** 2 + abs(m.x[1]))
    assert solved(m) == approx(0, abs=1e-6)


def risk_averse_farmer(relation):
    yields = np.random.default_rng(0).uniform(0.7, 1.3, 200).tolist()
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=POSITIVE)
    m.land = pyo.Constraint(expr=sum(m.x.values()) <= 500)
    m.f = adc.OptimalValue(range(200), rule=lambda b, s: farm_recourse(b, m.x, yields[s]))
    m.q = pyo.Var(range(200))
    m.named = pyo.Constraint(range(200), rule=lambda m, s: relation(m.q[s], m.f[s].expr))
    m.risk = adc.ConditionalValueAtRisk(loss=list(m.q.values()), level=0.9)
    m.cost = pyo.Objective(expr=150 * m.x[0] + 230 * m.x[1] + 260 * m.x[2] + m.risk.expr)
    return m


@pytest.mark.heavy
def test_a_variable_that_names_a_term_costs_nothing():
    convex = solved(risk_averse_farmer(lambda q, f: q >= f))
    assert solved(risk_averse_farmer(lambda q, f: q == f)) == approx(convex, rel=1e-5)


@pytest.mark.parametrize("n", [140, 145])
def test_a_jointly_convex_inner_problem_is_convex_at_any_size(n):
    m = scalar(None, bounds=(0, 3))
    m.f = adc.OptimalValue()
    m.f.y = pyo.Var(range(n), bounds=(0, 1))
    m.f.cost = pyo.Objective(expr=sum((m.f.y[i] - m.x * i / n) ** 2 for i in range(n)))
    m.cost = pyo.Objective(expr=m.f.expr - m.x)
    assert solve(m).adc.status == "optimal"


def test_a_ratio_of_small_numbers_as_a_product():
    m = pyo.ConcreteModel()
    m.w = pyo.Var(range(3), bounds=POSITIVE)
    m.t = pyo.Var()
    m.s = pyo.Var()
    m.whole = pyo.Constraint(expr=sum(m.w.values()) == 1)
    m.mean = pyo.Constraint(expr=m.t * m.s == sum((j + 1) * m.w[j] for j in m.w) / 1000)
    m.spread = pyo.Constraint(expr=adc.norm([2**j * m.w[j] / 100 for j in m.w]) <= m.s)
    m.ratio = pyo.Objective(expr=m.t, sense=pyo.maximize)
    assert solved(m) == approx(math.hypot(0.1, 0.1, 0.075), rel=1e-5)


def treatment_network(size):
    """Dirty streams pass through units that each remove a share of two pollutants."""
    random = np.random.default_rng(0)
    load = random.uniform(200, 2000, (size, 2)).tolist()
    kept = (1 - random.uniform(0.3, 0.95, (size, 2))).tolist()
    prices = random.uniform(1, 3, size).tolist()
    units = range(size)
    m = pyo.ConcreteModel()
    m.feed = pyo.Var(units, units, bounds=(0, 100))
    m.flow = pyo.Var(units, bounds=(0, 1e3))
    m.drain = pyo.Var(units, bounds=(0, 1e3))
    m.link = pyo.Var(units, units, bounds=(0, 1e3))
    m.dirt = pyo.Var(units, range(2), bounds=(0, 1e4))
    m.rows = pyo.ConstraintList()
    for u in units:
        m.rows.add(sum(m.feed[u, :]) == 20)
        m.rows.add(sum(m.feed[:, u]) + sum(m.link[:, u]) == m.flow[u])
        m.rows.add(m.drain[u] + sum(m.link[u, :]) == m.flow[u])
    for k in range(2):
        for u in units:
            entering = sum(load[i][k] * m.feed[i, u] + m.link[i, u] * m.dirt[i, k] for i in units)
            m.rows.add(m.flow[u] * m.dirt[u, k] == kept[u][k] * entering)
        m.rows.add(sum(m.drain[u] * m.dirt[u, k] for u in units) <= 600 * size)
    m.cost = pyo.Objective(expr=sum(prices[u] * m.flow[u] for u in units))
    return m


def linear_gain(m, radius=1e-3):
    """What the linearised model gains, per unit of step, within `radius` of the model's point."""
    variables = list(m.component_data_objects(pyo.Var))
    rows = list(m.rows.values())
    slopes = np.array([pyo.differentiate(row.body, wrt_list=variables) for row in rows], float)
    below = [-max(row.lslack(), 0) / radius for row in rows]
    above = [max(row.uslack(), 0) / radius for row in rows]
    room = np.array([[v.lb - v.value, v.ub - v.value] for v in variables]) / radius
    cost = pyo.differentiate(m.cost.expr, wrt_list=variables)
    return -milp(cost, bounds=tuple(room.clip(-1, 1).T), constraints=(slopes, below, above)).fun


@pytest.mark.heavy
@pytest.mark.parametrize("size", [4, 5, 6])
def test_many_bilinear_equalities_take_few_steps(size):
    m = treatment_network(size)
    found = solve(m, iteration_limit=500).adc
    assert found.status == "locallyOptimal"
    assert all(min(row.lslack(), row.uslack()) >= -1e-4 for row in m.rows.values())
    assert linear_gain(m) <= 1e-2


@pytest.fixture
def solver_calls(monkeypatch):
    """A list that grows with each call of an embedded solver."""
    calls = []

    def counted(function):
        def call(*arguments, **keywords):
            calls.append(function)
            return function(*arguments, **keywords)

        return call

    monkeypatch.setattr(clarabel, "DefaultSolver", counted(clarabel.DefaultSolver))
    monkeypatch.setattr(highspy.Highs, "run", counted(highspy.Highs.run))
    # An old HiGHS shows the size of its scheduler only by a run.
    monkeypatch.setattr("pyomo_adc.convex.highs_threads._running_size", lambda: 0)
    return calls


@pytest.mark.parametrize("limit", [3, 10, 200])
def test_every_solve_is_counted(solver_calls, limit, monkeypatch):
    """Only the LPs that find vertices to start from are not."""
    monkeypatch.setattr(Starts, "numbered", lambda self, number: self.anywhere())
    found = solve(treatment_network(3), starts=3, iteration_limit=limit).adc
    assert 0 < len(solver_calls) <= found.subproblems <= limit


def named_by_infeasible(m):
    """The model's rows and variables that the message mentions."""
    found = solve(m).adc
    assert found.status == "infeasible"
    parts = m.component_data_objects((pyo.Var, pyo.Constraint))
    return {part.name for part in parts} & set(re.findall(r"\w+(?:\[\w+\])?", found.message))


def workshop():
    m = pyo.ConcreteModel()
    m.chairs = pyo.Var(bounds=(0, 40))
    m.desks = pyo.Var(bounds=(0, 30))
    m.shelves = pyo.Var(bounds=(0, 50))
    m.storage = pyo.Constraint(expr=m.chairs + m.desks + m.shelves <= 1000)
    m.showroom = pyo.Constraint(expr=m.shelves >= 2)
    m.cost = pyo.Objective(expr=m.chairs + m.desks + m.shelves)
    return m


@pytest.mark.parametrize("factor", [1, 1e-6, 1e9])
def test_infeasible_names_the_rows_in_conflict(factor):
    m = workshop()
    m.orders = pyo.Constraint(expr=factor * (m.chairs + m.desks) >= factor * 21)
    m.timber = pyo.Constraint(expr=2 * m.chairs + 2 * m.desks <= 40)
    assert named_by_infeasible(m) == {"orders", "timber"}


def test_infeasible_names_the_bounds_in_conflict():
    m = workshop()
    m.orders = pyo.Constraint(expr=m.chairs + m.desks >= 71)
    assert named_by_infeasible(m) == {"orders", "chairs", "desks"}


def test_infeasible_names_a_curved_row():
    m = workshop()
    m.orders = pyo.Constraint(expr=m.chairs + m.desks >= 15)
    m.overtime = pyo.Constraint(expr=m.chairs**2 + m.desks**2 <= 100)
    assert named_by_infeasible(m) == {"orders", "overtime"}
