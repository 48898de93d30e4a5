"""Kinds of fault that users of similar tools have met."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_adc as adc
from benchmarks.instances import dc, inverse
from benchmarks.instances.portfolio import portfolio
from tests.cases import models
from tests.support import both_methods, printed, scalar, solve, solved, values

RETURNS = np.random.default_rng(7).standard_t(4, (200, 4)) / 100 + [0.001, 0.002, 0.003, 0.004]
LIMIT = float(np.sort(-RETURNS.mean(axis=1))[189])


@both_methods
def test_only_values_change(method):
    m = scalar(lambda x: x**2, 1, (-1, 2), pyo.maximize)
    m.other = pyo.Objective(expr=m.x)
    m.other.deactivate()
    before = printed(m)
    solved(m, method=method)
    m.x.value = 1
    assert printed(m) == before


def test_no_state_survives():
    solver = pyo.SolverFactory("prox_adc")
    m = models.farmer()
    solver.solve(scalar(lambda x: -(x**2), 1, (-1, 2)), iteration_limit=1)
    m.x[0].fix(120)
    assert solver.solve(m).adc.objective > -108390 + 1
    m.x[0].unfix()
    assert solver.solve(m).adc.objective == pytest.approx(-108390)


def test_mutable_params_are_read_anew():
    m = scalar(None, 0, (0, 200))
    m.level = pyo.Param(initialize=0.8, mutable=True)
    m.extra = pyo.Param(initialize=0, mutable=True)
    m.short = adc.ValueAtRisk(loss=[d + m.extra - m.x for d in range(10, 101, 10)], level=m.level)
    m.served = pyo.Constraint(expr=m.short.expr <= 0)
    m.cost = pyo.Objective(expr=m.x)
    assert solved(m) == pytest.approx(80)
    m.level = 0.5
    m.extra = 3
    assert solved(m) == pytest.approx(53)


@both_methods
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_sense(sense, method):
    m = scalar(lambda x: -int(sense) * x**2, 1, (-1, 2), sense)
    assert solved(m, method=method) == pytest.approx(-4 * int(sense))


def test_inner_sense():
    m = scalar(None, -2)
    m.f = adc.OptimalValue()
    m.f.y = pyo.Var(bounds=(-1, 1))
    m.f.gain = pyo.Objective(expr=m.x * m.f.y, sense=pyo.maximize)
    assert pyo.value(m.f.expr) == pytest.approx(2)


def test_shortcuts_give_full_results():
    for m in (scalar(lambda x: x, bounds=(3, 5)), scalar(None, row=lambda x: x == 3)):
        results = solve(m).adc
        assert (results.status, results.feasible, len(results.history)) == ("optimal", True, 1)
        assert results.certificate is not None
        assert m.x.value == pytest.approx(3)
    assert solve(pyo.ConcreteModel()).adc.status == "optimal"


@both_methods
def test_no_false_success(method):
    m = scalar(lambda x: x, 1, (0, 2), row=lambda x: x**2 >= 25)
    results = solve(m, method=method).adc
    assert (results.status, results.objective, m.x.value) == ("noSolution", None, 1)
    assert "'row'" in results.message


@pytest.mark.heavy
def test_infeasible_and_unbounded():
    assert (
        solve(scalar(lambda x: -(x**2), 1, (0, 2), row=lambda x: x >= 3)).adc.status == "infeasible"
    )
    assert solve(scalar(lambda x: x, 1, (2, 0))).adc.status == "infeasible"
    for objective in (lambda x: x, lambda x: -(x**2), lambda x: -abs(x), lambda x: -pyo.sqrt(x)):
        m = scalar(objective, 1)
        assert (solve(m).adc.status, m.x.value) == ("unbounded", 1)
    assert solve(scalar(lambda x: pyo.exp(-x), 1)).adc.status != "unbounded"


def counted_clock(monkeypatch):
    """A callback by which each subproblem takes a minute, and nothing else takes any time."""
    steps = []
    clock = SimpleNamespace(monotonic=lambda: 60 * len(steps))
    monkeypatch.setattr("pyomo_adc.watch.time", clock)
    return steps.append


def test_time_limit_stops_a_run(monkeypatch):
    m = inverse.generate(0).model()
    results = solve(m, time_limit=100, method="plain", callback=counted_clock(monkeypatch))
    assert results.adc.status == "maxTimeLimit"
    assert results.adc.subproblems == 2
    assert results.adc.objective == pytest.approx(pyo.value(m.fit))
    assert solve(m, time_limit=0).adc.status == "maxTimeLimit"


def test_a_note_says_that_the_search_used_the_time(monkeypatch):
    """The clock counts subproblems, and runs out soon after the first and best optimum."""
    first = solve(scalar(lambda x: x * pyo.cos(x), 9, (0, 10)), effort=0).adc.subproblems
    tick = counted_clock(monkeypatch)
    m = scalar(lambda x: x * pyo.cos(x), 9, (0, 10))
    record = solve(m, effort=10, time_limit=60 * (first + 2), callback=tick).adc
    assert record.status == "locallyOptimal" and record.objective < -9.47
    assert "cut short the search" in " ".join(record.notes)


def test_the_search_leaves_time_for_the_proof(monkeypatch):
    m = scalar(lambda x: -abs(x - 1), 2, (-5, 4))
    limit = 60 * 40
    record = solve(m, effort=1e4, gap=0, time_limit=limit, callback=counted_clock(monkeypatch)).adc
    assert (record.status, record.objective) == ("optimal", pytest.approx(-6))


def test_unused_variable_is_untouched():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(-1, 2), initialize={0: 1, 1: 0.25, 2: -0.5})
    m.cost = pyo.Objective(expr=-(m.x[0] ** 2) - m.x[2] ** 2)
    solved(m)
    assert values(m.x) == pytest.approx([2, 0.25, -1])


@both_methods
@pytest.mark.parametrize("start", [None, 50, float("nan")])
def test_bad_start(start, method):
    m = scalar(lambda x: -(x**2), None, (1, 2))
    m.x.set_value(start, skip_validation=True)
    assert solved(m, method=method) == pytest.approx(-4)


@both_methods
@pytest.mark.parametrize("start", [0.1, -0.1])
def test_start_is_used(start, method):
    m = scalar(lambda x: -(x**2), start, (-1, 1))
    solved(m, method=method)
    assert m.x.value == pytest.approx(10 * start)


@pytest.mark.parametrize(
    ("risk", "best"),
    [
        (lambda x: {"loss": [x + 1]}, 2),
        (lambda x: {"loss": adc.Normal([2], [0], [x])}, 2),
        (lambda x: {"loss": adc.Normal([1, 1], [[1, -1], [-1, 1]], [x, x])}, 2),
        (lambda x: {"loss": [2 * x, 99 * x, x], "probabilities": [0.5, 0, 0.5]}, 2),
        (lambda x: {"loss": [2, 2, 2]}, 2),
    ],
)
def test_degenerate_laws(risk, best):
    m = scalar(None, 2, (1, 3))
    m.risk = adc.ValueAtRisk(level=0.9, **risk(m.x))
    m.cost = pyo.Objective(expr=m.risk.expr)
    assert solved(m) == pytest.approx(best)


def recourse(rows, cost=lambda x, y: y):
    m = scalar(None, 0)
    m.f = adc.OptimalValue()
    m.f.y = pyo.Var()
    m.f.rows = pyo.ConstraintList()
    for row in rows(m.x, m.f.y):
        m.f.rows.add(row)
    m.f.cost = pyo.Objective(expr=cost(m.x, m.f.y))
    m.cost = pyo.Objective(expr=m.x + m.f.expr)
    return m


@both_methods
@pytest.mark.parametrize("cost", [lambda x, y: y, lambda x, y: x * y], ids=["convex", "bilinear"])
def test_recourse_infeasible_at_the_start(cost, method):
    m = recourse(lambda x, y: [y >= 1, y <= x], cost)
    m.x.setlb(0)
    assert pyo.value(m.f.expr) == np.inf
    assert solved(m, method=method) == pytest.approx(2, abs=1e-5)


@pytest.mark.parametrize(
    ("rows", "fault"),
    [(lambda x, y: [y <= x], "unbounded"), (lambda x, y: [y >= x + 1, y <= x], "infeasible")],
)
def test_inner_problem_without_a_value(rows, fault):
    with pytest.raises(adc.ModelError, match=f"'f' is {fault}"):
        solve(recourse(rows))


def test_inner_problem_infeasible_within_the_bounds():
    m = recourse(lambda x, y: [y >= 1, y <= x])
    m.x.setub(0.5)
    results = solve(m).adc
    assert results.status == "infeasible"
    assert "'f'" in results.message


def test_labels_are_matched():
    frame = pd.DataFrame(RETURNS[:60], columns=list("abcd"))
    found = []
    for columns in ("abcd", "dbca", "abc"):
        m = pyo.ConcreteModel()
        m.w = pyo.Var(list("abcd"), bounds=(0, 1))
        m.whole = pyo.Constraint(expr=sum(m.w.values()) == 1)
        m.risk = adc.ValueAtRisk(gain=adc.Sampled(frame[list(columns)], m.w), level=0.9)
        m.best = pyo.Objective(expr=m.risk.expr, sense=pyo.maximize)
        if len(columns) == 4:
            solved(m)
            found.append(values(m.w))
    assert found[0] == pytest.approx(found[1])
    with pytest.raises(adc.ModelError, match="no entry for the variable 'd'"):
        solve(m)


@pytest.mark.parametrize("money", [1e-7, 1, 1e7])
@pytest.mark.parametrize("acre", [1e-7, 1, 1e7])
def test_farmer_in_any_units(money, acre):
    m = models.farmer(money, acre)
    assert solve(m).adc.objective == pytest.approx(-108390 * money)
    assert np.divide(values(m.x), acre) == pytest.approx([170, 80, 250])


@pytest.mark.parametrize("unit", [1e-7, 100, 1e7])
def test_returns_in_any_units(unit):
    plain = portfolio(RETURNS, LIMIT)
    scaled = portfolio(RETURNS * unit, LIMIT * unit)
    solved(plain), solved(scaled)
    assert values(scaled.w) == pytest.approx(values(plain.w), abs=1e-6)


@pytest.mark.parametrize(
    "problem", [dc.JOKI_1, dc.JOKI_6, dc.QUARTIC, dc.LOGARITHM, dc.FAR_APART], ids=lambda p: p.name
)
@pytest.mark.parametrize(
    "factors",
    [(1e-7, 1, 1), (1e7, 1, 1), (1, 1e-7, 1e7), (1, 1e7, 1e-7), (1e-7, 1e7, 1e7)],
    ids=str,
)
def test_dc_problems_in_any_units(problem, factors):
    cost, length, row = factors
    m = pyo.ConcreteModel()
    bounds = tuple(None if bound is None else bound * length for bound in problem.bounds)
    m.x = pyo.Var(
        range(len(problem.start)), bounds=bounds, initialize=[s * length for s in problem.start]
    )
    x = np.array([variable / length for variable in m.x.values()], dtype=object)
    g, h = problem.parts(x, dc.PYOMO)
    m.cost = pyo.Objective(expr=cost * (g - h))
    m.rows = pyo.ConstraintList()
    for left, right in problem.rows(x, dc.PYOMO):
        m.rows.add(row * left <= row * right)
    assert solve(m).adc.status == "locallyOptimal"
    assert problem.objective(np.divide(values(m.x), length)) == pytest.approx(
        problem.best, abs=1e-5
    )


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_small_units_get_no_looser_test(unit):
    m = scalar(lambda x: x, 1, (0, 2), row=lambda x: unit * x**2 >= unit * 25)
    assert solve(m).adc.status == "noSolution"


@pytest.mark.parametrize("start", [1, 1e4])
def test_loose_bounds_and_far_starts_give_no_early_success(start):
    m = scalar(lambda x: x**4 - x**2 - x, start, (-1e9, 1e9), row=lambda x: x <= 1e8)
    assert solved(m) == pytest.approx(-1.054784, abs=1e-6)


@both_methods
def test_plain_count_respects_the_level(method):
    m = portfolio(RETURNS, LIMIT)
    assert solved(m, method=method) > RETURNS.mean()
    assert (-RETURNS @ values(m.w) > LIMIT).sum() <= 10


@pytest.mark.parametrize("suffix", ["lp", "nl", "mps", "gms", "bar", "highs", "appsi_highs"])
def test_other_tools_fail_loudly(suffix, tmp_path):
    m = models.farmer()
    with pytest.raises(Exception, match=r"OptimalValue|prox_adc|nonlinear|degree"):
        if "highs" in suffix:
            pyo.SolverFactory(suffix).solve(m)
        else:
            m.write(str(tmp_path / f"model.{suffix}"))
    assert m.x[0].value is None


def test_a_tiny_constant_does_not_hide_a_cost():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.y = pyo.Var(bounds=(0, 1e5))
    m.rows = pyo.ConstraintList()
    for row in (m.x >= 1e-7, m.x <= 1e6, m.y >= 2e4):
        m.rows.add(row)
    m.cost = pyo.Objective(expr=100 * m.y - m.x)
    assert solved(m) == pytest.approx(1e6)


@both_methods
def test_fixed_variables_that_break_a_row(method):
    m = scalar(lambda x: -(x**2), 1, row=lambda x: x >= 2)
    m.x.fix()
    assert solve(m, method=method).adc.status in ("infeasible", "noSolution")
