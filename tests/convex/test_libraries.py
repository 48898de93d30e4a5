"""What we assume of HiGHS, Ipopt and NumPy's integers."""

import math
from concurrent.futures import ThreadPoolExecutor

import highspy
import numpy as np
import pytest
from scipy.optimize import linprog

import pyomo_adc as adc
from pyomo_adc.convex import highs_backend
from pyomo_adc.convex.affine import Affine
from pyomo_adc.convex.program import Program, labels
from pyomo_adc.convex.solution import Status
from pyomo_adc.subsolvers.pyomo_backend import backend_for
from tests.cases import models
from tests.support import needs_cyipopt, needs_ipopt, solved

IPOPTS = [
    pytest.param("cyipopt", marks=needs_cyipopt),
    pytest.param("ipopt", marks=needs_ipopt),
    pytest.param("ipopt_v2", marks=needs_ipopt),
]


def boxed(cost, matrix, sides):
    """min cost'x subject to matrix x == sides, in the unit box."""
    program = Program()
    x = program.add_columns("x", len(cost), 0.0, 1.0, 0.5)
    program.add_cost(Affine.of(x, cost))
    program.zero("rows", Affine.matrix(np.array(matrix, float), x, -np.array(sides, float)))
    return program


def users_highs_runs(threads):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", threads)
    highs.addVar(0.0, 1.0)
    return highs.run() == highspy.HighsStatus.kOk


def on_a_new_thread(function):
    """HiGHS has a scheduler for each thread, so no earlier test's is in the way."""
    with ThreadPoolExecutor(1) as thread:
        thread.submit(function).result()


@pytest.mark.parametrize("subsolver", [None, "highs", "appsi_highs"])
def test_highs_runs_with_any_threads_before_and_after_a_solve(subsolver):
    def story():
        expected = solved(models.farmer(), subsolver=subsolver)
        assert users_highs_runs(3)
        assert solved(models.farmer(), subsolver=subsolver) == pytest.approx(expected)
        assert not users_highs_runs(2)  # the user's own scheduler is still there
        assert users_highs_runs(3)

    on_a_new_thread(story)


def test_a_subsolvers_threads_may_differ_from_the_users():
    def story():
        assert users_highs_runs(3)
        solved(models.farmer(), subsolver="highs", subsolver_options={"threads": 2})
        assert users_highs_runs(3)

    on_a_new_thread(story)


@pytest.mark.parametrize("entry", [1e16, math.inf, math.nan])
def test_a_model_that_highs_cannot_take_is_a_failure(entry):
    backend = highs_backend.Highs()
    sound = boxed([1, 2], [[1, 1]], [1])
    assert backend.solve(sound, math.inf).status is Status.OPTIMAL
    assert backend.solve(boxed([1, 2], [[1, entry]], [1]), math.inf).status is Status.FAILED
    assert backend.solve(sound, math.inf).point == pytest.approx([1, 0])


def test_bounds_that_highs_refuses_prove_nothing():
    lp = highs_backend.Lp()
    row = Affine.of(np.arange(1), 1.0, -1.0)
    assert not lp.load(np.ones(1), row, np.zeros(1, bool), np.array([1e21]), np.array([1e22]))
    assert lp.solve(math.inf) is Status.FAILED


def test_the_limit_on_pivots_holds_for_each_solve_alone(monkeypatch):
    random = np.random.default_rng(0)
    matrix = random.random((8, 30))
    lp = highs_backend.Lp()
    rows = Affine.matrix(matrix, np.arange(30)) - 6.0
    lp.load(np.zeros(30), rows, np.zeros(8, bool), np.zeros(30), np.ones(30))
    pivots = 0
    for cost in -random.random((200, 30)):
        lp.highs.changeColsCost(30, np.arange(30, dtype=np.int32), cost)
        assert lp.solve(math.inf) is Status.OPTIMAL
        pivots += lp.pivots
    assert pivots > highs_backend.MOST_PIVOTS * sum(matrix.shape)
    monkeypatch.setattr(highs_backend, "MOST_PIVOTS", 0)
    lp.highs.clearSolver()
    assert lp.solve(math.inf) is Status.FAILED


def test_indices_of_32_bits_do_not_overflow():
    size = 70_000
    at = np.array([size - 1, 3], dtype=np.int32)
    starts, rows, values = Affine(at, at, np.array([5.0, 7.0]), np.zeros(size)).compressed(size)
    assert (rows.tolist(), values.tolist()) == ([3, size - 1], [7, 5])
    assert np.flatnonzero(np.diff(starts)).tolist() == [3, size - 1]
    assert labels("key", at).tolist() == labels("key", at.astype(np.int64)).tolist()


@pytest.mark.parametrize("name", IPOPTS)
def test_an_ipopt_opt_in_the_working_folder_is_ignored(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("max_iter 1\n")
    solution = backend_for(name, {}).solve(boxed([1, 2], [[1, 1]], [1]), math.inf)
    assert solution.status is Status.OPTIMAL


@pytest.mark.parametrize("name", IPOPTS[:2])
def test_an_options_file_that_is_asked_for_is_read(name, tmp_path):
    (tmp_path / "mine.opt").write_text("max_iter 1\n")
    backend = backend_for(name, {"option_file_name": str(tmp_path / "mine.opt")})
    assert backend.solve(boxed([1, 2], [[1, 1]], [1]), math.inf).status is Status.FAILED


@needs_cyipopt
def test_cyipopts_options_may_be_any_number_but_not_any_name():
    program = boxed([1, 2], [[1, 1]], [1])
    backend = backend_for("cyipopt", {"max_cpu_time": 1000, "max_iter": np.int64(99)})
    assert backend.solve(program, math.inf).status is Status.OPTIMAL
    with pytest.raises(adc.ModelError, match="refuses the option max_iters=5"):
        backend_for("cyipopt", {"max_iters": 5}).solve(program, math.inf)


@pytest.mark.parametrize("name", IPOPTS)
@pytest.mark.parametrize(
    ("width", "height", "rank"), [(3, 4, 2), (3, 3, 1), (3, 5, 3), (30, 60, 20), (2, 2, 0)]
)
def test_ipopt_solves_redundant_equalities(name, width, height, rank):
    random = np.random.default_rng(1)
    matrix = random.normal(size=(height, rank)) @ random.normal(size=(rank, width))
    sides = matrix @ random.uniform(0.1, 0.9, width)
    cost = random.normal(size=width)
    program = boxed(cost, matrix, sides)
    solution = backend_for(name, {}).solve(program, math.inf)
    best = linprog(cost, A_eq=matrix, b_eq=sides, bounds=(0, 1)).fun
    assert cost @ solution.point == pytest.approx(best, abs=1e-6)
    multipliers = solution.multiplier(program.blocks[0])
    dual_value = np.minimum(cost + matrix.T @ multipliers, 0).sum() - multipliers @ sides
    assert dual_value == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize("name", IPOPTS)
@pytest.mark.parametrize("rows", [[[1, 1], [2, 2], [3, 3]], [[1, 1], [2, 2], [0, 0]]])
def test_equalities_that_contradict_each_other_have_no_point(name, rows):
    assert not backend_for(name, {}).solve(boxed([1, 2], rows, [1, 2, 4]), math.inf).has_point
