"""Random expressions from the whole grammar, against their own NumPy evaluation."""

from functools import reduce

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import pyomo_adc as adc
from benchmarks.instances import grammar
from benchmarks.random_models import check
from pyomo_adc.graph.curvature import CONCAVE, CONVEX
from pyomo_adc.graph.formula import Recorder
from pyomo_adc.graph.jet import DERIVATIVES
from pyomo_adc.plugins.section import Models
from pyomo_adc.reading.reader import Reader
from tests.support import both_methods, needs_cyipopt, scalar, solve, solved, values

seeded = settings(derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 2**31)


def drawn(seed):
    random = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    piece = grammar.Grammar(random, 2).expression(random.integers(3))
    points = random.uniform(-2, 2, (40, 2))
    m.x = pyo.Var(range(2), bounds=(-2, 2), initialize=points[0].tolist())
    with np.errstate(all="ignore"):
        truth = piece.value(points)
        middles = piece.value((points[:20] + points[20:]) / 2)
    assume(np.isfinite(truth[0]))
    return m, piece.write(m, list(m.x.values())), points, truth, middles


@settings(seeded, max_examples=150)
@given(seeds)
def test_claims_of_curvature_hold(seed):
    _model, expr, _, truth, middles = drawn(seed)
    reader = Reader()
    bits = reader.builder.curvature(reader.form(expr, "it"))
    bulge = np.nan_to_num(middles - (truth[:20] + truth[20:]) / 2)
    assert pyo.value(expr) == pytest.approx(truth[0], abs=1e-7)
    assert not bits & CONVEX or bulge.max() <= 1e-7
    assert not bits & CONCAVE or bulge.min() >= -1e-7


@pytest.mark.heavy
@settings(seeded, max_examples=80)
@given(seeds)
def test_models_enclose_the_function(seed):
    _model, expr, points, truth, _ = drawn(seed)
    reader = Reader()
    reader.form(expr, "it")
    assume(not reader.rows)  # a hidden variable has no section
    models = Models(expr, 0.05)
    order = [variable.index() for variable in models.variables]
    for at in np.flatnonzero(np.isfinite(truth))[:4]:
        true, approximate, upper, lower = models.at(points[at, order])
        room = 1e-5 * (1 + abs(approximate))
        assert true == pytest.approx(truth[at], abs=1e-6)
        assert not upper < approximate - room
        assert not lower > approximate + room
        assert at or upper - lower <= 2 * room


@pytest.mark.heavy
@settings(seeded, max_examples=8)
@given(seeds)
def test_results_are_never_false(seed):
    assert not check(seed, starts=1, steps=200).fault


@pytest.mark.heavy
@pytest.mark.parametrize("seed", [265, 276])
def test_a_new_start_is_not_certified_on_its_first_approximation(seed):
    verdict = check(seed, starts=1)
    assert not verdict.fault
    assert not (verdict.can_descend and verdict.status == "locallyOptimal")


@pytest.mark.parametrize("name", DERIVATIVES)
def test_derivatives_match_differences(name):
    recorder = Recorder()
    x = np.array([1.7, 0.9]) if name == "acosh" else np.array([0.7, 0.4])
    a, b = (recorder.affine(0.0, {slot: 1.0}) for slot in range(2))
    inside = recorder.call(name, [recorder.call("times", [a, b])])
    formula = recorder.formula(recorder.call("over", [inside, recorder.call("power", [a, b])]))
    _, gradient, hessian = formula.derivatives(x)
    steps = 1e-6 * np.eye(2)
    assert gradient == pytest.approx(
        [(formula.value(x + h) - formula.value(x - h)) / 2e-6 for h in steps], abs=1e-7
    )
    changes = [
        (formula.derivatives(x + h)[1] - formula.derivatives(x - h)[1]) / 2e-6 for h in steps
    ]
    assert hessian.toarray() == pytest.approx(np.array(changes), abs=1e-6)


@pytest.mark.parametrize(
    ("objective", "bounds", "best"),
    [
        (lambda x: x + 4 / x, (0, None), 4),
        (lambda x: x - pyo.log(x), (None, None), 1),
        (lambda x: x - 2 * pyo.sqrt(x), (None, None), -1),
        (lambda x: x**3 - 3 * x, (0, None), -2),
        (lambda x: -(x**3) + 3 * x, (None, 0), -2),
        (lambda x: 2**x - x * np.log(2), (None, None), 1),
        (lambda x: pyo.sqrt(4 * x**2 + 3) - x, (None, None), 1.5),
        (lambda x: adc.norm([x - 1, x + 1], 1) + adc.norm([x, 3], np.inf), (None, None), 5),
        (lambda x: -pyo.log(x - 5) - pyo.log(7 - x), (None, None), 0),
    ],
)
def test_convex_models_are_recognised(objective, bounds, best):
    results = solve(scalar(objective, None, bounds)).adc
    assert (results.status, results.objective) == ("optimal", pytest.approx(best, abs=1e-6))


@both_methods
def test_nonconvex_equality(method):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), initialize=[0.3, 0.1])
    m.circle = pyo.Constraint(expr=m.x[0] ** 2 + m.x[1] ** 2 == 25)
    m.cost = pyo.Objective(expr=3 * m.x[0] + 4 * m.x[1])
    assert solved(m, method=method) == pytest.approx(-25, abs=1e-3)


@both_methods
def test_a_product_in_a_piece_that_is_never_active(method):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(-1, 1), initialize=0.3)
    m.cost = pyo.Objective(expr=(m.x[0] - 0.5) ** 2 - adc.maximum(m.x[0] * m.x[1], 5 + m.x[1]))
    assert solved(m, method=method) == pytest.approx(-6, abs=1e-4)


def test_products_of_unlike_sizes():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1e5), initialize=1e3)
    m.y = pyo.Var(bounds=(0, 1e-2), initialize=1e-6)
    m.area = pyo.Constraint(expr=m.x * m.y >= 1)
    m.cost = pyo.Objective(expr=1e-4 * m.x + 1e4 * m.y)
    assert solved(m) == pytest.approx(2, abs=1e-5)


def test_rosenbrock():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), initialize=[-1.2, 1])
    m.cost = pyo.Objective(expr=100 * (m.x[1] - m.x[0] ** 2) ** 2 + (1 - m.x[0]) ** 2)
    assert solved(m) == pytest.approx(0, abs=1e-6)


def test_a_start_outside_a_nonconvex_domain():
    assert solved(scalar(lambda x: x**2 - pyo.log(x**2 - 1), 0, (-3, 3))) == pytest.approx(
        2, abs=1e-6
    )


def test_long_and_deep_expressions():
    def fold(x):
        return reduce(adc.maximum, (a * x - a**2 / 2 for a in np.linspace(-1, 1, 6001).tolist()))

    assert solved(scalar(lambda x: fold(x) - x / 2)) == pytest.approx(-1 / 8, abs=1e-6)
    deep = lambda x: reduce(lambda inner, _: abs(inner) / 2 + 1, range(1500), x)  # noqa: E731
    assert solve(scalar(lambda x: deep(x) + x**2, 1)).adc.objective == pytest.approx(2, abs=1e-6)


def test_extending_a_maximum_leaves_it_unchanged():
    x = scalar(None, 1).x
    first = adc.maximum(x, 2)
    larger = adc.maximum(first, 5)
    other = adc.maximum(first, 3)
    assert [pyo.value(e) for e in (first, larger, other)] == [2, 5, 3]


@pytest.mark.parametrize("level", [0.9, 0.2])
def test_log_normal_value_at_risk(level):
    from scipy.stats import norm

    m = scalar(None, 0.5, (0, 1))
    grid = np.linspace(0, 1, 100_001)
    m.risk = adc.ValueAtRisk(loss=adc.Normal([0.1, 0.3], [0.5, 0.2], [m.x, 1 - m.x]), level=level)
    m.cost = pyo.Objective(expr=pyo.exp(m.risk.expr))
    truth = norm.ppf(level, 0.3 - 0.2 * grid, np.sqrt(0.5 * grid**2 + 0.2 * (1 - grid) ** 2))
    assert solved(m) == pytest.approx(np.exp(truth.min()), abs=1e-6)


@needs_cyipopt
@both_methods
def test_vouched_entropy_goes_to_ipopt(method):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 1))
    m.whole = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.f = adc.DifferenceOfConvex(g=sum(x * pyo.log(x) for x in m.x.values()), h=abs(m.x[0] + 1))
    m.cost = pyo.Objective(expr=m.f.expr)
    assert solved(m, method=method) == pytest.approx(-1 - np.log(2 + np.e), abs=1e-4)


def step_cost(price, limit=True, **more):
    """A fixed price for going past 1, where the rest of the cost would like 3."""
    m = scalar(None, 0, (0, 5))
    m.past = adc.Approachable(
        g=lambda m, gamma: adc.maximum((m.x - 1) / gamma, 0),
        h=lambda m, gamma: adc.maximum((m.x - 1) / gamma - 1, 0),
        limit=pyo.Expr_if(m.x > 1, 1, 0) if limit else None,
        **more,
    )
    m.cost = pyo.Objective(expr=(m.x - 3) ** 2 + price * m.past.expr)
    return m


@both_methods
@pytest.mark.parametrize(("price", "best"), [(10, 4), (1, 1)])
def test_a_limit_that_jumps(price, best, method):
    assert solved(step_cost(price), method=method) == pytest.approx(best, abs=1e-3)


def test_without_a_limit_the_message_says_so():
    m = step_cost(1, limit=False)
    results = solve(m).adc
    assert "gamma" in results.message
    assert results.objective == pytest.approx(pyo.value(m.cost))


def test_a_limit_on_the_count_of_nonzeros():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(-5, 5))
    m.used = adc.Approachable(
        range(4),
        g=lambda m, gamma, j: abs(m.x[j]) / gamma,
        h=lambda m, gamma, j: adc.maximum(abs(m.x[j]) / gamma - 1, 0),
        limit=lambda m, j: pyo.Expr_if(m.x[j] == 0, 0, 1),
    )
    m.few = pyo.Constraint(expr=sum(term.expr for term in m.used.values()) <= 2)
    m.cost = pyo.Objective(expr=sum((m.x[j] - a) ** 2 for j, a in enumerate([3, -0.5, -4, 0.8])))
    assert solved(m) == pytest.approx(0.89, abs=1e-5)
    assert values(m.x)[1::2] == [0, 0]


@pytest.mark.parametrize("upper", [-0.1, 2])
@pytest.mark.parametrize(
    "cost",
    [
        lambda x, log: x * log(x**2),
        lambda x, log: x * log(x**4),
        lambda x, log: x * log((x * x) ** 0.25),
        lambda x, log: (x + 1) * log((2 * x + 2) ** 2),
    ],
)
def test_the_log_of_a_square_is_no_entropy_where_its_base_is_negative(cost, upper):
    m = scalar(lambda x: cost(x, pyo.log), -1.5, (-2, upper))
    assert solved(m) == pytest.approx(cost(np.linspace(-2, upper, 1000), np.log).min())


@both_methods
@pytest.mark.parametrize(
    ("cost", "least"),
    [
        (lambda x, zero: x + pyo.log(x) ** zero, 2),
        (lambda x, zero: x + pyo.exp(zero * pyo.log(x)), 2),
        (lambda x, zero: x + x * (zero / x), 1),
        (lambda x, zero: x + adc.maximum(zero * pyo.log(x), 0), 1),
        (lambda x, zero: pyo.log(pyo.exp(x) + zero * pyo.exp(1 / x)), 1),
    ],
)
def test_a_pole_outlasts_folding(cost, least, method):
    m = scalar(None, 1, (0, 2))
    m.x.domain = pyo.Integers
    m.zero = pyo.Param(initialize=0, mutable=True)
    m.cost = pyo.Objective(expr=cost(m.x, m.zero))
    assert solved(m, method=method, time_limit=5) == pytest.approx(least)


def test_a_base_that_its_bounds_hold_at_zero_is_refused_like_a_fixed_one():
    """The model is feasible, since `0**y` is 0, but `exp(y * log(0))` is not."""
    m = scalar(None, 0, (0, 0))
    m.y = pyo.Var(bounds=(1, 2))
    m.cost = pyo.Objective(expr=m.x**m.y + m.y)
    with pytest.raises(adc.ModelError, match="positive base"):
        solve(m, gap=1e-4, time_limit=5)
