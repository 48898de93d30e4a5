"""Large sparse forms and long chains keep their values and curvature, with no dense matrix."""

import tracemalloc

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import sparse
from scipy.optimize import linprog, lsq_linear, minimize

import pyomo_adc as adc
from benchmarks import growth
from pyomo_adc.convex.factors import root as sparse_root
from pyomo_adc.reading.reader import Reader
from tests.support import solve, solved, values


def test_a_tridiagonal_qp_is_convex():
    count = 400
    slopes = 3 * np.random.default_rng(0).standard_normal(count)
    factor = np.linalg.cholesky(
        4 * np.eye(count) - 2 * np.eye(count, k=1) - 2 * np.eye(count, k=-1)
    )
    target = -np.linalg.solve(factor, slopes)
    best = lsq_linear(factor.T, target, (-1, 1), "bvls").cost - target @ target / 2
    record = solve(growth.tridiagonal(count)).adc
    assert (record.status, record.objective) == ("optimal", approx(best, rel=1e-8))


@pytest.mark.heavy
@pytest.mark.parametrize("build", [growth.tridiagonal, growth.product_of_sums])
def test_memory_stays_below_one_dense_matrix(build):
    count = 3200
    m = build(count)
    tracemalloc.start()
    try:
        solved(m, effort=0)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * count**2 / 2


def test_a_product_of_sums_ends_on_an_edge_of_its_polygon():
    """The two sums range over a polygon, whose edges come in the order of their angles."""
    count = 500
    slopes = np.random.default_rng(0).standard_normal((2, count))
    angles = np.linspace(0, 2 * np.pi, 20_001)
    sums = (np.column_stack([np.cos(angles), np.sin(angles)]) @ slopes > 0) @ slopes.T
    minima = [sums[side * sums[:, 0] > 0].prod(axis=1).min() for side in (1, -1)]
    found = solved(growth.product_of_sums(count))
    assert min(abs(found / least - 1) for least in minima) < 1e-4


def test_a_running_maximum_matches_peak_variables():
    days = 150
    wealth = growth.wealth(days)
    each = sparse.identity(days)
    ones = np.ones((days, 1))
    rows = sparse.bmat(
        [
            [wealth, -each, None, None],
            [None, sparse.eye(days, k=-1) - each, None, None],
            [-wealth, each, -each, -ones],
        ]
    )
    cost = np.r_[np.zeros(growth.ASSETS + days), np.full(days, 10 / days), 1]
    budget = np.arange(len(cost))[None] < growth.ASSETS
    m = growth.running_maximum(days)
    assert solved(m) == approx(linprog(cost, rows, np.zeros(3 * days), budget, [1]).fun, rel=1e-7)
    reached = np.r_[0, wealth @ values(m.w)]
    drawdowns = np.sort((np.maximum.accumulate(reached) - reached)[1:])
    assert pyo.value(m.cost) == approx(drawdowns[-15:].mean())


@pytest.mark.parametrize("seed", range(3))
def test_a_rescaled_chain_of_maxima_keeps_its_value(seed):
    random = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-1, 1))
    grid = np.linspace(-1, 1, 20_001)
    chain = m.x
    truth = grid
    for weight, slope, shift in random.uniform([0.8, -1, -0.2], [1.2, 1, 0.2], (90, 3)).tolist():
        chain = adc.maximum(weight * chain - 0.05 * m.x + shift, slope * m.x)
        truth = np.maximum(weight * truth - 0.05 * grid + shift, slope * grid)
    m.cost = pyo.Objective(expr=chain + m.x**2)
    assert solved(m) == approx((truth + grid**2).min(), abs=1e-3)


def test_a_long_product_is_shallow_and_has_the_optimum_of_its_logarithm():
    days = 300
    m = growth.compounded(days)
    reader = Reader()
    assert reader.builder.summary(reader.form(m.wealth.expr, m.wealth))[2] < 3 * np.log2(days)
    returns = growth.daily_returns(days)
    best = minimize(
        lambda w: -np.log1p(returns @ w).sum(),
        values(m.w),
        bounds=[(0, 1)] * growth.ASSETS,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        tol=1e-12,
    )
    assert solved(m) == approx(np.exp(-best.fun), rel=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_running_products_with_weights_and_signs_keep_their_values(seed):
    random = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-1, 1), initialize=0)
    grid = np.linspace(-1, 1, 20_001)
    chain, truth = m.x + 2, grid + 2
    total, true_total = 30 * m.x**2, 30 * grid**2
    for size, slope in random.uniform([0.9, -0.03], [1.1, 0.03], (70, 2)).tolist():
        weight = size * float(random.choice([-1, 1]))
        chain = (1 + slope * m.x) * (weight * chain)
        truth = (1 + slope * grid) * weight * truth
        total, true_total = total + chain, true_total + truth
    m.cost = pyo.Objective(expr=total)
    assert solved(m) == approx(true_total.min(), abs=1e-5)


def test_a_long_product_of_roots_is_concave():
    """Cobb and Douglas's utility with equal powers spends as much on each good."""
    count = 100
    prices = np.random.default_rng(0).uniform(0.5, 1.5, count)
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(count), bounds=(0, None), initialize=0.5)
    m.budget = pyo.Constraint(expr=sum(prices[i] * x[i] for i in x) <= count)
    m.use = pyo.Objective(expr=pyo.prod(x[i] ** (1 / count) for i in x), sense=pyo.maximize)
    assert solve(m).adc.status == "optimal"
    assert values(x) == approx(1 / prices, rel=1e-5)


def test_a_rescaled_recursion_has_the_solution_of_its_closed_form():
    days = 500
    m = growth.leaking_store(days)
    shares = growth.KEPT ** np.arange(days, 0, -1)
    assert solved(m) == approx(1 / (1 + shares @ shares))
    assert values(m.x) == approx(shares / (1 + shares @ shares), rel=1e-5)


@pytest.mark.parametrize("named", [False, True])
def test_a_recursion_with_shared_levels_is_read_with_its_weights(named):
    """Each level reads the two before it, so it has exponentially many paths to the first."""
    days = 300
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(days), bounds=(-1, 1), initialize=0)
    m.level = pyo.Expression(range(days))
    units = np.eye(days + 1)  # the last is the constant's
    levels, rows = [0, 0], [np.zeros(days + 1)] * 2
    for day in x:
        m.level[day] = level = (levels[-1] + x[day] + 1) / 2 - (x[0] - levels[-2]) * 0.4
        levels.append(m.level[day] if named else level)
        rows.append((rows[-1] + units[day] + units[-1]) / 2 - (units[0] - rows[-2]) * 0.4)
    reader = Reader()
    point = np.append(np.random.default_rng(0).uniform(-1, 1, days), 1.0)
    slots = [next(iter(reader.form(x[day], m).linear)) for day in x]
    at = dict(zip(slots, point, strict=False))
    for day in (200, days, 250):
        form = reader.form(levels[day] + 3 * levels[day - 1], m)
        found = form.constant + sum(weight * at[slot] for slot, weight in form.linear.items())
        assert found == approx((rows[day] + 3 * rows[day - 1]) @ point, rel=1e-12)


@pytest.mark.heavy
def test_a_product_of_many_variables_is_certified():
    count = 2000
    m = growth.product_of_variables(count)
    assert solve(m).adc.status == "locallyOptimal"
    x = np.array(values(m.x))
    assert x.prod() / x == approx(2 * count * (growth.targets(count) - x), abs=1e-8)


@pytest.mark.parametrize("seed", range(5))
def test_a_sparse_root_exists_only_if_the_matrix_is_semidefinite(seed):
    random = np.random.default_rng(seed)
    factor = random.standard_normal((30, 40)) * (random.random((30, 40)) < 0.1)
    units = 10 ** random.uniform(-4, 4, 40)
    matrix = factor.T @ factor
    root = sparse_root(sparse.csr_array(matrix * np.outer(units, units))).toarray() / units
    assert root.T @ root == approx(matrix, abs=1e-8)
    bent = matrix - 1e-6 * np.diag(np.diag(matrix))
    assert sparse_root(sparse.csr_array(bent * np.outer(units, units))) is None
