"""Optimal values of LPs, QPs and smooth problems, against SciPy and against known answers."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse
from scipy.optimize import linprog

import pyomo_adc as adc
from benchmarks.instances import power
from tests.support import both_methods, scalar, solve, solved


@pytest.mark.parametrize("seed", range(12))
def test_batched_lps_agree_with_scipy(seed):
    """With degenerate data, free variables, equalities, and infeasible or unbounded blocks."""
    random = np.random.default_rng(seed)
    count = 40
    rows, width = (int(n) for n in random.integers(1, 7, 2))
    B = random.integers(-2, 3, (count, rows, width) if seed % 2 else (rows, width)).astype(float)
    cost = random.integers(-3, 4, (count, width))
    high = random.integers(-1, 5, (count, rows))
    low = np.where(random.random((count, rows)) < 0.2, high, -np.inf)
    lower = random.choice([-np.inf, -1, 0, 0], width)
    upper = random.choice([np.inf, 2, 2], width)
    m = pyo.ConcreteModel()
    unit = 10.0 ** random.integers(-6, 7)
    m.f = adc.OptimalValue(
        stacked=adc.Stacked(
            [], unit * cost, matrix=B, row_lower=low, row_upper=high, lower=lower, upper=upper
        )
    )
    found = m.f.by_scenario().values / unit
    for s, matrix in enumerate(np.broadcast_to(B, (count, rows, width))):
        equal = low[s] == high[s]
        data = matrix, high[s], matrix[equal], high[s][equal], np.c_[lower, upper]
        feasible = linprog(0 * cost[s], *data).success
        best = linprog(cost[s], *data)
        no_optimum = -np.inf if feasible else np.inf
        assert found[s] == pytest.approx(best.fun if best.success else no_optimum, abs=1e-8)


@pytest.mark.heavy
def test_arrays_and_blocks_give_the_same_plan():
    instance = power.generate(150, seed=2)
    blocks = instance.model()
    arrays = instance.stacked_model()
    assert solve(arrays).adc.objective == pytest.approx(solve(blocks).adc.objective, abs=1e-9)
    values, flows = arrays.recourse.by_scenario()
    assert values[7] == pytest.approx(pyo.value(blocks.recourse[7].cost))
    assert flows @ power.DELIVERY.T == pytest.approx(instance.d)
    assert pyo.value(arrays.recourse.expr) == pytest.approx(values.mean())


@pytest.mark.heavy
def test_many_scenarios_with_an_interior_optimum():
    """A newsvendor in each of three products orders the quantile of demand."""
    demand = np.random.default_rng(0).uniform(0, 10, (40_001, 3))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, None))
    sales = adc.Stacked(
        m.x, [2, 3, 4], matrix=sparse.eye(3), outer_matrix=-sparse.eye(3), row_upper=0,
        lower=0, upper=demand, sense=pyo.maximize,
    )  # fmt: skip
    m.sales = adc.OptimalValue(stacked=sales)
    m.profit = pyo.Objective(expr=m.sales.expr - sum(m.x.values()), sense=pyo.maximize)
    best = np.array([np.quantile(demand[:, j], 1 - 1 / (j + 2)) for j in range(3)])
    results = solve(m).adc
    assert results.status == "optimal"
    assert results.objective == pytest.approx(
        np.minimum(demand, best).mean(axis=0) @ [2, 3, 4] - best.sum(), rel=1e-7
    )


def test_a_large_sparse_block():
    m = scalar(None, 0.2, (0, 2))

    @m.OptimalValue()
    def chain(b):
        b.y = pyo.Var(range(300))
        b.rows = pyo.Constraint(
            range(300), rule=lambda b, i: b.y[i] >= (b.y[i - 1] + 0.01 if i else m.x)
        )
        b.cost = pyo.Objective(expr=(1 + m.x) * b.y[299])

    m.cost = pyo.Objective(expr=abs(m.chain.expr - 2 * 3.99))
    assert solved(m) == pytest.approx(0, abs=1e-7)
    assert m.x.value == pytest.approx(1)


def entropy_model(sense=pyo.minimize):
    """The inner value is `x log(x / 2)`, for `x` at least 1."""
    m = scalar(None, 0.5, (0.1, 5))

    @m.OptimalValue()
    def f(b):
        b.y = pyo.Var(range(2), bounds=(0.5, None))
        b.total = pyo.Constraint(expr=sum(b.y.values()) == m.x)
        b.cost = pyo.Objective(expr=sum(y * pyo.log(y) for y in b.y.values()))

    m.cost = pyo.Objective(expr=m.f.expr - 1.5 * m.x, sense=sense)
    return m


@pytest.mark.heavy
@both_methods
def test_nonlinear_inner_problem(method):
    m = entropy_model()
    assert solved(m, method=method) == pytest.approx(
        -2 * np.exp(0.5), abs=1e-7 if method != "plain" else 1e-2
    )
    assert m.f.y[0].value == pytest.approx(m.x.value / 2)


def one_block(declare, start=0.0, bounds=(None, None)):
    """A model with one block `f`, whose cost and constraints `declare(x, y)` returns."""
    m = scalar(None, start, bounds)
    m.f = adc.OptimalValue()
    m.f.y = pyo.Var(range(2))
    m.f.rows = pyo.ConstraintList()
    cost, rows = declare(m.x, m.f.y)
    m.f.cost = pyo.Objective(expr=cost)
    for row in rows:
        m.f.rows.add(row)
    return m


@pytest.mark.parametrize(
    ("declare", "x", "value"),
    [
        (lambda x, y: (y[0], [y[0] <= x, y[0] >= 0.05]), 1e9, 0.05),
        (lambda x, y: (y[0], [y[1] <= x, y[0] >= 1, y[0] <= 0.9]), 1e9, np.inf),
        (lambda x, y: (y[0] + 1e-5 * y[1], [y[0] >= x, y[1] <= 1]), 1, -np.inf),
        (lambda x, y: (-y[0], [y[0] <= 1e9, y[0] >= x]), 1, -1e9),
        (lambda x, y: (x**2 + 3, []), 2, 7),
    ],
)
def test_values_with_numbers_of_unlike_sizes(declare, x, value):
    assert pyo.value(one_block(declare, x).f.expr) == pytest.approx(value)


@both_methods
def test_inner_problem_unbounded_at_the_start(method):
    """The value is `x - 1` from `x = 1` on."""
    m = one_block(lambda x, y: ((x - 1) * y[0], [y[0] >= 1]), -3)
    m.floor = pyo.Constraint(expr=m.f.expr >= 4)
    m.cost = pyo.Objective(expr=m.x)
    assert solved(m, method=method) == pytest.approx(5)
    assert abs(m.f.y[1].value) < 10


def test_a_row_of_outer_variables_alone():
    m = one_block(lambda x, y: (y[0], [y[0] >= 1, x >= 2]))
    m.cost = pyo.Objective(expr=m.x + m.f.expr)
    assert solved(m) == pytest.approx(3)
