"""Fixed variables carry rounding, or another solver's errors. A real miss is still infeasible."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_adc as adc
from tests.support import needs_ipopt, solve, solved


def weights(count, each):
    m = pyo.ConcreteModel()
    m.w = pyo.Var(range(count), bounds=(0, 1))
    m.invested = pyo.Constraint(expr=sum(m.w.values()) == 1)
    m.w.fix(each)
    return m


@pytest.mark.parametrize("count", [7, 10, 49])
def test_equal_weights_add_up_to_one(count):
    m = weights(count, 1 / count)
    losses = np.random.default_rng(count).normal(size=(20, count))
    m.risk = adc.ValueAtRisk(loss=adc.Sampled(losses, m.w), level=0.9)
    m.cost = pyo.Objective(expr=m.risk.expr)
    assert solved(m) == pytest.approx(np.sort(losses.mean(axis=1))[17])


@pytest.mark.parametrize("each", [0.1001, 0.0999])
def test_a_real_miss_is_infeasible_and_named(each):
    m = weights(10, each)
    m.cost = pyo.Objective(expr=m.w[0])
    results = solve(m)
    assert results.adc.status == "infeasible" and "'invested'" in str(results.adc)


def test_fixed_integers_get_no_allowance():
    m = pyo.ConcreteModel()
    m.n = pyo.Var(within=pyo.Integers)
    m.fits = pyo.Constraint(expr=(10**8 + 1) * m.n <= 3 * 10**8)
    m.cost = pyo.Objective(expr=m.n)
    m.n.fix(3)
    assert solve(m).adc.status == "infeasible"


def test_a_fixed_binary_that_is_nearly_whole_does_not_leak():
    m = pyo.ConcreteModel()
    m.on = pyo.Var(within=pyo.Binary)
    m.flow = pyo.Var(bounds=(0, 5))
    m.switch = pyo.Constraint(expr=m.flow <= 1e7 * m.on)
    m.cost = pyo.Objective(expr=-m.flow)
    m.on.fix(3e-7, skip_validation=True)
    assert solve(m).adc.objective == pytest.approx(0, abs=1e-9)


def blocks(m):
    m.use = adc.OptimalValue()
    m.use.y = pyo.Var(bounds=(0, None))
    m.use.left = pyo.Constraint(expr=m.use.y + sum(m.x.values()) <= 0.6)
    m.use.cost = pyo.Objective(expr=2 - m.use.y)


def stacked(m):
    m.use = adc.OptimalValue(
        stacked=adc.Stacked(
            m.x,
            cost=[-1.0, 1.0],
            matrix=[[1.0, 0.0]],
            outer_matrix=np.ones((1, 3)),
            row_upper=0.6,
            lower=[0.0, 2.0],
        )
    )


@pytest.mark.parametrize("declare", [blocks, stacked])
def test_inner_constraints_get_the_same_allowance(declare):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), initialize={0: 0.1, 1: 0.2, 2: 0.3000001})
    declare(m)
    m.cost = pyo.Objective(expr=m.use.expr)
    m.x.fix()
    for _ in range(3):  # the third solve reads nothing but the values
        assert solved(m) == pytest.approx(2)
    m.x[2].fix(0.301)
    with pytest.raises(adc.ModelError, match=r"'use.* is infeasible.* fixed"):
        solve(m)


def blend(seed):
    """A convex model with curved and linear constraints that bind."""
    random = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(5), bounds=(0, 40), initialize=1)
    x = list(m.x.values())
    m.total = pyo.Constraint(expr=np.dot(random.uniform(1, 3, 5), x) == 50)
    m.ball = pyo.Constraint(expr=sum(each**2 for each in x) <= 300)
    m.growth = pyo.Constraint(expr=pyo.exp(x[0] / 5) + x[1] <= 9)
    m.cost = pyo.Objective(expr=np.dot(random.normal(size=5), x))
    return m


@pytest.mark.parametrize("solver", ["prox_adc", pytest.param("ipopt", marks=needs_ipopt)])
@pytest.mark.parametrize("fixed", [5, 3])
def test_a_solvers_answer_can_be_fixed_and_solved_again(solver, fixed):
    for seed in range(4):
        m = blend(seed)
        pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(m))
        found = pyo.value(m.cost)
        for at in range(fixed):
            m.x[at].fix()
        assert solved(m) == pytest.approx(found, rel=1e-4)
