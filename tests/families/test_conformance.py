"""Every built-in family passes the conformance suite, and gives some values known in closed form.

Each maker takes a model and a random generator. It returns a term of `m.x`, and a NumPy function
that gives the term's value independently.
"""

from functools import partial

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog, minimize
from scipy.stats import norm

import pyomo_adc as adc
from benchmarks.instances import inverse
from pyomo_adc.plugins.section import Models
from tests.families.conformance import SIZE, Bounds, Claims, check
from tests.support import needs_cyipopt


def inner_data(random, in_cost=True, in_rows=True):
    """Random `c, C, A, B` for the cost `(c + Cx)'y` and the rows `Ax + By`."""
    shapes = (4,), (4, SIZE), (3, SIZE), (3, 4)
    c, C, A, B = (random.standard_normal(shape) for shape in shapes)
    return c, C * in_cost, 0.3 * A * in_rows, np.eye(3, 4) + 0.2 * B


def inner_value(x, c, C, A, B, Q):
    """`min (c + Cx)'y + y'Qy / 2` by SciPy, with an equality, a range, an inequality and bounds."""
    rows = np.vstack([B[1], -B[1], B[2]])
    sides = np.array([0.5, 0.5, 0.1]) - np.vstack([A[1], -A[1], A[2]]) @ x
    start = linprog(c + C @ x, rows, sides, B[:1], -A[:1] @ x, (-3, 3))
    if not Q.any():
        return start.fun
    limits = [
        {"type": "ineq", "fun": lambda y: sides - rows @ y, "jac": lambda y: -rows},
        {"type": "eq", "fun": lambda y: B[:1] @ y + A[:1] @ x, "jac": lambda y: B[:1]},
    ]

    def cost(y):
        return (c + C @ x + Q @ y / 2) @ y, c + C @ x + Q @ y

    found = minimize(cost, start.x, jac=True, bounds=[(-3, 3)] * 4, constraints=limits, tol=1e-13)
    return found.fun


def optimal_value(m, random, rank=0, sense=1, jointly_convex=False, **sides):
    """The problem of `inner_value` as a block, with `rank` squares in its cost."""
    c, C, A, B = inner_data(random, **sides)
    R = random.standard_normal((rank, 4))
    M = random.standard_normal((rank, SIZE)) * jointly_convex
    C = C * (not jointly_convex)
    x = np.array(list(m.x.values()))

    def rule(b):
        b.y = pyo.Var(range(4), bounds=(-3, 3))
        y = np.array(list(b.y.values()))
        rows = A @ x + B @ y
        b.equal = pyo.Constraint(expr=rows[0] == 0)
        b.range = pyo.Constraint(expr=(-0.5, rows[1], 0.5))
        b.below = pyo.Constraint(expr=rows[2] <= 0.1)
        cost = (c + C @ x) @ y + sum((R @ y + M @ x) ** 2) / 2
        b.cost = pyo.Objective(expr=sense * cost, sense=sense)

    def truth(x):
        return sense * (inner_value(x, c, C + R.T @ M, A, B, R.T @ R) + (M @ x) @ (M @ x) / 2)

    return adc.OptimalValue(rule=rule), truth


def stacked(m, random, rank=0):
    """A weighted sum of three such problems, given as arrays."""
    data = [inner_data(random) for _ in range(3)]
    c, C, A, B = map(np.array, zip(*data, strict=True))
    R = random.standard_normal((rank, 4))
    weights = np.array([0.2, 0.5, 2.0])
    problems = adc.Stacked(
        m.x, c, outer_cost=C, quadratic=R.T @ R, matrix=B, outer_matrix=A, weights=weights,
        row_lower=[0, -0.5, -np.inf], row_upper=[0, 0.5, 0.1], lower=-3, upper=3,
    )  # fmt: skip

    def truth(x):
        return weights @ [inner_value(x, *each, R.T @ R) for each in data]

    return adc.OptimalValue(stacked=problems), truth


def smooth_inner(m, random):
    """`min exp(y) - slope(x) y` subject to `y >= x[0]^2 - 0.5`, which has a closed form."""
    a = random.standard_normal(SIZE)

    def rule(b):
        b.y = pyo.Var()
        b.row = pyo.Constraint(expr=b.y >= m.x[0] ** 2 - 0.5)
        b.cost = pyo.Objective(expr=pyo.exp(b.y) - (4 + inverse.dot(a / 3, m.x)) * b.y / 4)

    def truth(x):
        slope = (4 + a @ x / 3) / 4
        y = max(np.log(slope), x[0] ** 2 - 0.5)
        return np.exp(y) - slope * y

    return adc.OptimalValue(rule=rule), truth


def risk(m, random, form="sampled", sign=1, kind=adc.ValueAtRisk, level=0.8):
    """VaR or CVaR over 17 unequally likely scenarios: of losses, or of gains if `sign` is -1."""
    slopes = random.standard_normal((2, 17, SIZE))
    constants = random.standard_normal((2, 17))
    chances = random.dirichlet(np.ones(17))
    extreme = adc.maximum if sign > 0 else adc.minimum
    distributions = [
        adc.Sampled(sign * s, m.x, sign * c) for s, c in zip(slopes, constants, strict=True)
    ]
    outcomes, losses = {
        "sampled": (distributions[0], lambda x: slopes[0] @ x + constants[0]),
        "joint": (extreme(distributions), lambda x: (slopes @ x + constants).max(axis=0)),
        "squares": (
            [
                sign * ((inverse.dot(s, m.x)) ** 2 + abs(m.x[0] - c))
                for s, c in zip(slopes[0], constants[0].tolist(), strict=True)
            ],
            lambda x: (slopes[0] @ x) ** 2 + abs(x[0] - constants[0]),
        ),
    }[form]

    def truth(x):
        found = losses(x)
        if kind is adc.ValueAtRisk:
            return sign * min(t for t in found if chances[found <= t].sum() >= level)
        return sign * min(t + chances @ np.maximum(found - t, 0) / (1 - level) for t in found)

    given = {"loss" if sign > 0 else "gain": outcomes}
    return kind(level=level, probabilities=chances, **given), truth


def normal(m, random, level):
    """VaR of a normal loss with a singular covariance."""
    mean = random.standard_normal(SIZE)
    factor = random.standard_normal((2, SIZE))
    term = adc.ValueAtRisk(loss=adc.Normal(mean, factor.T @ factor, m.x, 2), level=level)
    return term, lambda x: norm.ppf(level, mean @ x + 2, np.linalg.norm(factor @ x))


def difference(m, random):
    a = random.standard_normal(SIZE)
    x = m.x
    g = pyo.exp(inverse.dot(a, x)) + x[0] ** 4
    h = adc.norm(x) + (x[1] - x[2]) ** 2

    def truth(x):
        return np.exp(a @ x) + x[0] ** 4 - np.linalg.norm(x) - (x[1] - x[2]) ** 2

    return adc.DifferenceOfConvex(g=g, h=h), truth


def entropy(m, random):
    g = sum((x + 2) * pyo.log(x + 2) for x in m.x.values())
    return adc.DifferenceOfConvex(g=g, h=m.x[0] ** 2), lambda x: (x + 2) @ np.log(x + 2) - x[0] ** 2


def step(m, random):
    """The indicator of `a'x > 0`, as the limit of ramps that are `gamma` wide."""
    a = random.standard_normal(SIZE)
    inside = inverse.dot(a, m.x)
    term = adc.Approachable(
        g=lambda m, gamma: adc.maximum(inside / gamma, 0),
        h=lambda m, gamma: adc.maximum(inside / gamma - 1, 0),
        limit=pyo.Expr_if(inside > 0, 1, 0),
    )
    return term, lambda x: float(a @ x > 0)


def rounded_abs(m, random):
    """`|a'x| - |b'x|`, as a difference of norms that exceed their limits by at most `gamma`."""
    a = random.standard_normal((2, SIZE))
    first, second = (inverse.dot(row, m.x) for row in a)
    term = adc.Approachable(
        g=lambda m, gamma: adc.norm([first, gamma]),
        h=lambda m, gamma: adc.norm([second, gamma]),
        limit=abs(first) - abs(second),
        drift=1,
    )
    return term, lambda x: abs(a[0] @ x) - abs(a[1] @ x)


def indefinite(m, random):
    a = random.standard_normal((2, SIZE))
    term = pyo.Expression(expr=inverse.dot(a[0], m.x) * (inverse.dot(a[1], m.x) + 1))
    return term, lambda x: (a[0] @ x) * (a[1] @ x + 1)


def concave_atoms(m, random):
    x = m.x
    term = pyo.Expression(expr=pyo.log(x[0] + 2) + (x[1] + 2) ** 0.3 - 1 / (x[2] + 2))
    return term, lambda x: np.log(x[0] + 2) + (x[1] + 2) ** 0.3 - 1 / (x[2] + 2)


FAMILIES = {
    "lp": optimal_value,
    "lp maximised": partial(optimal_value, sense=-1),
    "lp in the rows": partial(optimal_value, in_cost=False),
    "lp in the cost": partial(optimal_value, in_rows=False),
    "qp": partial(optimal_value, rank=4),
    "qp semidefinite": partial(optimal_value, rank=2, sense=-1),
    "qp jointly convex": partial(optimal_value, rank=3, jointly_convex=True),
    "stacked lp": stacked,
    "stacked qp": partial(stacked, rank=4),
    "smooth inner": smooth_inner,
    "var": risk,
    "var of gains": partial(risk, sign=-1, level=0.3),
    "var of maxima": partial(risk, form="joint"),
    "var of minima": partial(risk, form="joint", sign=-1),
    "var of convex losses": partial(risk, form="squares"),
    "cvar": partial(risk, form="squares", kind=adc.ConditionalValueAtRisk),
    "normal above a half": partial(normal, level=0.9),
    "normal below a half": partial(normal, level=0.2),
    "difference": difference,
    "entropy": entropy,
    "step": step,
    "rounded abs": rounded_abs,
    "indefinite": indefinite,
    "concave atoms": concave_atoms,
}
CLAIMS = {
    "smooth inner": Claims(lower=False),
    "step": Claims(drift=False),  # it jumps
    "var of convex losses": Claims(gaps=False),  # a gap is a node's own, given exact inputs
}
ONLY_APPROXIMATED = ("smooth inner", "step", "rounded abs")
#: With inputs in both the cost and the rows, only the envelope's gaps are bounds.
TWO_SIDED = ("lp", "lp maximised", "qp", "qp semidefinite", "stacked lp", "stacked qp")
NEED_CYIPOPT = ("entropy",)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[needs_cyipopt] * (n in NEED_CYIPOPT)) for n in FAMILIES]
)
@pytest.mark.parametrize(("seed", "gamma"), [(1, 0.3), (2, 0.01), (3, 0.0)])
def test_family_conforms(name, seed, gamma):
    claims = CLAIMS.get(name, Claims(gaps=bool(gamma) or name not in TWO_SIDED))
    if not gamma and name in ONLY_APPROXIMATED:
        gamma = 0.9  # these have no models at zero, so a wide gamma takes that turn
    check(FAMILIES[name], seed, gamma, claims)


@pytest.mark.parametrize(("lipschitz", "constant"), [(None, 3), (5, 5)])
def test_drift_of_an_envelope(lipschitz, constant):
    """The value is `(1 + x[1]) max(3 x[0], 0)`, whose slope through the row is 3 here."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2))
    m.f = adc.OptimalValue(lipschitz=lipschitz)
    m.f.y = pyo.Var(bounds=(0, None))
    m.f.row = pyo.Constraint(expr=m.f.y >= 3 * m.x[0])
    m.f.cost = pyo.Objective(expr=(1 + m.x[1]) * m.f.y)
    drift = Bounds(m.f.expr).drift(np.array([1.0, 0.0]), 0.1)
    assert drift == pytest.approx([0.1 * constant**2 / 2, 0])


def test_drift_of_a_value_at_risk():
    """VaR is 8, and the quantiles over the levels from 0.5 to 0.8 have the mean 7."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0])
    m.risk = adc.ValueAtRisk(loss=[n * m.x[0] for n in range(1, 11)], level=0.8)
    assert Bounds(m.risk.expr).drift(np.ones(1), 0.3) == pytest.approx([1, 0])


@pytest.mark.parametrize("linear", [False, True])
def test_lower_model_of_the_envelope_is_the_papers(linear):
    m = inverse.generate(4, n=3, m=1, linear=linear).model()
    gamma = 0.05
    models = Models(m.f[0].expr, gamma)
    step = np.random.default_rng(0).uniform(-0.3, 0.3, 3)
    _, envelope, _, lower = models.at(models.centre + step)
    assert lower == pytest.approx(envelope - step @ step / (2 * gamma), abs=1e-7)


@pytest.mark.parametrize("count", range(1, 151, 7))
@pytest.mark.parametrize("percent", [5, 50, 80, 95, 100])
def test_rank_of_var_survives_rounding(count, percent):
    m = pyo.ConcreteModel()
    m.risk = adc.ValueAtRisk(loss=list(range(1, count + 1)), level=percent / 100)
    assert pyo.value(m.risk.expr) == -(-count * percent // 100)
