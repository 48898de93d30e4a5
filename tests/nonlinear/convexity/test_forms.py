"""Which inner problems are proved convex, as users write them, and which are not."""

import math
import re

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.environ import atan, cos, cosh, exp, log, sin, sqrt, tan, tanh

import pyomo_adc as adc
from pyomo_adc.reading.model import read_model
from pyomo_adc.reading.reader import Reader

FREE = (None, None)
PLUS = (0, None)
UNIT = (0, 1)
RANDOM = np.random.default_rng(0)
DATA = RANDOM.normal(size=(9, 6))
COVARIANCE = DATA.T @ DATA
SINGULAR = DATA[:3].T @ DATA[:3]
SHARES = RANDOM.dirichlet(np.ones(6))
RHO = RANDOM.uniform(0.1, 0.9)


def read(cost, bounds, outer=(1, 3), rows=lambda x, y: (), **keywords):
    """Read the least `cost(x, y)` over six variables `y`, which all have these bounds."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=outer)
    m.f = adc.OptimalValue(**keywords)
    m.f.y = pyo.Var(range(6), bounds=bounds)
    y = np.array(list(m.f.y.values()))
    m.f.rows = pyo.ConstraintList()
    for row in rows(m.x, y):
        m.f.rows.add(row)
    m.f.cost = pyo.Objective(expr=cost(m.x, y))
    m.cost = pyo.Objective(expr=m.f.expr)
    return read_model(m, Reader())


def doubt(*given, **keywords):
    """Why the problem is not taken for convex, or an empty text."""
    levels = read(*given, **keywords).statement.levels.values()
    return "".join(use.level.doubt for use in levels)


def total(function, *entries):
    return sum(map(function, *entries))


def sigmoid(a):
    return 1 / (1 + exp(-a))


def deep(x, y):
    level = x
    for period in range(1200):  # deeper than Python's stack
        level = sqrt(level + y[period % 6])
    return -level


CONVEX = {
    "entropy": (lambda x, y: total(lambda p: p * log(p), y), FREE),
    "entropy in bits": (lambda x, y: total(lambda p: p * pyo.log10(p / 3), y), PLUS),
    "binary entropy": (lambda x, y: y[0] * log(y[0]) + (1 - y[0]) * log(1 - y[0]), FREE),
    "weighted entropy": (lambda x, y: total(lambda p: p * (log(p) - 1), y) / x, PLUS),
    "entropy of a sum": (lambda x, y: sum(y) * log(sum(y) + 1), PLUS),
    "entropy to outer": (lambda x, y: y[0] * log(y[0] / x), FREE),
    "relative entropy": (lambda x, y: total(lambda p, q: p * log(p / q), y[:3], y[3:]), PLUS),
    "two logs": (lambda x, y: y[0] * (log(y[0]) - log(y[1])), FREE),
    "two entropies": (lambda x, y: y[0] * log(y[0]) - y[0] * log(y[1]), FREE),
    "nested entropy": (lambda x, y: total(lambda p: p * log(p / sum(y)), y), PLUS),
    "Jeffreys": (lambda x, y: (y[0] - y[1]) * (log(y[0]) - log(y[1])), PLUS),
    "chi-square": (lambda x, y: total(lambda p, q: (p - q) ** 2 / p, y, SHARES), UNIT),
    "Hellinger": (lambda x, y: total(lambda p, q: (sqrt(p) - q) ** 2, y, SHARES), UNIT),
    "log-sum-exp": (lambda x, y: x * log(total(exp, DATA @ y / x)), FREE),
    "softmax loss": (lambda x, y: -log(exp(y[0]) / total(exp, y)), FREE),
    "logistic loss": (lambda x, y: total(lambda a: log(1 + exp(-a)), DATA @ y), FREE),
    "log of a sigmoid": (lambda x, y: -total(lambda a: log(sigmoid(a)), DATA @ y), FREE),
    "log of its complement": (lambda x, y: -total(lambda a: log(1 - sigmoid(a)), DATA @ y), FREE),
    "Poisson loss": (lambda x, y: total(lambda a: a - 3 * log(a), abs(DATA) @ y), FREE),
    "log cosh": (lambda x, y: total(lambda a: log(cosh(a)), DATA @ y - x), FREE),
    "BPR integral": (lambda x, y: total(lambda v: v + 0.03 * x * (v / x) ** 5, y), PLUS),
    "BPR time": (lambda x, y: sum(y) * (1 + 0.15 * (sum(y) / x) ** 4), PLUS),
    "fractional BPR time": (lambda x, y: y[0] * (1 + 0.15 * (y[0] / 7) ** 4.3), FREE),
    "powers": (lambda x, y: y[0] ** 1.5 + (y[1] - x) ** 4 - y[2] ** 0.3 + y[3] ** -0.5, FREE),
    "high power": (lambda x, y: (0.3 * y[0] - 1) ** 1000, FREE),
    "power of abs": (lambda x, y: abs(y[0] - x) ** 1.5 + adc.maximum(y[1], 0) ** 3, FREE),
    "square of a maximum": (lambda x, y: adc.maximum(exp(y[0]), y[1] ** 2 + x) ** 2, FREE),
    "outer exponent": (lambda x, y: y[0] ** x + x ** y[1] + 2 ** y[2], PLUS),
    "CRRA": (lambda x, y: -(y[0] ** (-x)) / (-x), PLUS),
    "square of a positive part": (lambda x, y: adc.maximum(y[0], 0) ** 2 * x, FREE),
    "norm": (lambda x, y: adc.norm(list(DATA @ y - x)) + adc.norm([x * y[0], 1]) ** 3, FREE),
    "p-norm": (lambda x, y: total(lambda a: abs(a) ** 3, y) ** (1 / 3), FREE),
    "root of squares": (lambda x, y: sqrt(y[0] ** 2 + 1e-9) + sqrt(y @ y), FREE),
    "volatility": (lambda x, y: sqrt(y @ COVARIANCE @ y), FREE),
    "singular volatility": (lambda x, y: sqrt(y @ SINGULAR @ y), UNIT),
    "tracking error": (lambda x, y: sqrt((y - SHARES) @ COVARIANCE @ (y - SHARES)), FREE),
    "weighted variance": (lambda x, y: x * (y @ SINGULAR @ y) + exp(y[0]), FREE),
    "variance and more": (lambda x, y: y @ COVARIANCE @ y + log(total(exp, y)), FREE),
    "outer coupling": (lambda x, y: 2 * y @ y + x * y[0] * y[1] + y[2] * y[3] + y[4] * y[5], FREE),
    "square over linear": (lambda x, y: (y[0] - x) ** 2 / (y[1] + 2 * y[2]), PLUS),
    "variance over linear": (lambda x, y: y @ COVARIANCE @ y / sum(y), PLUS),
    "perspective": (lambda x, y: y[0] * exp(y[1] / y[0]) - y[2] * log(1 + y[3] / y[2]), PLUS),
    "queue": (lambda x, y: total(lambda v: v / (x - v), y), UNIT),
    "queue of a sum": (lambda x, y: sum(y) / (6 - sum(y)), UNIT),
    "queue by its load": (lambda x, y: y[0] / (1 - y[0] / 49), (0, 49)),
    "queue's length": (lambda x, y: y[0] ** 2 / (x * (x - y[0])) + (y[1] / (1 - y[1])) ** 2, UNIT),
    "queue both ways": (lambda x, y: 1 / (x - abs(y[0])), (-0.9, 0.9)),
    "slowest rate": (lambda x, y: x / adc.minimum(y[0], y[1]), (0.01, 5)),
    "saturation": (lambda x, y: -y[0] / (x + y[0]) - y[1] * y[2] / (y[1] + y[2]), PLUS),
    "Cobb-Douglas": (lambda x, y: -x * math.prod(y**SHARES), PLUS),
    "its log": (lambda x, y: -log(math.prod(y**2)), (1e-9, None)),
    "geometric mean": (lambda x, y: -(math.prod(y) ** (1 / 6)), PLUS),
    "CES": (lambda x, y: -((SHARES @ y**RHO) ** (1 / RHO)), PLUS),
    "CES of complements": (lambda x, y: -((SHARES @ y**-RHO) ** (-0.8 / RHO)), PLUS),
    "posynomial": (lambda x, y: 1 / (y[0] * y[1]) + x / sqrt(y[2]) + y[3], PLUS),
    "barrier": (lambda x, y: -log(x - y @ y) - log(y[0] - y[1]), FREE),
    "log of a minimum": (lambda x, y: -log(adc.minimum(y[0], x * y[1])), FREE),
    "outer factors": (lambda x, y: exp(x) * y[0] ** 4 + (2 + sin(x)) * abs(y[1]), FREE),
    "kinked factors": (lambda x, y: (abs(x - 2) + adc.maximum(x - 2, 0)) * exp(y[0]), FREE),
    "exp of entropy": (lambda x, y: exp(y[0] * log(y[0])) + exp(y[1] * (y[1] + 1)), PLUS),
    "integral of atan": (lambda x, y: y[0] * atan(y[0]) - log(1 + y[0] ** 2) / 2, FREE),
    "ripple": (lambda x, y: total(lambda a: a**2 + 2 * sin(a), y) + adc.norm(list(y)), FREE),
    "distant help": (lambda x, y: (y[0] - y[1]) ** 2 + y[1] ** 2 + sin(y[0]) / 2, FREE),
    "quartic": (lambda x, y: y[0] ** 4 - y[0] ** 3 + x * y[0] ** 2, FREE),
    "shallow well": (lambda x, y: y[0] ** 2 - 1e-4 * exp(-1e4 * (y[0] - 5) ** 2), (-10, 10)),
    "cubic": (lambda x, y: y[0] ** 3 - y[1] * (1 - y[1]) * (1 + y[1]), PLUS),
    "trigonometric": (lambda x, y: tan(y[0]) - cos(y[1]) - tanh(sqrt(y[2])) + pyo.asin(y[3]), UNIT),
    "half a wave": (lambda x, y: sin(y[0]), (math.pi, math.tau)),
    "growth": (lambda x, y: y[0] * exp(y[0]) - log(1 - exp(-y[1])), PLUS),
    "deep": (deep, UNIT),
}

NOT_CONVEX = {
    "narrow well": (lambda x, y: y[0] ** 2 - 100 * exp(-1e4 * (y[0] - 5) ** 2), (-10, 10)),
    "needle": (lambda x, y: y[0] ** 2 - 1e-9 * exp(-1e18 * (y[0] - 5) ** 2), FREE),
    "distant well": (lambda x, y: y[0] ** 2 - 100 / (1 + (y[0] - 1e7) ** 2), FREE),
    "narrow step": (lambda x, y: y[0] ** 2 + tanh(1e6 * (y[0] - 0.3)), UNIT),
    "distant cubic": (lambda x, y: y[0] ** 2 + 1e-12 * y[0] ** 3, FREE),
    "tiny units": (lambda x, y: 1e-30 * sin(y[0]), FREE),
    "beside huge units": (lambda x, y: 1e20 * exp(y[0]) - 1e-20 * y[1] ** 2, FREE),
    "underflow": (lambda x, y: -1e300 * exp(-y[0]), (750, 800)),
    "pole": (lambda x, y: 1 / (y[0] - 1e-4), UNIT),
    "even pole": (lambda x, y: (y[0] - 0.5) ** -2, UNIT),
    "pole of a log": (lambda x, y: -log((y[0] - 0.5) ** 2), UNIT),
    "pole of tan": (lambda x, y: tan(y[0]) ** 2, (0, 3)),
    "queue past its capacity": (lambda x, y: y[0] / (x - y[0]), (0, 1.0001)),
    "jump": (lambda x, y: atan(y[0]) + atan(1 / y[0]), FREE),
    "hidden kink": (lambda x, y: y[0] ** 2 - sqrt((y[0] - 0.5) ** 2), UNIT),
    "hidden kink of a norm": (lambda x, y: y[0] ** 2 - adc.norm([y[0], 0]), FREE),
    "split domain": (lambda x, y: (y[0] ** 2 - 1) ** 1.5, FREE),
    "cancelled domain": (lambda x, y: sqrt(y[0] ** 2 - 1) ** 2, FREE),
    "periodic domain": (lambda x, y: -log(sin(y[0])), (0, 10)),
    "two cones": (lambda x, y: -sqrt(y[0] * y[1]), FREE),
    "distant hole": (lambda x, y: sqrt((y[0] - 1e8) ** 2 - 1), FREE),
    "domain of a kink": (lambda x, y: adc.maximum(y[0], -1) ** 1.5, FREE),
    "falls with a kink": (lambda x, y: (abs(y[0]) - 1e-4) ** 2, FREE),
    "barely rising returns": (lambda x, y: -(y[0] ** 0.5) * y[1] ** (0.5 + 1e-10), PLUS),
    "barely concave power": (lambda x, y: y[0] ** (1 - 1e-10), PLUS),
    "barely negative weight": (lambda x, y: (x - 1 - 1e-9) * exp(y[0]), FREE),
    "barely indefinite": (lambda x, y: y[0] ** 2 + y[1] ** 2 - (2 + 1e-11) * y[0] * y[1], FREE),
    "so in a curved cost": (
        lambda x, y: y[:2] @ y[:2] - (2 + 1e-11) * y[0] * y[1] + y[2] ** 4,
        FREE,
    ),
    "so under a root": (lambda x, y: sqrt(y @ (SINGULAR - 1e-10 * np.eye(6)) @ y), FREE),
    "Gaussian": (lambda x, y: exp(-(y[0] ** 2)), (0.7, None)),
    "ratio": (lambda x, y: y[0] / y[1], (1, 2)),
}


@pytest.mark.parametrize("name", CONVEX)
def test_a_convex_cost_is_proved(name):
    assert not doubt(*CONVEX[name])


@pytest.mark.parametrize("name", NOT_CONVEX)
def test_any_other_is_doubted(name):
    assert re.search(r"'f' is not (proved )?convex.*'f\.cost'", doubt(*NOT_CONVEX[name]))


@pytest.mark.parametrize("name", NOT_CONVEX)
def test_it_is_doubted_as_a_constraint_too(name):
    body, bounds = NOT_CONVEX[name]
    found = doubt(lambda x, y: y[0], bounds, rows=lambda x, y: [body(x, y) <= 1])
    assert re.search(r"'f' is not (proved )?convex.*'f\.rows\[1\]'", found)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize(
    "name", [name for name, (_, ends) in CONVEX.items() if ends in (FREE, PLUS)]
)
def test_a_proof_needs_no_units(name, unit):
    cost, bounds = CONVEX[name]
    assert not doubt(lambda x, y: cost(x, y * unit) * unit, bounds)


@pytest.mark.parametrize(
    ("cost", "row"),
    [
        (lambda x, y: y[0] ** 3, lambda x, y: y[0] >= x),
        (lambda x, y: y[0] ** 2 + 1 / (x - y[0]), lambda x, y: y[0] <= 0.95 * x),
        (lambda x, y: (y[0] + y[1]) ** 5, lambda x, y: 3 * y[0] + 3 * y[1] == x),
    ],
)
def test_a_linear_constraint_counts_as_a_bound(cost, row):
    assert not doubt(cost, FREE, rows=lambda x, y: [row(x, y)])
    assert doubt(cost, FREE, outer=(-1, 6), rows=lambda x, y: [row(x, y)])
