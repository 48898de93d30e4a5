import math
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_adc as adc
from benchmarks.instances import dc, inverse, networks, power
from tests.cases import models
from tests.support import both_methods, needs_scip, scalar, solve, solved, values

DC = [*dc.BENCHMARK, dc.JOKI_3, dc.JOKI_7, dc.JOKI_8, dc.JOKI_9, dc.joki_5(5), dc.joki_10(7)]


@pytest.mark.parametrize("problem", DC, ids=lambda problem: problem.name)
def test_dc_problems(problem):
    m = problem.model()
    solved(m, starts=10 if problem.name.startswith("joki_10") else 1)
    assert problem.objective(values(m.x)) == pytest.approx(problem.best, abs=2e-6)
    assert problem.violation(values(m.x)) <= 5e-6


@pytest.mark.parametrize("problem", [dc.JOKI_1, dc.JOKI_6, dc.QUARTIC], ids=lambda p: p.name)
@both_methods
def test_tagged_dc_problems(problem, method):
    found = solved(problem.model(tagged=True), method=method, tolerance=1e-3)
    assert found == pytest.approx(problem.best, abs=2e-3)


@both_methods
def test_farmer_is_convex_and_solved_once(method):
    m = models.farmer()
    results = solve(m, method=method)
    assert (results.adc.status, results.adc.subproblems) == ("optimal", 1)
    assert results.adc.objective == pytest.approx(-108390)
    assert values(m.x) == pytest.approx([170, 80, 250])
    assert m.f[1.2].sell[2].value == pytest.approx(6000)


def test_farmer_with_every_variable_fixed():
    m = models.farmer()
    for variable, acres in zip(m.x.values(), (120, 80, 300), strict=True):
        variable.fix(acres)
    assert solved(m) == pytest.approx(-107240)


@pytest.mark.parametrize("with_row", [True, False])
def test_lands(with_row):
    assert solved(models.lands(with_row)) == pytest.approx(381.853333, abs=1e-5)


def test_lands_by_decomposition(monkeypatch):
    monkeypatch.setattr("pyomo_adc.families.optimal_value.LIFTED_ENTRIES", 0)
    m = models.lands(with_row=False, copies=20)
    results = solve(m)
    assert results.adc.status == "optimal"
    assert results.adc.subproblems > 1
    assert results.adc.objective == pytest.approx(381.853333, abs=1e-4)


def test_cattle_feed():
    results = solve(models.cattle_feed())
    assert (results.adc.status, results.adc.subproblems) == ("optimal", 1)
    assert results.adc.objective == pytest.approx(29.894291, abs=2e-6)


@pytest.mark.heavy
def test_joint_norm_constraint():
    squares = np.random.default_rng(3).standard_normal((200, 10, 10)) ** 2
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(10), within=pyo.NonNegativeReals)
    rows = [
        adc.maximum(sum(z * m.x[j] ** 2 for j, z in enumerate(row)) - 100 for row in sample)
        for sample in squares.tolist()
    ]
    m.worst = adc.ValueAtRisk(loss=rows, level=0.9)
    m.chance = pyo.Constraint(expr=m.worst.expr <= 0)
    m.total = pyo.Objective(expr=sum(m.x.values()), sense=pyo.maximize)
    symmetric = 100 / math.sqrt(np.sort(squares.sum(axis=2).max(axis=1))[179])
    assert symmetric <= solved(m) < 1.1 * 20.818
    assert ((squares @ np.square(values(m.x))).max(axis=1) > 100).sum() <= 20


@both_methods
def test_quantile_of_demand(method):
    m = scalar(lambda x: x)
    m.short = adc.ValueAtRisk(loss=[demand - m.x for demand in range(10, 101, 10)], level=0.8)
    m.served = pyo.Constraint(expr=m.short.expr <= 0)
    assert solved(m, method=method) == pytest.approx(80, abs=1e-4)
    assert m.x.value >= 80


def test_gains_count_from_the_other_end():
    m = scalar(None, bounds=(0, 1))
    m.sure = adc.ValueAtRisk(gain=[60 * m.x] * 95 + [0] * 5, level=0.95)
    m.best = pyo.Objective(expr=m.sure.expr, sense=pyo.maximize)
    assert solved(m) == pytest.approx(60)


def test_var_leaves_the_tie_that_cvar_picks():
    m = scalar(None, start=0.5, bounds=(0, 1))
    m.risk = adc.ValueAtRisk(loss=[m.x, 1 - m.x, 0, 0], level=0.75)
    m.cost = pyo.Objective(expr=m.risk.expr)
    assert solved(m) == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize(("expose", "seed"), [(False, 0), (True, 0), (True, 1)])
@pytest.mark.parametrize("name", [name for name in models.BILEVEL if not name.startswith("mb")])
def test_bilevel(name, expose, seed):
    found = solved(models.bilevel(name, expose), starts=10, seed=seed)
    assert found == pytest.approx(models.BILEVEL[name][-1], abs=1e-5 if expose else 2e-2)


def test_a_search_that_is_cut_short_returns_what_it_found():
    model = networks.tolls(4, 4, 4, 0).model()
    kinds = [row["kind"] for row in solve(model.clone()).adc.history]
    record = solve(model, iteration_limit=kinds.count("search") // 2).adc
    assert record.status == "maxIterations" and record.feasible
    assert record.objective > 1 and record.objective == pytest.approx(pyo.value(model.revenue))


def test_the_leaders_search_gives_up_on_a_gap_that_it_cannot_close():
    """This follower's optimum is at no vertex. All restarts would take 6,000 subproblems."""
    record = solve(models.bilevel("stackelberg", True)).adc
    assert record.objective == pytest.approx(-18) and record.subproblems < 1000


@pytest.mark.parametrize("expose", [False, True])
@both_methods
def test_bilevel_without_an_answer(expose, method):
    m = models.bilevel("mb_2007_02", expose)
    assert solve(m, method=method).adc.status in ("noSolution", "infeasible")
    assert m.follower.y[0].value is None


@needs_scip
@pytest.mark.parametrize("expose", [False, True])
def test_a_follower_with_a_local_optimum_that_the_leader_would_prefer(expose):
    assert solved(models.bilevel("mb_2007_04", expose)) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("expose", [False, True])
@pytest.mark.parametrize(
    ("name", "local"),
    [("sib_1997_02", (-12, -7)), ("cw_1990_02", (5, 9, 9.8)), ("b_1991_02", (2,))],
)
def test_plain_method_on_bilevel(name, local, expose):
    found = solved(models.bilevel(name, expose), method="plain")
    assert min(abs(found - value) for value in local) < 0.03


def test_inverse_problem_is_fitted_exactly():
    instance = inverse.generate(101)
    m = instance.model()
    assert solved(m, starts=8) == pytest.approx(instance.error(inverse.point(m)), abs=1e-9)
    assert instance.error(inverse.point(m)) < 1e-6


@both_methods
def test_constrained_inverse_problem_ends_truly_feasible(method):
    instance = replace(inverse.generate(102, n=4, m=5, d=4, rows=2), fitted=3)
    m = instance.model()
    solved(m, method=method, tolerance=2e-2 if method == "plain" else None)
    assert instance.violation(inverse.point(m)) <= 1e-7


@pytest.mark.parametrize("scenarios", [10, 200])
def test_power_planning_has_no_descent_direction(scenarios):
    instance = power.generate(scenarios, seed=5)
    m = instance.model()
    found = solve(m).adc
    x, w = power.decision(m)
    assert found.status == "locallyOptimal"
    assert found.objective == pytest.approx(instance.objective(x, w), rel=1e-9)
    for step in np.vstack([np.eye(5), -np.eye(5)]) * 1e-2:
        assert instance.objective(np.clip(x + step, 8, 15), w) >= found.objective - 1e-6
