"""Worst cases that are convex are known to be so, and no others are taken for convex."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.optimize import minimize, minimize_scalar
from scipy.special import logsumexp

import pyomo_adc as adc

DATA = np.array([-1.0, 0.5, 3.0])
NOMINAL = np.array([0.5, 0.3, 0.2])
FREE = (None, None)
PLUS = (0, None)


def model(gain, rows=lambda a: (), bounds=FREE, count=3, box=(-4, 4), sense=pyo.maximize):
    """`m.f` is the largest `gain(x, a)` over the `a` that meet the `rows`."""
    m = pyo.ConcreteModel()
    m.x, m.f = pyo.Var(bounds=box), adc.OptimalValue()
    m.f.a = pyo.Var(range(count), bounds=bounds)
    a = np.array(list(m.f.a.values()))
    m.f.rows = pyo.ConstraintList()
    for row in rows(a):
        m.f.rows.add(row)
    m.f.gain = pyo.Objective(expr=gain(m.x, a), sense=sense)
    return m


def solve(m, cost, **options):
    m.cost = pyo.Objective(expr=cost)
    return pyo.SolverFactory("prox_adc").solve(m, **options).adc


def least(function, low=-4, high=4):
    options = {"xatol": 1e-10}
    return minimize_scalar(function, bounds=(low, high), method="bounded", options=options).fun


def divergence(p):
    return sum(each * pyo.log(each / q) for each, q in zip(p, NOMINAL, strict=True))


def worst_by_divergence(loss):
    return least(lambda t: t * (0.1 + logsumexp(loss / t, b=NOMINAL)), 1e-6, 1e4)


def worst_by_scipy(slack):
    """The largest `loss @ p` on the part of the simplex where `slack(p) >= 0`."""
    rows = [{"type": "eq", "fun": lambda p: sum(p) - 1}, {"type": "ineq", "fun": slack}]
    keywords = {"bounds": [(1e-9, 1)] * 3, "constraints": rows, "tol": 1e-12}
    return lambda loss: -minimize(lambda p: -loss @ p, NOMINAL, **keywords).fun


def on_the_simplex(slack):
    return lambda p: [sum(p) == 1, slack(p) >= 0], PLUS, worst_by_scipy(slack)


#: The rows and the bounds of the weights, and the largest weighted loss.
SETS = {
    "capped": (lambda p: [sum(p) == 1], (0, 0.5), lambda loss: np.sort(loss)[1:].mean()),
    "signs by rows": (lambda p: [sum(p) == 1, *(each >= 0 for each in p)], FREE, max),
    "ordered": (
        lambda p: [sum(p) == 1, p[0] >= p[1], p[1] >= p[2], p[2] >= 0],
        FREE,
        lambda loss: max(np.cumsum(loss) / [1, 2, 3]),
    ),
    "variation": (
        lambda p: [sum(p) == 1, sum(map(abs, p - NOMINAL)) <= 0.2],
        PLUS,
        lambda loss: NOMINAL @ loss + 0.1 * np.ptp(loss),
    ),
    "ball that touches zero": (
        lambda p: [adc.norm(list(p - 1)) <= 1],
        FREE,
        lambda loss: sum(loss) + np.linalg.norm(loss),
    ),
    "squares that touch zero": (
        lambda p: [sum((p - 2) ** 2) <= 4],
        FREE,
        lambda loss: 2 * sum(loss) + 2 * np.linalg.norm(loss),
    ),
    "diamond that touches zero": (
        lambda p: [sum(map(abs, p - 1)) <= 1],
        FREE,
        lambda loss: sum(loss) + max(loss),
    ),
    "ellipsoid": (
        lambda p: [adc.norm(list((np.eye(3) + 1) @ (p - 1))) <= 0.5],
        FREE,
        lambda loss: sum(loss) + 0.5 * np.linalg.norm(np.linalg.solve(np.eye(3) + 1, loss)),
    ),
    "cubes": (
        lambda p: [sum(abs(each - 1) ** 3 for each in p) <= 0.125],
        FREE,
        lambda loss: sum(loss) + 0.5 * np.linalg.norm(loss, 1.5),
    ),
    "Kullback-Leibler": (lambda p: [sum(p) == 1, divergence(p) <= 0.1], FREE, worst_by_divergence),
    "chi-square": on_the_simplex(lambda p: 0.1 - sum((p - NOMINAL) ** 2 / NOMINAL)),
    "Hellinger": on_the_simplex(lambda p: sum((p * NOMINAL) ** 0.5) - 0.98),
    "reciprocals": on_the_simplex(lambda p: 1.1 - sum(NOMINAL**2 / p)),
    "geometric mean": on_the_simplex(lambda p: p[0] ** 0.3 * p[1] ** 0.7 - 0.3),
}
#: Each as an expression, and as a function of arrays.
LOSSES = {
    "square": (lambda r: r**2, np.square),
    "abs": (abs, np.abs),
    "maximum": (lambda r: adc.maximum(2 * r, -r, 1), lambda r: np.max([2 * r, -r, r**0], axis=0)),
    "exp": (lambda r: pyo.exp(r / 2) + pyo.exp(-r), lambda r: np.exp(r / 2) + np.exp(-r)),
    "norm": (lambda r: adc.norm([r, 1]), lambda r: np.hypot(r, 1)),
}


def robust(weights, loss="square", sign=1):
    """A model of `sign` times the worst weighted loss, and that loss as a function."""
    rows, bounds, worst = SETS[weights]
    written, numeric = LOSSES[loss]

    def gain(x, p):
        return sign * sum(each * written(x - d) for each, d in zip(p, DATA, strict=True))

    m = model(gain, rows, bounds, sense=pyo.maximize if sign > 0 else pyo.minimize)
    return m, lambda x: worst(numeric(x - DATA))


def assert_optimal(record, right):
    assert record.status == "optimal" and record.objective == approx(right, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("weights", SETS)
def test_least_squares_with_uncertain_weights(weights):
    m, worst = robust(weights)
    assert_optimal(solve(m, m.f.expr), least(worst))


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("weights", "sign"), [("capped", -1), ("Kullback-Leibler", 1)])
def test_each_loss_and_its_mirror_image(loss, weights, sign):
    m, worst = robust(weights, loss, sign)
    assert_optimal(solve(m, sign * m.f.expr), least(worst))


@pytest.mark.parametrize("weights", ["variation", "ball that touches zero", "Kullback-Leibler"])
@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers])
@pytest.mark.parametrize("share", [0.9, 2])
def test_a_limit_on_a_worst_case(weights, domain, share):
    m, worst = robust(weights)
    m.x.domain = domain
    limit = share * least(worst)
    m.limit = pyo.Constraint(expr=m.f.expr <= limit)
    record = solve(m, m.x)
    if share < 1:
        assert record.status == "infeasible"
    elif domain is pyo.Integers:
        assert_optimal(record, min(x for x in range(-4, 5) if worst(x) <= limit))
    else:
        assert record.status == "optimal" and worst(m.x.value) == approx(limit, rel=1e-5)
        assert worst(m.x.value - 0.01) > limit


def test_two_worst_cases_of_several_variables():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2))
    x, y = m.x.values()
    m.f, m.g = adc.OptimalValue(), adc.OptimalValue()
    m.f.a, m.f.b = a, b = pyo.Var(bounds=(1, 2)), pyo.Var(bounds=(-1, 1))
    m.f.gain = pyo.Objective(expr=a * x * x - a * x * y + a * y * y + b * (x - 1), sense=-1)
    m.g.a = pyo.Var(bounds=(-0.5, 0.5))
    m.g.gain = pyo.Objective(expr=(y - 3) ** 2 + m.g.a * (y - 3) ** 2, sense=-1)
    m.limit = pyo.Constraint(expr=m.g.expr <= 1.5)
    assert_optimal(solve(m, m.f.expr), 6)


#: A gain, the bounds of its variables, its rows, and its worst case.
FACTORS = {
    "root": (lambda x, a: pyo.sqrt(a[0]) * x**2 - a[0], (0, 99), (), lambda x: x**4 / 4),
    "parabola": (lambda x, a: (2 - a[0] ** 2) * (x**2 + 1), (-1, 1), (), lambda x: 2 * x**2 + 2),
    "concave price": (lambda x, a: a[0] * pyo.log(x + 5), (-2, -1), (), lambda x: -np.log(x + 5)),
    "remainder": (
        lambda x, a: (1 - sum(a)) * x**2,
        PLUS,
        [lambda a: a[0] + a[1] <= 0.7, lambda a: a[2] <= 0.3, lambda a: adc.norm(list(a)) <= 1],
        np.square,
    ),
}


@pytest.mark.parametrize("name", FACTORS)
def test_factors_that_are_no_single_weight(name):
    gain, bounds, rows, worst = FACTORS[name]
    m = model(gain, lambda a: [row(a) for row in rows], bounds)
    assert_optimal(solve(m, m.f.expr + (m.x - 2) ** 2), least(lambda x: worst(x) + (x - 2) ** 2))


#: Each is `-x**2` at its worst, but for a constant factor.
CONCAVE = {
    "negative": (1, (-2, -1), lambda a: []),
    "tiny": (1e12, (-2e-12, -1e-12), lambda a: []),
    "negative by rows": (1, FREE, lambda a: [a[0] + a[1] <= -1, a[0] - a[1] <= -1]),
    "tiny by rows": (1e9, FREE, lambda a: [a[0] + a[1] <= -1e-9, a[0] - a[1] <= -1e-9]),
    "negative ball": (1, FREE, lambda a: [adc.norm([a[0] + 2, a[1]]) <= 1]),
}


@pytest.mark.parametrize("name", CONCAVE)
def test_a_negative_factor_makes_it_concave(name):
    unit, bounds, rows = CONCAVE[name]
    m = model(lambda x, a: unit * a[0] * x**2, rows, bounds, 2, (-1, 3))
    m.x.value = -1
    record = solve(m, m.f.expr, effort=0)
    assert record.status == "locallyOptimal" and record.bound is None
    assert record.objective == approx(-(m.x.value**2), rel=1e-4)


def test_a_set_that_moves_is_not_taken_for_convex():
    m = model(lambda x, a: a[0] * x**2, bounds=PLUS, count=1, box=(-1, 3))
    m.f.rows.add(m.f.a[0] <= 3.5 - m.x)
    m.x.value = 3
    record = solve(m, m.f.expr, effort=0)
    assert record.status == "locallyOptimal" and record.bound is None


@pytest.mark.parametrize("seed", range(24))
def test_no_claim_is_false_whatever_the_signs(seed):
    """The weights lie in a random triangle, which only rows describe."""
    random = np.random.default_rng(seed)
    corners = random.uniform(-1, 1, (3, 2)) + random.choice([-0.5, 0.5, 1])
    shares = np.linalg.inv(np.vstack([corners.T, np.ones(3)]))
    slopes, prices = random.normal(size=(2, 2))
    written, numeric = LOSSES[random.choice(list(LOSSES))]

    def gain(x, a):
        return sum(a[i] * (written(x - DATA[i]) + slopes[i] * x + prices[i]) for i in range(2))

    m = model(gain, lambda a: [row @ [*a, 1] >= 0 for row in shares], count=2)
    grid = np.linspace(-4, 4, 8001)[:, None]
    worst = ((numeric(grid - DATA[:2]) + slopes * grid + prices) @ corners.T).max(axis=1)
    m.limit = pyo.Constraint(expr=m.f.expr <= worst.min() + 0.5)
    record = solve(m, m.f.expr, effort=0)
    assert record.status != "infeasible"
    assert record.bound is None or record.bound <= worst.min() + 1e-4
    if record.status == "optimal" or corners.min() > 0:
        assert record.status == "optimal" and record.objective == approx(worst.min(), abs=1e-2)
