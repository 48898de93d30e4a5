"""Terms in terms, against extensive forms and grids."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_adc as adc
from benchmarks.instances import farmer
from tests.support import both_methods, scalar, solve, solved, values

GRID = np.linspace(0, 4, 40_001)
SHOCKS = np.array([0.5, 1, 2, 3, 3.5])


@pytest.mark.parametrize("stacked", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_cvar_of_convex_recourse_is_convex(weighted, stacked):
    harvests = farmer.yields(60)
    weights = np.random.default_rng(1).dirichlet(np.ones(60)) if weighted else None
    kind = adc.ConditionalValueAtRisk
    record = solve(farmer.model(harvests, kind, 0.9, stacked, weights)).adc
    assert record.status == "optimal"
    assert record.objective == approx(farmer.optimum(harvests, kind, 0.9, weights), rel=1e-8)


@pytest.mark.parametrize("stacked", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_the_var_of_recourse(seed, stacked):
    harvests = farmer.yields(30, seed)
    m = farmer.model(harvests, adc.ValueAtRisk, 0.9, stacked)
    assert solved(m) == approx(farmer.optimum(harvests, adc.ValueAtRisk, 0.9), rel=2e-3)


@pytest.mark.parametrize("stacked", [False, True])
def test_the_probability_of_recourse(stacked):
    harvests = farmer.yields(20)
    m = farmer.model(harvests, adc.ValueAtRisk, 0.9, stacked)
    planting = farmer.PLANTING @ np.array(list(m.x.values()))
    best = farmer.optimum(harvests, adc.ValueAtRisk, 0.8)
    m.earns = adc.Probability(loss=m.trade, threshold=best + 100 - planting)
    m.cost.set_value(-m.earns.expr)
    assert solved(m) == -0.8


def test_a_nonconvex_loss():
    m = scalar(None, 1, (0, 4))
    m.risk = adc.ValueAtRisk(loss=[pyo.sin(s * m.x) + m.x / 5 for s in SHOCKS], level=0.6)
    m.cost = pyo.Objective(expr=m.risk.expr)
    truth = np.sort(np.sin(SHOCKS * GRID[:, None]), axis=1)[:, 2] + GRID / 5
    assert solved(m, starts=5) == approx(truth.min(), abs=1e-3)


def with_risk():
    """The term is the median of `|x - shock|`."""
    m = scalar(None, 0.2, (0, 4))
    m.risk = adc.ValueAtRisk(loss=[abs(m.x - s) for s in SHOCKS], level=0.6)
    return m, np.sort(np.abs(GRID[:, None] - SHOCKS), axis=1)[:, 2]


@both_methods
def test_in_an_inner_problems_data(method):
    m, risk = with_risk()
    m.cover = adc.OptimalValue()
    m.cover.y = pyo.Var(bounds=(0, 10))
    m.cover.need = pyo.Constraint(expr=m.cover.y >= 2 * m.risk.expr - 1)
    m.cover.cost = pyo.Objective(expr=3 * m.cover.y)
    m.cost = pyo.Objective(expr=m.cover.expr + m.x)
    truth = 3 * np.maximum(2 * risk - 1, 0) + GRID
    assert pyo.value(m.cost) == approx(truth[2000])
    assert solved(m, method=method) == approx(truth.min(), abs=1e-6 + 0.01 * (method == "plain"))


def test_in_stacked_data():
    m, risk = with_risk()
    rows = {"matrix": [[1.0]], "outer_matrix": [[-1.0]], "row_lower": [[0.0], [-1.0]]}
    m.cover = adc.OptimalValue(stacked=adc.Stacked([m.risk.expr], [4.0], lower=0, **rows))
    m.cost = pyo.Objective(expr=m.cover.expr + m.x)
    assert solved(m) == approx((2 * risk + 2 * np.maximum(risk - 1, 0) + GRID).min(), abs=1e-6)


def test_in_g_and_h():
    m, risk = with_risk()
    m.square = adc.DifferenceOfConvex(g=m.risk.expr**2, h=-m.x)
    m.size = adc.Approachable(
        g=lambda m, gamma: adc.norm([m.risk.expr - 1, gamma]), h=0, limit=abs(m.risk.expr - 1)
    )
    m.cost = pyo.Objective(expr=m.square.expr + m.size.expr)
    assert solved(m, starts=4) == approx((risk**2 + GRID + abs(risk - 1)).min(), abs=1e-5)


def test_a_majorized_copy_descends():
    m = farmer.model(farmer.yields(8), adc.ConditionalValueAtRisk, 0.75)
    m.x.set_values(dict.fromkeys(range(3), 100))
    convex = pyo.TransformationFactory("adc.majorize").create_using(m, proximal_weight=0)
    pyo.SolverFactory("highs").solve(convex)
    m.x.set_values(dict(enumerate(values(convex.x))))
    assert pyo.value(m.cost) == approx(
        farmer.optimum(farmer.yields(8), adc.ConditionalValueAtRisk, 0.75)
    )


def test_a_term_may_not_hold_itself():
    m, _ = with_risk()
    m.risk.set_data(loss=[m.risk.expr, m.x])
    m.cost = pyo.Objective(expr=m.risk.expr)
    with pytest.raises(adc.ModelError, match="defined by itself"):
        solve(m)
