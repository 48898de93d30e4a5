"""Integer variables, against enumeration and hand-written MILPs."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from pytest import approx

import pyomo_adc as adc
from benchmarks.instances import discrete
from benchmarks.peers import discrete as peers
from benchmarks.peers import milp
from tests.support import both_methods, needs, needs_cbc, needs_glpk, solve, solved, values


def mixed(objective, row=None):
    m = pyo.ConcreteModel()
    m.n = pyo.Var(range(2), within=pyo.Integers, bounds=(-3, 4))
    m.x = pyo.Var(bounds=(0.5, 3))
    m.cost = pyo.Objective(expr=objective(m.n[0], m.n[1], m.x, pyo, adc.norm))
    if row is not None:
        m.row = pyo.Constraint(expr=row(m.n[0], m.n[1], m.x) <= 0)
    return m


def enumerated(objective, row=None):
    a, b, x = np.meshgrid(np.arange(-3, 5), np.arange(-3, 5), np.linspace(0.5, 3, 5001))
    costs = objective(a, b, x, np, lambda parts: np.sqrt(sum(part**2 for part in parts)))
    return costs.min() if row is None else costs[row(a, b, x) <= 1e-12].min()


CONVEX = {
    "linear": (lambda a, b, x, f, norm: x - 3 * a - 2 * b, lambda a, b, x: 2 * a + 3 * b - x - 6.5),
    "squares": (lambda a, b, x, f, norm: (a + b - 1.4) ** 2 + (a - x) ** 2 + (x - 2.6) ** 2, None),
    "ball": (lambda a, b, x, f, norm: -a - 2 * b - x, lambda a, b, x: a * a + b * b + x * x - 11),
    "exp": (lambda a, b, x, f, norm: f.exp(a - x) + f.exp(b / 2) - a - b - f.log(x) + x, None),
    "norm": (lambda a, b, x, f, norm: norm([a - 1.3, b + 0.6, x - a]) + abs(b - x) / 3, None),
    "power": (lambda a, b, x, f, norm: (a + 4) ** 1.5 + 9 / (b + 4) - 3.3 * a + b - x**0.5, None),
}
NONCONVEX = {
    "product": (lambda a, b, x, f, norm: a * b * x + (a - 1) ** 2 + b * b + x, None),
    "outside": (lambda a, b, x, f, norm: (a - 1) ** 2 + b * b + x, lambda a, b, x: 7 - a * x - b),
    "wave": (lambda a, b, x, f, norm: f.sin(a + x) + (b - a) ** 2 / 9 + (a - 2) ** 2 / 20, None),
}


@pytest.mark.parametrize("case", CONVEX.values(), ids=CONVEX)
def test_convex_models_are_proved(case):
    m = mixed(*case)
    record = solve(m).adc
    assert record.status == "optimal" and record.gap <= 1e-4
    assert record.objective == approx(enumerated(*case), abs=1e-3)
    assert record.bound <= enumerated(*case) + 1e-7
    assert all(value == round(value) for value in values(m.n))


@pytest.mark.parametrize("case", NONCONVEX.values(), ids=NONCONVEX)
def test_nonconvex_models(case):
    m = mixed(*case)
    assert solved(m) == approx(enumerated(*case), abs=1e-3)
    assert solve(m, effort=0).adc.status == "locallyOptimal"


@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_the_units_of_the_continuous_part_do_not_matter(unit):
    m = pyo.ConcreteModel()
    m.open = pyo.Var(range(3), within=pyo.Binary)
    m.made = pyo.Var(range(3), within=pyo.NonNegativeReals)
    m.size = pyo.Constraint(range(3), rule=lambda m, i: m.made[i] <= (4 + i) * unit * m.open[i])
    m.demand = pyo.Constraint(expr=sum(m.made.values()) >= 9.5 * unit)
    m.cost = pyo.Objective(expr=sum((5 + 2 * i) * m.open[i] + m.made[i] / unit for i in range(3)))
    record = solve(m).adc
    assert (record.status, record.objective) == ("optimal", approx(14 + 9.5))


@both_methods
def test_a_var_limit_with_whole_lots(method):
    demand = [31, 45, 38, 52, 40, 95, 36, 48, 43, 57]
    m = pyo.ConcreteModel()
    m.lots = pyo.Var(within=pyo.NonNegativeIntegers)
    m.short = adc.ValueAtRisk(loss=[d - 7 * m.lots for d in demand], level=0.9)
    m.served = pyo.Constraint(expr=m.short.expr <= 0)
    m.cost = pyo.Objective(expr=m.lots)
    assert solved(m, method=method) == 9


def test_two_names_match_brute_force():
    returns = np.random.default_rng(5).standard_t(4, (60, 6)) / 100
    shares = np.linspace(discrete.BUY_IN, 1 - discrete.BUY_IN, 901)
    best = min(
        milp.value_at_risk(returns[:, pair], np.array([share, 1 - share]), 0.9)
        for pair in itertools.combinations(range(6), 2)
        for share in shares
    )
    assert solved(discrete.few_names(returns, 2, 0.9)) == approx(best, rel=1e-2)


@pytest.mark.parametrize("seed", range(2))
def test_interdiction(seed):
    case = discrete.interdiction(5, 4, seed)
    record = solve(case.shortest_path()).adc
    assert (record.status, record.objective) == (
        "optimal",
        approx(peers.longest_shortest_path(case)),
    )
    assert solved(case.maximum_flow()) == approx(peers.least_maximum_flow(case), abs=1e-6)


@pytest.mark.parametrize("scenarios", [5, 120])
def test_facility_location(scenarios):
    """The larger is solved by cuts."""
    case = discrete.facilities(scenarios, sites=6, customers=14)
    record = solve(case.model()).adc
    assert (record.status, record.objective) == (
        "optimal",
        approx(peers.facilities(case), rel=2e-4),
    )


def test_an_integer_leader():
    m = pyo.ConcreteModel()
    m.toll = pyo.Var(within=pyo.Integers, bounds=(0, 20))
    m.f = f = adc.OptimalValue(expose=True)
    f.flow = pyo.Var(range(2), bounds=(0, None))
    f.demand = pyo.Constraint(expr=sum(f.flow.values()) == 100)
    f.cost = pyo.Objective(expr=(3.5 + m.toll) * f.flow[0] + 10 * f.flow[1])
    m.revenue = pyo.Objective(expr=m.toll * f.flow[0], sense=pyo.maximize)
    assert solved(m) == approx(600)


@pytest.mark.parametrize("kind", ["SOS2", "CC", "DCC", "INC", "MC"])
def test_piecewise(kind):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 4))
    m.y = pyo.Var()
    points = {"pw_pts": [0, 1, 2, 3, 4], "f_rule": [3, 1, 4, 0.5, 2]}
    m.curve = pyo.Piecewise(m.y, m.x, pw_constr_type="EQ", pw_repn=kind, **points)
    m.cost = pyo.Objective(expr=m.y + abs(m.x - 2.5) / 2)
    record = solve(m).adc
    assert (record.status, record.objective) == ("optimal", approx(0.75))


def one_of(upper):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(None if upper is None else -upper, upper))
    m.one = pyo.SOSConstraint(var=m.x, sos=1)
    m.cost = pyo.Objective(expr=sum(abs(m.x[i] - target) for i, target in enumerate([1, -3, 2])))
    return m


def test_sos_sets_need_bounds():
    assert solved(one_of(5)) == approx(3)
    with pytest.raises(adc.ModelError, match=r"'x\[0\]'.*bounds.*'cbc'"):
        solve(one_of(None))


@pytest.mark.parametrize(
    "name",
    [pytest.param("cbc", marks=needs_cbc), pytest.param("scip_direct", marks=needs("pyscipopt"))],
)
def test_or_a_subsolver_that_has_them(name):
    assert solved(one_of(None), subsolver=name) == approx(3)


@pytest.mark.parametrize(
    "name",
    [
        "highs",
        "appsi_highs",
        "clarabel",
        pytest.param("cbc", marks=needs_cbc),
        pytest.param("glpk", marks=needs_glpk),
        pytest.param("scip_direct", marks=needs("pyscipopt")),
    ],
)
def test_subsolvers(name):
    record = solve(mixed(*CONVEX["linear"]), subsolver=name).adc
    assert (record.status, record.objective) == ("optimal", approx(enumerated(*CONVEX["linear"])))


@pytest.mark.parametrize("transformation", ["gdp.bigm", "gdp.hull"])
def test_disjunctions(transformation):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10))
    m.risk = adc.ConditionalValueAtRisk(loss=[abs(m.x - d) for d in (3, 4, 5, 6)], level=0.5)
    m.either = Disjunction(expr=[m.x <= 2, m.x >= 6.5])
    m.cost = pyo.Objective(expr=m.risk.expr)
    pyo.TransformationFactory(transformation).apply_to(m)
    assert solved(m) == approx(3) and m.x.value == approx(6.5)


def test_no_integer_point():
    m = mixed(lambda a, b, x, f, norm: a * x)
    m.odd = pyo.Constraint(expr=2 * m.n[0] + 4 * m.n[1] == 3)
    for objective in (m.n[0] * m.x, m.x):
        m.cost.set_value(objective)
        record = solve(m).adc
        assert record.status == "infeasible" and "mixed-integer solver" in record.message
    m.odd.set_value(m.n[0] * m.n[1] == 2.5)
    assert solve(m, effort=0).adc.status == "noSolution"
    m.odd.set_value(m.n[0] + m.n[1] >= 9)
    assert "odd" in solve(m).adc.message


def test_unbounded_only_with_an_integer_point():
    m = pyo.ConcreteModel()
    m.n = pyo.Var(range(2), within=pyo.Integers)
    m.tie = pyo.Constraint(expr=m.n[0] == 2 * m.n[1])
    m.cost = pyo.Objective(expr=m.n[0])
    assert solve(m).adc.status == "unbounded"


def test_duals_are_those_with_the_integers_fixed():
    m = mixed(lambda a, b, x, f, norm: 2 * x + 3 * a + b, lambda a, b, x: 2.5 - 4 * a - x)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert solved(m) == approx(1) and m.dual[m.row] == 0
    m.n[0].setub(0)
    assert solved(m) == approx(2) and m.dual[m.row] == approx(-2)


@pytest.mark.parametrize("limit", range(1, 30, 4))
def test_a_limit_returns_true_integers(limit):
    m = mixed(*NONCONVEX["outside"])
    record = solve(m, iteration_limit=limit).adc
    assert record.status == "maxIterations"
    assert all(value is None or value == round(value) for value in values(m.n))
    reached = [row["objective"] for row in record.history if row["feasible"]]
    assert (record.objective is None) if not reached else record.objective <= min(reached)


def test_the_majorizer_keeps_the_integers():
    m = mixed(lambda a, b, x, f, norm: x - abs(a - 0.2) + abs(b - 1.4))
    m.n.set_values({0: 1, 1: 0})
    convex = pyo.TransformationFactory("adc.majorize").create_using(m, proximal_weight=0)
    pyo.SolverFactory("highs").solve(convex)
    assert values(convex.n) == approx([4, 1])
