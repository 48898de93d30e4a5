"""Quadratic inner costs keep their digits and their sparsity."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse
from scipy.optimize import lsq_linear

import pyomo_adc as adc
from pyomo_adc.convex.factors import root
from pyomo_adc.plugins.section import Models
from tests.support import scalar, solve


def block(cost, size, bounds, start, outer_bounds=(None, None)):
    """A model with one block `f`, which minimises `cost(x, y)` over `size` bounded variables."""
    m = scalar(None, start, outer_bounds)
    m.f = adc.OptimalValue()
    m.f.y = pyo.Var(range(size), bounds=bounds)
    m.f.cost = pyo.Objective(expr=cost(m.x, m.f.y))
    return m


@pytest.mark.parametrize("c", [0, 1e6 + 0.1])
@pytest.mark.parametrize(
    ("cost", "value"),
    [
        (lambda x, y: 0.7 * (y + 0.3) ** 2 + x, 0.7 * 0.09 + 0.3),
        (lambda x, y: -0.7 * x * y, -0.21),
        (lambda x, y: 0.7 * (y - x) ** 2 + 0.7 * y**2, 0.7 * 0.045),
        (lambda x, y: 0.7 * y * (y - 2 * x) - x**2, -1.7 * 0.09),
    ],
)
def test_products_with_large_constants(cost, value, c):
    m = block(lambda x, y: cost(x - c, y[0] - c), 1, (c, c + 1), c + 0.3)
    assert pyo.value(m.f.expr) == pytest.approx(value, abs=1e-9)
    models = Models(m.f.expr, 0.0)
    assert models.at(models.centre) == pytest.approx([value] * 4, abs=1e-7)


@pytest.mark.parametrize("size", [20, 145, 1500])
def test_a_jointly_convex_cost_is_recognised(size):
    m = block(lambda x, y: sum((y[i] - x * i / size) ** 2 for i in y), size, (0, 1), 0.5, (0, 5))
    m.cost = pyo.Objective(expr=m.f.expr - size * m.x / 10)
    results = solve(m).adc
    assert results.status == "optimal"
    shares = np.arange(size) / size
    misses = np.maximum(m.x.value * shares - 1, 0)
    assert 2 * misses @ shares == pytest.approx(size / 10, rel=1e-4)
    assert results.objective == pytest.approx(misses @ misses - size * m.x.value / 10)
    assert m.f.y[size // 4].value == pytest.approx(m.x.value * shares[size // 4])


def test_a_diagonal_cost_of_six_thousand_variables():
    targets = np.random.default_rng(0).uniform(-1, 2, 6000)
    m = block(lambda x, y: sum((y[i] - targets[i]) ** 2 + x * y[i] for i in y), 6000, (0, 1), 0.2)
    y = np.clip(targets - 0.1, 0, 1)
    assert pyo.value(m.f.expr) == pytest.approx(np.sum((y - targets) ** 2 + 0.2 * y), rel=1e-13)


def test_a_sparse_singular_hessian_from_arrays():
    size = 200
    steps = sparse.csr_array(
        sparse.eye_array(size - 1, size) - sparse.eye_array(size - 1, size, k=1)
    )
    targets = np.random.default_rng(0).normal(size=size - 1)
    m = pyo.ConcreteModel()
    problem = adc.Stacked([], -steps.T @ targets, quadratic=steps.T @ steps, lower=0, upper=1)
    m.f = adc.OptimalValue(stacked=problem)
    best = lsq_linear(steps.toarray(), targets, (0, 1), "bvls").cost
    assert pyo.value(m.f.expr) == pytest.approx(best - targets @ targets / 2, rel=1e-11)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("seed", range(4))
def test_convexity_and_rank_have_no_unit(form, seed):
    random = np.random.default_rng(seed)
    factor = random.integers(-2, 3, (5, 8)) * 10 ** random.uniform(-6, 6, 8)
    hessian = factor.T @ factor
    found = sparse.csr_array(root(form(hessian))).toarray()
    sizes = np.sqrt(np.outer(hessian.diagonal(), hessian.diagonal()))
    assert len(found) == 5
    assert (abs(found.T @ found - hessian) <= 1e-11 * sizes).all()
    assert root(form(hessian - 1e-6 * np.diag(hessian.diagonal()))) is None
