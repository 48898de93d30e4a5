"""Large systems of optimality conditions: their solutions, their fill, and the time limit."""

import numpy as np
import pytest
from scipy import sparse

from pyomo_adc.convex import elimination, kkt
from pyomo_adc.convex.elimination import symmetric_order, work_of
from pyomo_adc.convex.nonnegative import closest_combination
from pyomo_adc.watch import Watch


class Stopped(Watch):
    """A clock that always has the same time left."""

    def __init__(self, seconds):
        super().__init__()
        self._seconds = seconds

    def check(self, *task):
        return self._seconds


def chain(random, size):
    return sparse.diags_array([1.0, -0.9], offsets=[0, 1], shape=(size - 1, size))


def scenarios(random, size):
    """Each row has a variable of its own, and five that all share."""
    return sparse.hstack([random.normal(size=(size - 5, 5)), sparse.eye_array(size - 5)])


def budget(random, size):
    return sparse.vstack([np.ones((1, size)), sparse.eye_array(size // 2, size)])


def ties(random, size):
    """Far more rows than variables."""
    return random.normal(size=(size, 6))


@pytest.mark.parametrize("size", [40, 3000])
@pytest.mark.parametrize("build", [chain, scenarios, budget, ties])
def test_a_planted_step_is_found_with_sparse_factors(build, size, monkeypatch):
    random = np.random.default_rng(0)
    rows = sparse.csr_array(build(random, size))
    height, width = rows.shape
    units = 10.0 ** random.uniform(-6, 6, width)
    rows = rows @ sparse.diags_array(1 / units)
    hessian = sparse.diags_array(random.uniform(1, 2, width) / units**2, format="csr")
    step = units * random.normal(size=width)
    sides = np.append(hessian @ step + rows.T @ random.normal(size=height), rows @ step)
    factored = []
    splu = elimination.splu
    monkeypatch.setattr(
        elimination, "splu", lambda *a, **k: factored.append(splu(*a, **k)) or factored[0]
    )
    found = kkt.solve_kkt(hessian, rows, sides, units, Watch())
    assert found[:width] / units == pytest.approx(step / units, abs=1e-9)
    assert factored[0].nnz < 20 * (rows.nnz + width)


@pytest.mark.parametrize("seed", range(5))
def test_the_work_is_that_of_a_dense_cholesky_factor(seed):
    random = np.random.default_rng(seed)
    links = random.uniform(0.1, 1, (60, 60)) * (random.random((60, 60)) < 0.03)
    matrix = sparse.csc_array(60 * np.eye(60) - links - links.T)
    order = symmetric_order(matrix)
    ordered = matrix[order][:, order]
    below = np.count_nonzero(np.linalg.cholesky(ordered.toarray()), axis=0) - 1
    assert work_of(sparse.triu(ordered), np.inf) == (below**2).sum()


def test_the_search_for_multipliers_gets_the_time_that_is_left():
    random = np.random.default_rng(0)
    rows = sparse.csr_array(random.normal(size=(80, 40)))
    question = rows, rows.T @ np.ones(80), np.zeros(80, dtype=bool)
    assert closest_combination(*question, Stopped(np.inf))[0].any()
    assert not closest_combination(*question, Stopped(0.0))[0].any()
