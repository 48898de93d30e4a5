"""Products, ratios, powers and Pyomo's functions, against NumPy and closed forms."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.optimize import minimize_scalar

import pyomo_adc as adc
from tests.families.conformance import Claims, check
from tests.support import both_methods, needs_cyipopt, needs_ipopt, scalar, solve, solved, values

#: Each takes a library of functions, and three numbers within [-1, 1].
EXPRESSIONS = {
    **{
        name: lambda f, a, b, c, name=name: getattr(f, name)(0.6 * a + 0.3 * c)
        for name in ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh")
    },
    "asinh": lambda f, a, b, c: f.asinh(2 * a - c),
    "atanh": lambda f, a, b, c: f.atanh(0.6 * a + 0.3 * c),
    "acosh": lambda f, a, b, c: f.acosh(2.5 + a - c / 4),
    "odd power": lambda f, a, b, c: (a - c) ** 3,
    "entropy": lambda f, a, b, c: (2 + a) * f.log((2 + a) / (3 + b - c**2)),
    "squares over linear": lambda f, a, b, c: (a**2 + (b - c) ** 2) / (2 + c),
    "log-sum-exp": lambda f, a, b, c: f.log(1 + f.exp(2 * a) + 3 * f.exp(b - c)),
    "geometric mean": lambda f, a, b, c: ((2 + a) * (1.5 + b) * (3 - c)) ** (1 / 3),
    "triple": lambda f, a, b, c: a * b * c,
    "ratio": lambda f, a, b, c: (a * b + c) / (3 + a + c),
    "variable power": lambda f, a, b, c: (2 + a) ** (b + c),
}
COMPOSED = ("triple", "ratio", "variable power")


@pytest.mark.parametrize("inner", ["affine", "nonconvex"])
@pytest.mark.parametrize("name", EXPRESSIONS)
def test_both_models_are_valid(name, inner):
    """Through a nonconvex argument, the gaps are only estimates of first order."""

    def write(library, a, b, c):
        return EXPRESSIONS[name](library, a, b, c if inner == "affine" else b * c)

    def make(m, random):
        return pyo.Expression(expr=write(pyo, *m.x.values())), lambda x: write(math, *x)

    check(make, len(name), 0.0, Claims(gaps=inner == "affine" and name not in COMPOSED))


def three(cost, sense=pyo.minimize, unit=1.0, start=None):
    """Over the simplex of three variables."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), within=pyo.NonNegativeReals, initialize=start)
    m.whole = pyo.Constraint(expr=sum(m.x.values()) == unit)
    m.cost = pyo.Objective(expr=cost(*(x / unit for x in m.x.values())), sense=sense)
    return m


def entropy(a, b, c):
    return a * pyo.log(a) + b * pyo.log(b / 2) + (pyo.log(c) - 1) * c


CONVEX = {
    "entropy": (entropy, pyo.minimize, -math.log(3 + math.e)),
    "relative entropy": (
        lambda a, b, c: a * pyo.log(a / b) + 2 * c,
        pyo.minimize,
        minimize_scalar(lambda a: a * math.log(a / (1 - a)), bounds=(0, 1)).fun,
    ),
    "squares over linear": (lambda a, b, c: (a - 2) ** 2 / b + c, pyo.minimize, 4),
    "log-sum-exp": (
        lambda a, b, c: pyo.log(pyo.exp(a) + pyo.exp(b) + pyo.exp(c)),
        pyo.minimize,
        1 / 3 + math.log(3),
    ),
    "root of a product": (lambda a, b, c: pyo.sqrt(2 * a * b), pyo.maximize, 0.5**0.5),
    "cube root": (lambda a, b, c: (a * b * c) ** (1 / 3), pyo.maximize, 1 / 3),
    "Cobb-Douglas": (
        lambda a, b, c: a**0.2 * b**0.3 * c**0.4,
        pyo.maximize,
        (2 / 9) ** 0.2 * (3 / 9) ** 0.3 * (4 / 9) ** 0.4,
    ),
}


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("name", CONVEX)
def test_convexity_is_recognised(name, unit):
    cost, sense, best = CONVEX[name]
    record = solve(three(cost, sense, unit)).adc
    assert (record.status, record.objective) == ("optimal", approx(best, abs=1e-7))


@pytest.mark.parametrize(
    "subsolver",
    [pytest.param("cyipopt", marks=needs_cyipopt), pytest.param("ipopt", marks=needs_ipopt)],
)
@pytest.mark.parametrize("name", CONVEX)
def test_the_cones_reach_ipopt(name, subsolver):
    cost, sense, best = CONVEX[name]
    assert solved(three(cost, sense), subsolver=subsolver) == approx(best, abs=1e-6)


@pytest.mark.parametrize(
    "cost",
    [
        lambda a, b, c: -(a**0.6 * b**0.6),
        lambda a, b, c: a * pyo.log(b),
        lambda a, b, c: a**3 / (1 + b) - c * a,
        lambda a, b, c: pyo.log(pyo.exp(a) + pyo.exp(b) - 1),
    ],
)
def test_lookalikes_are_not_called_convex(cost):
    m = three(cost, start=1 / 3)
    m.x.setlb(0.01)
    assert solve(m).adc.status == "locallyOptimal"


@pytest.mark.parametrize(
    ("cost", "best"),
    [
        (lambda x, y: 0.4 * x + 0.4 * y - pyo.sqrt(x * y), -0.2),
        (lambda x, y: 2 * x + 0.2 * y - pyo.sqrt(x * y), 0),
        (lambda x, y: pyo.sqrt(x * y) - 0.1 * x + y, -0.1),
    ],
)
def test_a_geometric_mean_from_its_apex(cost, best):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, 1), initialize=0)
    m.cost = pyo.Objective(expr=cost(*m.x.values()))
    assert solved(m, effort=0) == approx(best, abs=1e-7)


@both_methods
def test_hs071(method):
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(4), bounds=(1, 5), initialize=[1, 5, 5, 1])
    m.product = pyo.Constraint(expr=x[0] * x[1] * x[2] * x[3] >= 25)
    m.sphere = pyo.Constraint(expr=sum(v**2 for v in x.values()) == 40)
    m.cost = pyo.Objective(expr=x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2])
    assert solved(m, method=method) == approx(17.0140173, abs=1e-6 + 1e-2 * (method == "plain"))


@pytest.mark.parametrize(("start", "end"), [(3, 1), (-3, -1)])
def test_a_denominator_keeps_its_sign(start, end):
    m = scalar(lambda x: x**2 + 2 * end / x, start)
    record = solve(m).adc
    assert (record.status, m.x.value) == ("locallyOptimal", approx(end, abs=1e-6))
    assert "'cost'" in record.notes[0]
    assert record.bound is None


def test_a_start_on_a_pole_moves_off_it():
    assert solved(scalar(lambda x: x**2 + x**-2, 0)) == approx(2)


def test_tan_keeps_its_branch():
    m = scalar(lambda x: (pyo.tan(x) - 1) ** 2, 3)
    assert solved(m) == approx(0, abs=1e-9)
    assert m.x.value == approx(1.25 * math.pi)


def portfolio(returns, risk_of):
    m = pyo.ConcreteModel()
    m.w = pyo.Var(range(returns.shape[1]), within=pyo.NonNegativeReals)
    mean = sum(a * w for a, w in zip(returns.mean(axis=0).tolist(), m.w.values(), strict=True))
    return m, mean, risk_of(m, returns)


def deviation(m, returns):
    cov = np.cov(returns.T).tolist()
    return pyo.sqrt(sum(cov[i][j] * m.w[i] * m.w[j] for i in m.w for j in m.w))


def tail(kind):
    def risk_of(m, returns):
        m.risk = kind(loss=adc.Sampled(-returns, m.w), level=0.9)
        return m.risk.expr

    return risk_of


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "risk_of", [deviation, tail(adc.ValueAtRisk), tail(adc.ConditionalValueAtRisk)]
)
def test_return_over_risk_matches_the_homogenised_model(risk_of, seed):
    returns = np.random.default_rng(seed).normal([2, 3, 1, 4, 3], [9, 14, 8, 20, 15], (120, 5))
    m, mean, risk = portfolio(returns / 1000, risk_of)
    m.invested = pyo.Constraint(expr=sum(m.w.values()) == 1)
    m.ratio = pyo.Objective(expr=mean / risk, sense=pyo.maximize)
    other, mean, risk = portfolio(returns / 1000, risk_of)
    other.unit_mean = pyo.Constraint(expr=mean == 1)
    other.least_risk = pyo.Objective(expr=risk)
    assert solved(m) == approx(1 / solved(other), rel=1e-6)
    assert values(m.w) == approx(np.array(values(other.w)) / sum(values(other.w)), abs=1e-4)
