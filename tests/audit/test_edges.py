"""Points at which slopes or tolerances mislead: poles, cusps, noise and tiny scales."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_adc as adc
from tests.support import scalar, solve, solved

SUCCESSES = ("optimal", "locallyOptimal")
POLES = {
    "logarithm": (lambda x: pyo.log(x - 1) + x, (1, 4)),
    "reciprocal": (lambda x: -2 / x, (0, 4)),
    "inner pole": (lambda x: 1 / (x - 3.5), (1, 5)),
    "inverse square": (lambda x: x - (4 - x) ** -2, (1, 4)),
    "tangent": (lambda x: -pyo.tan(x / 2), (1, 4)),
}


@pytest.mark.parametrize("options", [{}, {"gap": 1e-4}], ids=["local", "gap"])
@pytest.mark.parametrize("name", POLES)
def test_a_cost_that_falls_into_a_pole_has_no_minimum(name, options):
    cost, bounds = POLES[name]
    record = solve(scalar(cost, 3.0, bounds), **options).adc
    assert record.status not in SUCCESSES
    assert record.bound in (None, -math.inf)


@pytest.mark.parametrize(
    ("cost", "least"),
    [(lambda x: pyo.sqrt(x) + x, 0.0), (lambda x: x**0.3 - x / 100, 0.0)],
    ids=["root", "power"],
)
def test_a_minimum_at_the_edge_of_a_domain_is_one(cost, least):
    assert solved(scalar(cost, 0.5, (0, 2))) == pytest.approx(least, abs=1e-6)


@pytest.mark.parametrize(
    "size", [lambda x: pyo.sqrt(x**2), lambda x: (x**6) ** (1 / 6), lambda x: pyo.sqrt(x * x * 1.0)]
)
def test_a_kink_that_smooth_functions_hide_is_no_minimum(size):
    """This is `x**2 - 3 abs(x)`, which has a peak at the start."""
    record = solve(scalar(lambda x: x**2 - 3 * size(x), 0.0, (-2, 2))).adc
    assert record.status not in SUCCESSES or record.objective == pytest.approx(-2.25)


@pytest.mark.parametrize(
    "identity",
    [
        lambda x, y: pyo.sin(x + y) ** 2 + pyo.cos(x + y) ** 2 == 1,
        lambda x, y: x / (x + 3 * y) + 3 * y / (x + 3 * y) == 1,
        lambda x, y: pyo.log(x * y) - pyo.log(x) - pyo.log(y) <= 0,
    ],
)
def test_a_constraint_that_always_holds_stops_nothing(identity):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0.5, 6), initialize=4.3)
    m.y = pyo.Var(bounds=(0.5, 6), initialize=0.9)
    m.identity = pyo.Constraint(expr=identity(m.x, m.y))
    m.cost = pyo.Objective(expr=(m.x - 1.5) ** 2 + (m.y - 2.5) ** 2)
    assert solved(m) == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("scale", [1e8, 1e11, 1e14])
@pytest.mark.parametrize("row", [lambda t: t**2 >= 4, lambda t: t >= 2], ids=["square", "linear"])
def test_a_long_way_excuses_no_violation_of_a_tiny_constraint(row, scale):
    m = scalar(lambda x: scale * x, 1.0, (0, 1), row=lambda x: row(scale * x))
    record = solve(m).adc
    assert record.status not in SUCCESSES or record.objective == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize("excess", [1e-9, 1e-12])
def test_a_barely_indefinite_form_is_not_convex(excess):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(-1e7, 1e7), initialize=0)
    m.cost = pyo.Objective(expr=m.x[0] ** 2 + 4 * m.x[1] ** 2 + (4 + excess) * m.x[0] * m.x[1])
    record = solve(m).adc
    least = -excess * 1e7 * 5e6
    assert record.status != "optimal" or record.objective == pytest.approx(least, rel=0.1)


def test_a_singular_form_is_still_convex():
    factors = np.random.default_rng(0).normal(size=(2, 6))
    form = factors.T @ factors
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(6), bounds=(1, 2))
    m.cost = pyo.Objective(expr=sum(form[i, j] * m.x[i] * m.x[j] for i in m.x for j in m.x))
    assert solve(m).adc.status == "optimal"


@pytest.mark.parametrize("most", [0.6, 0.95])
def test_a_normal_loss_with_no_variance_is_judged_by_its_true_probability(most):
    """The loss is `x + y` times a positive-mean normal. Every limit here needs it to vanish."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, 2), initialize=1)
    m.chance = adc.Probability(loss=adc.Normal([0.1, 0.2], [1.0, 1.0], m.x))
    m.limit = pyo.Constraint(expr=m.chance.expr <= most)
    m.cost = pyo.Objective(expr=m.x[0] + m.x[1])
    record = solve(m).adc
    assert not record.feasible or pyo.value(m.chance.expr) <= most + 1e-6
