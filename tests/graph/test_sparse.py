"""Large sparse forms and long chains keep their values and curvature, with no dense matrix."""

import tracemalloc

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import sparse
from scipy.optimize import linprog, lsq_linear

import pyomo_adc as adc
from benchmarks import growth
from pyomo_adc.convex.factors import root as sparse_root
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
