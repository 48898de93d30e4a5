"""Points that are local optima only of the rewritten model, and searches that must not be lost."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_adc as adc
from pyomo_adc.algorithm.remedies.hidden import SolveInnerAgain
from tests.support import scalar, solve, solved


@pytest.mark.parametrize("effort", [0, 1])
@pytest.mark.parametrize("seed", range(4))
def test_a_lasso_leaves_a_weight_of_zero(seed, effort):
    """The fit is `max(a - weight / 2, 0)` in size, so the best weight is the mean excess."""
    random = np.random.default_rng(seed)
    data = random.uniform(2, 3, 3) * random.choice([-1, 1], 3)
    excess = random.uniform(0.2, 0.8, 3)
    m = scalar(None, 0, (0, 2))
    m.fit = adc.OptimalValue(expose=True)
    m.fit.w = w = pyo.Var(range(3))
    m.fit.cost = pyo.Objective(expr=sum((w[j] - data[j]) ** 2 + m.x * abs(w[j]) for j in w))
    wanted = data - np.sign(data) * excess
    m.cost = pyo.Objective(expr=sum((w[j] - wanted[j]) ** 2 for j in w))
    solved(m, seed=seed, effort=effort)
    assert m.x.value == approx(2 * excess.mean(), abs=1e-5)


@pytest.mark.parametrize("loss", [lambda e: e**2, pyo.cosh])
def test_the_variable_for_an_abs_makes_no_tie(loss):
    """The best weight is zero, where the fit is unique."""
    m = scalar(None, 0, (0, 2))
    m.fit = adc.OptimalValue(expose=True)
    m.fit.w = w = pyo.Var()
    m.fit.cost = pyo.Objective(expr=loss(w - 1) + m.x * abs(w))
    m.cost = pyo.Objective(expr=(w - 2) ** 4)
    record = solve(m).adc
    assert record.objective == approx(1) and "ties" not in " ".join(record.notes)


@pytest.mark.parametrize("effort", [0, 1])
def test_an_inner_solution_that_ties_hides_no_descent(effort):
    """At x = 0 every u is optimal, and most of them make x look costly. The value is linear."""
    m = scalar(None, 0, (0, 1))
    m.f = adc.OptimalValue()
    m.f.u = pyo.Var(bounds=(-1, 1))
    m.f.cost = pyo.Objective(expr=m.x * (pyo.exp(m.f.u) - 0.5))
    m.cost = pyo.Objective(expr=m.f.expr)
    assert solved(m, effort=effort) == approx(np.exp(-1) - 0.5, abs=1e-6)


def jumping(body, start):
    """The largest value of `min u` under `x * body(u) <= 0`. At x = 0 that minimum drops to -5."""
    m = scalar(None, start, (0, 4))
    m.f = adc.OptimalValue()
    m.f.u = pyo.Var(bounds=(-5, 5))
    m.f.limit = pyo.Constraint(expr=m.x * body(m.f.u) <= 0)
    m.f.cost = pyo.Objective(expr=m.f.u)
    m.cost = pyo.Objective(expr=m.f.expr, sense=pyo.maximize)
    return m


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize(
    ("body", "value"),
    [(lambda u: u**2 - 1, -1), (lambda u: 1e-9 * (u**2 - 1), -1), (lambda u: -u, 0)],
)
def test_the_foot_of_a_jump_is_no_success(body, value, start):
    record = solve(jumping(body, start), effort=0).adc
    assert record.status != "locallyOptimal" or record.objective == approx(value, abs=1e-5)


@pytest.mark.heavy
def test_a_huge_multiplier_gives_no_false_value(monkeypatch):
    """Unrefused, this model leads to x = 0, where the conditions seem to hold at u = 5."""
    monkeypatch.setattr("pyomo_adc.nonlinear.writing.refuse_flat", lambda *_: None)
    record = solve(jumping(lambda u: u**2, 1), effort=0, iteration_limit=300).adc
    assert record.objective is None or record.objective <= 1e-5


def test_a_constraint_that_is_never_slack_is_refused():
    with pytest.raises(adc.ModelError, match=r"'f\.limit' can never hold strictly"):
        solve(jumping(lambda u: u**2, 1))


@pytest.mark.parametrize(
    ("objective", "start", "row", "best"),
    [
        (lambda x: x, 2, lambda x: x**2 >= 1, -3),
        (lambda x: x**4 + 2 * x**3 / 3 - 3 * x**2 - 0.1 * x, None, None, -3.79),
    ],
)
def test_a_cvar_does_not_switch_off_other_descents(objective, start, row, best):
    m = scalar(objective, start, (-3, 3), row=row)
    m.risk = adc.ConditionalValueAtRisk(loss=[k * m.x for k in range(10)], level=0.8)
    m.loose = pyo.Constraint(expr=m.risk.expr <= 1000)
    assert solved(m) == approx(best, abs=0.01)


def test_the_dual_of_a_normal_chance_of_one_half():
    """`x = 2 / (1 + z_p)`, whose slope at p = 0.5 is `-2 sqrt(2 pi)`."""
    m = scalar(lambda x: -x, 1, (0, 4))
    m.chance = adc.Probability(loss=adc.Normal([1], [1], [m.x]), threshold=2)
    m.half = pyo.Constraint(expr=m.chance.expr >= 0.5)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert solve(m).adc.status == "optimal"
    assert m.dual[m.half] == approx(2 * np.sqrt(2 * np.pi), rel=1e-5)


def covering(count, weight):
    """Each follower buys what its `x` lacks of 1. At `x = 1` its demand or its bound may bear the
    price. The leader pays `weight` for each unit of `x`, and 1 for each that is bought."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(count), bounds=(0, 2), initialize=1)

    @m.OptimalValue(range(count), expose=True)
    def f(b, j):
        b.y = pyo.Var(bounds=(0, None))
        b.met = pyo.Constraint(expr=m.x[j] + b.y >= 1)
        b.cost = pyo.Objective(expr=b.y + b.y**2)

    m.cost = pyo.Objective(expr=sum(weight[j] * m.x[j] + m.f[j].y for j in m.x))
    return m


@pytest.mark.parametrize("weights", [(2, -1, 0.5), (0.5, 0.5, 2), (-1,) * 4, (0.5,) * 8 + (-1,)])
def test_no_choice_of_multipliers_hides_descent(weights, monkeypatch):
    """The cost is convex and piecewise linear, so each x is best at 0, 1 or 2."""
    monkeypatch.setattr(SolveInnerAgain, "apply", lambda *_: False)  # it may find it by luck
    best = sum(min(1, weight, 2 * weight) for weight in weights)
    assert solved(covering(len(weights), weights), effort=0) == approx(best, abs=1e-6)


@pytest.mark.parametrize("weight", [-1, 0.5, 2])
def test_a_nonlinear_follower_whose_price_has_a_kink(weight):
    m = covering(1, [weight])
    y = m.f[0].y
    m.f[0].cost = abs(m.x[0] - 0.5) * y + pyo.exp(y)
    assert solved(m, effort=0) == approx(min(1, weight, 2 * weight), abs=1e-6)
