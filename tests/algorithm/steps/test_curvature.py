"""The convex quadratic that stands for the Lagrangian's Hessian in a step."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse
from scipy.linalg import eigh

from pyomo_adc.algorithm.steps.curvature import Lagrangian, convex_part
from tests.support import solved

HELD = np.array([False, False, True])
either_layout = pytest.mark.parametrize("layout", [np.array, sparse.csr_array])


def kept(hessian, held):
    factor = convex_part(hessian, held, np.ones(3)).to_sparse(3).toarray()
    return 2 * factor.T @ factor


@either_layout
def test_free_variables_keep_their_own_curvature_beside_a_held_one(layout):
    hessian = layout([[2.0, 1, 5], [1, 2, 5], [5, 5, 3]])
    assert kept(hessian, HELD) == pytest.approx(np.array([[2, 1, 0], [1, 2, 0], [0, 0, 3]]))


@either_layout
def test_a_convex_hessian_stays_whole(layout):
    hessian = np.ones((3, 3)) + np.eye(3)
    assert kept(layout(hessian), HELD) == pytest.approx(hessian)


@either_layout
def test_at_a_vertex_only_the_positive_diagonal_is_left(layout):
    hessian = layout([[2.0, 1, 5], [1, -2, 5], [5, 5, 3]])
    assert kept(hessian, np.ones(3, dtype=bool)) == pytest.approx(np.diag([2, 0, 3]))


def test_huge_curvatures_reach_lapack_scaled(monkeypatch):
    seen = []
    monkeypatch.setattr(np.linalg, "eigh", lambda matrix: seen.append(matrix) or eigh(matrix))
    hessian = 1e256 * (np.ones((3, 3)) + np.eye(3))
    assert kept(hessian, np.zeros(3, dtype=bool)) == pytest.approx(hessian)
    assert np.abs(seen).max() <= 1


@pytest.mark.parametrize("seed", range(3))
def test_long_factors_give_the_convex_part_of_the_matrix_that_they_would_fill(seed):
    random = np.random.default_rng(seed)
    left, right = random.normal(size=(2, 2, 7))
    radii = random.uniform(0.1, 10, 7)
    held = np.arange(7) < 2
    lengths = radii * ~held
    values, vectors = eigh((left.T @ right + right.T @ left) / 2 * np.outer(lengths, lengths))
    expected = (vectors * values.clip(0)) @ vectors.T / np.outer(radii, radii)
    squares = Lagrangian(np.zeros((7, 7)), left, right, held).squares(1.0, radii)
    factor = squares.to_sparse(7).toarray()
    assert 2 * factor.T @ factor == pytest.approx(expected, abs=1e-9)


def test_a_ratio_of_long_sums_reaches_its_best_vertex():
    count = 2000
    costs = np.sort(np.random.default_rng(0).normal(3, 1, count))
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(count), bounds=(-10, 10))
    above = sum(cost * x[i] for i, cost in enumerate(costs.tolist()))
    m.ratio = pyo.Objective(expr=above / (20 * count + sum(x.values())))
    # The cheapest few are at their upper bounds, and the rest at their lower ones.
    corners = np.where(np.tri(count + 1, count, -1), 10, -10)
    assert solved(m) == pytest.approx((corners @ costs / (20 * count + corners.sum(axis=1))).min())
