"""`adc.exact` and the option `gap`, against grids and closed forms."""

import signal

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_adc as adc
from benchmarks.disguises.cases import Case
from benchmarks.disguises.judge import run
from benchmarks.instances import followers, networks
from benchmarks.instances.portfolio import portfolio
from benchmarks.peers import bilevel, milp
from pyomo_adc import plot
from pyomo_adc.exact.normalising import Normaliser
from pyomo_adc.graph.formula import Formula
from tests.modeling.test_followers import market
from tests.modeling.test_inner_problems import ball, in_matrix, utility
from tests.support import needs_scip, printed, scalar, solve

exact = pyo.TransformationFactory("adc.exact")
GRID = np.linspace(-2, 3, 50_001)
RANDOM = np.random.default_rng(3)
SLOPES, LEVELS = RANDOM.normal(size=(2, 8, 1)).round(1)
WEIGHTS = np.array([3, 1, 1, 2, 4, 1, 2, 2]) / 16
LOSSES = SLOPES * GRID + LEVELS
KINKED = np.maximum(LOSSES, -LEVELS * GRID)


def losses(x, kinked=False):
    pairs = zip(SLOPES.ravel().tolist(), LEVELS.ravel().tolist(), strict=True)
    return [adc.maximum(a * x + b, -b * x) if kinked else a * x + b for a, b in pairs]


def repeated(table):
    return np.sort(np.repeat(table, (16 * WEIGHTS).astype(int), axis=0), axis=0)


def risk(kind, kinked):
    def term(m):
        m.term = kind(loss=losses(m.x, kinked), level=0.75, probabilities=WEIGHTS)
        return m.term.expr

    ordered = repeated(KINKED if kinked else LOSSES)
    return term, ordered[11] if kind is adc.ValueAtRisk else ordered[12:].mean(axis=0)


def inner(cost, floor, square=0):
    def term(m):
        m.term = f = adc.OptimalValue()
        f.y = pyo.Var(bounds=(-3, 4))
        f.floor = pyo.Constraint(expr=f.y >= floor(m.x))
        f.cost = pyo.Objective(expr=cost(m.x) * f.y + (square and (f.y - 1) ** 2))
        return f.expr

    price = cost(GRID) + 0 * GRID
    free = 1 - price / 2 if square else np.where(price > 0, -3, 4)
    y = np.clip(free, np.maximum(floor(GRID), -3), 4)
    return term, price * y + square * (y - 1) ** 2


LINEAR = {
    "VaR": risk(adc.ValueAtRisk, False),
    "joint VaR": risk(adc.ValueAtRisk, True),
    "CVaR": risk(adc.ConditionalValueAtRisk, False),
    "joint CVaR": risk(adc.ConditionalValueAtRisk, True),
    "abs": (lambda m: abs(abs(m.x - 1) - 1.2), abs(abs(GRID - 1) - 1.2)),
    "minimum": (lambda m: adc.minimum(losses(m.x)), LOSSES.min(axis=0)),
    "convex LP": inner(lambda x: 2, lambda x: -2 * x),
    "concave LP": inner(lambda x: x - 0.5, lambda x: -1),
}
NONLINEAR = {
    "LP": inner(lambda x: x - 0.5, lambda x: -x),
    "QP": inner(lambda x: 2 * x, lambda x: x - 1, 1),
    "concave QP": inner(lambda x: 3 * x, lambda x: -1, 1),
    "smooth": (
        lambda m: pyo.sin(3 * m.x) + m.x**3 / 9 - pyo.exp(m.x / 2) * m.x / 4,
        np.sin(3 * GRID) + GRID**3 / 9 - np.exp(GRID / 2) * GRID / 4,
    ),
}
CASES = [
    *(pytest.param(*c, id=n, marks=[needs_scip] * ("LP" in n)) for n, c in LINEAR.items()),
    *(pytest.param(*case, id=name, marks=needs_scip) for name, case in NONLINEAR.items()),
]
USES = {"down": lambda v: v, "up": lambda v: -v, "both": lambda v: abs(v - 0.7)}


def model(term, use):
    m = scalar(None, 2.9, (-2, 3))
    m.cost = pyo.Objective(expr=use(term(m)) + 0.21 * m.x)
    return m


def globally(m):
    """By HiGHS, if the model is a MILP."""
    rows = m.component_data_objects((pyo.Constraint, pyo.Objective), active=True)
    is_milp = all(getattr(r, "body", r).polynomial_degree() in (0, 1) for r in rows)
    is_milp = is_milp and not any(m.component_objects(pyo.SOSConstraint))
    if not is_milp:
        pytest.importorskip("pyscipopt")
    pyo.assert_optimal_termination(
        pyo.SolverFactory("highs" if is_milp else "scip_direct").solve(m)
    )
    return pyo.value(next(m.component_data_objects(pyo.Objective, active=True))), is_milp


@pytest.mark.parametrize("use", USES.values(), ids=USES)
@pytest.mark.parametrize("term, table", CASES)
def test_the_exact_model_has_the_same_optimum(term, table, use):
    assert globally(exact.create_using(model(term, use)))[0] == approx(
        (use(table) + 0.21 * GRID).min(), abs=1e-3
    )


@pytest.mark.parametrize("use", USES.values(), ids=USES)
@pytest.mark.parametrize("term, table", CASES)
def test_a_gap_is_proved_from_a_poor_start(term, table, use):
    best = (use(table) + 0.21 * GRID).min()
    record = solve(model(term, use), gap=1e-4, effort=0).adc
    assert record.status == "optimal" and record.gap <= 1e-4
    assert record.objective == approx(best, abs=1e-3) and record.bound <= best + 1e-7


@pytest.mark.parametrize("name", ["VaR", "joint CVaR", "abs", "minimum"])
def test_it_is_a_milp_where_the_model_allows(name):
    assert globally(exact.create_using(model(LINEAR[name][0], USES["both"])))[1]


def test_a_probability():
    m = scalar(None, 3, (-2, 3))
    m.chance = adc.Probability(loss=losses(m.x), probabilities=WEIGHTS)
    m.gain = pyo.Objective(expr=m.chance.expr - 0.01 * m.x, sense=pyo.maximize)
    best = (WEIGHTS @ (LOSSES <= 1e-12) - 0.01 * GRID).max()
    assert globally(exact.create_using(m))[0] == approx(best, abs=1e-4)
    assert solve(m, gap=1e-4).adc.status == "optimal"
    m.gain.sense = pyo.minimize
    with pytest.raises(adc.ModelError, match=r"'chance'.*strict"):
        exact.create_using(m)
    record = solve(m, gap=1e-4).adc
    assert record.status == "locallyOptimal" and record.bound is None
    assert "no bound" in record.notes[-1] and "strict" in record.notes[-1]


RETURNS = np.random.default_rng(2).standard_t(4, (60, 5)) / 100 + np.linspace(0, 0.003, 5)


@pytest.mark.parametrize("limit", [None, 0.007])
def test_a_portfolio(limit):
    weights = milp.big_m(RETURNS, limit, 0.9, 60)[0]
    best = RETURNS.mean(axis=0) @ weights if limit else milp.value_at_risk(RETURNS, weights, 0.9)
    assert globally(exact.create_using(portfolio(RETURNS, limit, 0.9)))[0] == approx(best, rel=3e-4)
    results = solve(portfolio(RETURNS, limit, 0.9), gap=1e-4, effort=0)
    assert (results.adc.status, results.adc.objective) == ("optimal", approx(best, rel=3e-4))
    assert results.adc.bound == (
        results.problem.upper_bound if limit else results.problem.lower_bound
    )


def test_tolls_are_a_milp():
    case = networks.tolls(3, 4, 3, 1)
    assert globally(exact.create_using(case.model())) == (approx(bilevel.tolls(case)[0]), True)
    assert solve(case.model(), gap=1e-4).adc.status == "optimal"


def test_a_leader_who_constrains_the_flows_may_split_them():
    m = pyo.ConcreteModel()
    m.toll = pyo.Var(bounds=(0, 20))
    m.f = f = adc.OptimalValue(expose=True)
    f.flow = pyo.Var(range(2), bounds=(0, None))
    f.demand = pyo.Constraint(expr=sum(f.flow.values()) == 1)
    f.cost = pyo.Objective(expr=(3 + m.toll) * f.flow[0] + 10 * f.flow[1])
    m.size = pyo.Constraint(expr=f.flow[0] <= 0.5)
    m.revenue = pyo.Objective(expr=m.toll * f.flow[0], sense=pyo.maximize)
    assert globally(exact.create_using(m))[0] == approx(3.5, rel=1e-4)


def test_followers_and_their_duals():
    case = followers.linear(6, 1)
    assert globally(exact.create_using(case.model()))[0] == approx(
        bilevel.linear(case)[0], rel=1e-4
    )
    m = market()
    m.income = pyo.Objective(expr=adc.dual(m.f.load) * m.f.own, sense=pyo.maximize)
    assert globally(exact.create_using(m))[0] == approx(75, rel=1e-4)


@pytest.mark.parametrize("kind", [in_matrix, utility, ball])
def test_nonlinear_inner_problems(kind):
    m, value, _ = kind(False)
    m.cost = pyo.Objective(expr=-m.f.expr + 4 * (m.x - 2) ** 2)
    grid = np.linspace(0.5, 4, 3501)
    best = (-value(grid) + 4 * (grid - 2) ** 2).min()
    assert globally(exact.create_using(m))[0] == approx(best, abs=1e-3)


def test_a_follower_with_no_proved_interior_is_refused():
    m = scalar(lambda x: x, 1, (0, 4))
    m.f = f = adc.OptimalValue(expose=True)
    f.y = pyo.Var()
    f.ball = pyo.Constraint(expr=f.y**2 <= m.x)
    f.cost = pyo.Objective(expr=f.y)
    before = printed(m)
    with pytest.raises(adc.ModelError, match=r"'f\.ball'.*interior"):
        exact.apply_to(m)
    assert printed(m) == before


def test_an_approachable_term_needs_a_limit():
    m = scalar(None, 1, (-1, 2))
    parts = {"g": lambda m, gamma: (m.x**2 + gamma) ** 0.5, "h": lambda m, gamma: 2 * m.x}
    m.term = adc.Approachable(**parts)
    m.cost = pyo.Objective(expr=m.term.expr)
    with pytest.raises(adc.ModelError, match=r"'term'.*`limit`"):
        exact.create_using(m)
    m.term.set_data(limit=abs(m.x) - 2 * m.x)
    assert globally(exact.create_using(m))[0] == approx(-2)


@needs_scip
def test_no_big_m_is_guessed():
    m = scalar(lambda x: x, 0, (0, None), row=lambda x: abs(x - 1e6) >= 2e6)
    other = exact.create_using(m)
    assert any(other.component_objects(pyo.SOSConstraint)) and globally(other)[0] == approx(3e6)


@needs_scip
def test_a_function_that_the_global_solver_lacks_leaves_the_local_answer():
    record = solve(scalar(lambda x: pyo.atan(x) - x / 2, 0, (-2, 2)), gap=1e-4).adc
    assert record.status == "locallyOptimal" and "no bound" in record.notes[-1]


def test_reverse():
    m = model(LINEAR["VaR"][0], USES["down"])
    before = printed(m)
    token = exact.apply_to(m)
    with pytest.raises(adc.ModelError, match="already"):
        exact.apply_to(m)
    exact.apply_to(m, reverse=token)
    assert printed(m) == before


def test_a_global_solver_may_prove_infeasibility():
    m = scalar(lambda x: x, 0, (-1, 1), row=lambda x: abs(x) >= 2)
    assert solve(m).adc.status == "noSolution"
    record = solve(m, gap=1e-4).adc
    assert record.status == "infeasible" and "global solver" in record.message


def test_the_bound_is_logged_and_drawn(capsys):
    pytest.importorskip("matplotlib").use("Agg")
    results = solve(portfolio(RETURNS, None, 0.9), gap=1e-4, tee=True)
    assert "  bound 0.00" in capsys.readouterr().out
    assert "bound" in [line.get_label() for line in plot.convergence(results).lines]


def test_a_note_says_why_there_is_no_bound():
    record = solve(model(LINEAR["VaR"][0], USES["down"])).adc
    assert record.bound is None and "gap=1e-4" in record.notes[-1]
    record = solve(model(LINEAR["CVaR"][0], USES["down"])).adc
    assert record.bound == record.objective and not record.notes


def interrupt(row):
    signal.raise_signal(signal.SIGINT)


@pytest.mark.parametrize("stop", [lambda row: True, interrupt])
def test_a_proof_can_be_stopped_and_keeps_its_point_and_bound(stop, request):
    returns = np.random.default_rng(0).normal(0.001, 0.02, (80, 6))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    options = {
        "gap": 1e-6,
        "effort": 0,
        "callback": lambda row: row["kind"] == "bound" and stop(row),
    }
    record = solve(portfolio(returns, None, 0.9), **options).adc
    assert record.status == "userInterrupt"
    assert type(record.bound) is float and record.bound < record.objective
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@needs_scip
def test_the_global_solvers_point_is_kept_where_the_objective_improves_outside():
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(bounds=(0, 3))
    m.y = pyo.Var(bounds=(0, 4))
    m.first = pyo.Constraint(expr=m.y <= 2 * x**4 - 8 * x**3 + 8 * x**2 + 2)
    m.second = pyo.Constraint(expr=m.y <= 4 * x**4 - 32 * x**3 + 88 * x**2 - 96 * x + 36)
    m.total = pyo.Objective(expr=x + m.y, sense=pyo.maximize)
    record = solve(m, gap=1e-4).adc
    assert record.status == "optimal" and record.objective == approx(5.508013)  # Floudas et al.


@needs_scip
@pytest.mark.parametrize(
    "name",
    ["qcqp:row_factors:800", "qcqp:units:801", "box_qp:times_1e-8:802", "box_qp:lazy_1e15:800"],
)
def test_extreme_numbers_neither_spoil_a_bound_nor_block_the_global_solver(name):
    verdict = run(Case.named(name), gap=1e-4, time_limit=3)
    assert verdict.outcome in ("certified", "uncertified"), verdict.detail


WELLS = (GRID - 1) ** 4 - 4 * (GRID - 1) ** 2 + (GRID - 1)  # -2.62 on the right, -5.44 on the left


def wells(unit, origin=0.0, radius=None, start=1.5):
    """`t**4 - 4 t**2 + t` in `x = origin + unit * t`, from the worse of its two minima."""
    bounds = (origin - radius * unit, origin + radius * unit) if radius else (None, None)
    m = scalar(None, origin + start * unit, bounds)
    m.level = pyo.Var()  # as the objective, so that the origin adds no constant to that
    t = (m.x - origin) / unit
    m.above = pyo.Constraint(expr=m.level >= t**4 - 4 * t**2 + t)
    m.cost = pyo.Objective(expr=m.level)
    return m


def assert_proves(m, best):
    record = solve(m, gap=1e-4, effort=0).adc
    assert record.status == "optimal", record.notes
    assert record.objective == approx(best, rel=2e-4) and record.bound <= best + 1e-7


@needs_scip
@pytest.mark.parametrize("radius", [3, None])
@pytest.mark.parametrize("unit, origin", [(1, 0), (1e-6, 0), (1e-9, 0), (1e6, 0), (1, 1e6)])
def test_a_proof_depends_on_neither_the_unit_nor_the_origin(unit, origin, radius):
    assert_proves(wells(unit, origin, radius), WELLS.min())


@needs_scip
@pytest.mark.parametrize("bounds", [(-3, 3), (-1e6, 1e6), (None, None)])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_may_be_in_the_coefficients(unit, bounds):
    m = scalar(None, 1.5 * unit, tuple(end and end * unit for end in bounds))
    m.cost = pyo.Objective(expr=m.x**4 / unit**4 - 4 * m.x**2 / unit**2 + m.x / unit)
    assert_proves(m, WELLS.min())


@needs_scip
def test_there_is_no_bound_where_the_range_dwarfs_the_variables_moves():
    record = solve(wells(1e-6, radius=1e6), gap=1e-4, effort=0).adc
    assert record.status == "locallyOptimal" and record.bound is None
    assert "no bound" in record.notes[-1] and "'x'" in record.notes[-1]


@needs_scip
def test_there_is_no_bound_where_nothing_tells_a_variables_scale():
    m = scalar(lambda x: x**2 - 1e-12 * x**4 + 1e-25 * x**6, 0, (None, None))
    record = solve(m, gap=1e-4, effort=0).adc
    assert record.status != "optimal" and record.bound is None
    assert "'x'" in record.notes[-1] and "scale is unknown" in record.notes[-1]


@pytest.mark.parametrize("unit", [1e-7, 1.0, 1e5])
def test_a_normalised_formula_keeps_its_values(unit):
    a = Formula.linear(0.0, {0: 1.0})
    b = Formula.linear(unit, {1: 3.0})
    of = Formula.combined
    ratio = of("over", [a, b], -40.0)
    parts = [
        of("times", [of("log", [a]), of("sqrt", [b])], unit**-0.5),
        of("power", [b, Formula.linear(2.5, {})], -(unit**-2.5)),
        of("exp", [ratio], 1e4),
        of("sin", [ratio]),
    ]
    formula = of("add", parts)
    samples = unit * np.random.default_rng(0).uniform(1, 2, (2, 9))
    algebra = Normaliser()
    inputs = [algebra.argument(at, each, -1) for at, each in enumerate(samples)]
    rewritten = algebra.recorder.formula(algebra.divided(formula.replay(algebra, inputs), 8.0))
    for point in samples.T:
        inside = point / [each.factor for each in inputs]
        assert 8 * rewritten.value(inside) == approx(formula.value(point), rel=1e-12)


@needs_scip
@pytest.mark.parametrize("origin", [1e4, 1e6])
def test_a_constant_that_cancels_the_objective_does_not_loosen_the_proof(origin):
    m = scalar(
        lambda x: (x - origin) ** 4 - 4 * (x - origin) ** 2 + (x - origin),
        origin + 1.5,
        (origin - 3, origin + 3),
    )
    grid = np.linspace(-3, 3, 60_001)
    record = solve(m, gap=1e-3, effort=0).adc
    assert record.status == "optimal"
    assert record.objective == approx((grid**4 - 4 * grid**2 + grid).min(), abs=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_nor_does_it_loosen_that_of_a_convex_integer_model(seed):
    """The least waste of a knapsack, whose optimum a table of all subset sums gives."""
    sizes = np.random.default_rng(seed).integers(100_000, 1_000_000, 14).tolist()
    room = sum(sizes) // 2
    sums = {0}
    for size in sizes:
        sums |= {total + size for total in sums if total + size <= room}
    m = pyo.ConcreteModel()
    m.packed = pyo.Var(range(len(sizes)), within=pyo.Binary)
    load = sum(size * m.packed[at] for at, size in enumerate(sizes))
    m.fits = pyo.Constraint(expr=load <= room)
    m.waste = pyo.Objective(expr=room - load)
    record = solve(m, gap=1e-2).adc
    assert record.status == "optimal"
    assert record.objective <= 1.01 * (room - max(sums))


@pytest.mark.parametrize("expose", [False, True])
@pytest.mark.parametrize(
    "cost", [lambda x, y: y, pytest.param(lambda x, y: (y - x) ** 2, marks=needs_scip)]
)
def test_an_inner_problem_whose_variables_are_all_fixed(expose, cost):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), within=pyo.Binary)
    m.inner = b = adc.OptimalValue(expose=expose)
    b.y = pyo.Var(bounds=(0, 3))
    b.y.fix(1)
    b.room = pyo.Constraint(expr=b.y + m.x[0] + m.x[1] <= 2)
    b.cost = pyo.Objective(expr=cost(m.x[0], b.y))
    m.cost = pyo.Objective(expr=-10 * m.x[0] - 2 * m.x[1] - b.expr)
    record = solve(m, gap=1e-4).adc
    assert (record.status, record.objective) == ("optimal", approx(-10 - cost(1, 1)))


@pytest.mark.parametrize(
    ("fault", "upper", "sign"), [("infeasible", 2, -1), ("unbounded", None, 1)]
)
def test_an_inner_problem_that_never_has_an_optimum_is_refused(fault, upper, sign):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(1, 2))
    m.inner = b = adc.OptimalValue()
    b.y = pyo.Var(bounds=(0, upper))
    b.floor = pyo.Constraint(expr=b.y >= 3)
    b.z = pyo.Var(bounds=(0, 1))
    if fault == "unbounded":  # and infeasible at x = 0
        b.room = pyo.Constraint(expr=b.z <= m.x - 1)
    b.cost = pyo.Objective(expr=-b.y)
    m.cost = pyo.Objective(expr=m.x + sign * b.expr)
    with pytest.raises(adc.ModelError, match=f"'inner' is {fault} whatever"):
        exact.apply_to(m)


def test_a_leader_and_a_follower_that_are_both_fixed():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.follower = b = adc.OptimalValue(expose=True)
    b.y = pyo.Var()
    m.x.fix(1)
    b.y.fix(2)
    b.cost = pyo.Objective(expr=m.x * b.y)
    m.cost = pyo.Objective(expr=m.x + b.y)
    exact.apply_to(m)
    assert solve(m, time_limit=5).adc.objective == 3
