"""The convex quadratic that stands for the Lagrangian's Hessian in a step."""

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import eigh

from pyomo_adc.algorithm.steps.curvature import convex_part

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
