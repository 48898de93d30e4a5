"""What cannot be interrupted is not begun unless it can end in time. The clock stands still."""

from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse

import pyomo_adc as adc
from pyomo_adc import watch
from pyomo_adc.convex import elimination, factors
from pyomo_adc.convex.affine import Affine
from pyomo_adc.convex.clarabel_backend import Clarabel
from pyomo_adc.convex.kkt import solve_kkt
from pyomo_adc.convex.program import Program
from pyomo_adc.errors import TimeLimit
from pyomo_adc.inner import polish
from pyomo_adc.inner.problems import Operator, Problems
from pyomo_adc.inner.roots import roots
from pyomo_adc.watch import Watch
from tests.support import solve, solved

SIZE = 1500
SHORT = 1e-3  # seconds


@pytest.fixture(autouse=True)
def stopped_clock(monkeypatch):
    monkeypatch.setattr(watch, "time", SimpleNamespace(monotonic=lambda: 0.0))


def links():
    """Random pairs of unknowns, whose factors fill in whatever the order."""
    return np.repeat(np.arange(SIZE), 3), np.random.default_rng(0).integers(SIZE, size=3 * SIZE)


def linked():
    return sparse.csr_array((np.ones(3 * SIZE), links())) + 10 * sparse.eye_array(SIZE)


def coupled(x):
    pairs = zip(*(each.tolist() for each in links()), strict=True)
    return sum(10 * x[i] ** 2 - x[i] for i in x) + sum(x[i] * x[j] for i, j in pairs)


def variance(x):
    return sum(x[i] ** 2 for i in x) / SIZE - (sum(x[i] for i in x) / SIZE) ** 2


def outer(cost):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(SIZE), bounds=(0, 1))
    m.cost = pyo.Objective(expr=cost(m.x))
    return m


def inner(cost):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1))

    def rule(b):
        b.y = pyo.Var(range(SIZE), bounds=(0, 1))
        b.least = pyo.Constraint(expr=b.y[0] >= m.x)
        b.cost = pyo.Objective(expr=cost(b.y))

    m.value = adc.OptimalValue(rule=rule)
    m.cost = pyo.Objective(expr=m.value.expr - m.x)
    return m


@pytest.mark.parametrize(("place", "cost"), [(outer, coupled), (outer, variance), (inner, coupled)])
def test_a_run_ends_before_a_long_factorisation(place, cost, monkeypatch):
    def small_only(factorise):
        def guarded(matrix, **options):
            assert matrix.shape[0] < SIZE or getattr(matrix, "nnz", np.inf) < 2 * SIZE
            return factorise(matrix, **options)

        return guarded

    monkeypatch.setattr(elimination, "splu", small_only(elimination.splu))
    monkeypatch.setattr(factors.lapack, "dpstrf", small_only(factors.lapack.dpstrf))
    assert solve(place(cost), time_limit=SHORT).adc.status == "maxTimeLimit"


def test_the_same_model_is_solved_if_there_is_time():
    solved(outer(coupled), time_limit=1e4)


def kkt_system():
    rows = sparse.csr_array(linked())[: SIZE // 2]
    sides = np.ones(SIZE + SIZE // 2)
    solve_kkt(sparse.eye_array(SIZE, format="csr"), rows, sides, np.ones(SIZE), Watch())


def face():
    ones = np.ones((1, SIZE))
    rows = Operator(sparse.csr_array((0, SIZE)))
    problem = Problems(rows, Operator(linked()), ones, -ones, ones, ones, ones[:, :0])
    assert polish.Face(problem, np.zeros(SIZE)).optimum(0 * ones).exact


def subproblem():
    program = Program()
    columns = program.add_columns("x", SIZE, 0.0, 1.0)
    program.add_squared_cost(Affine.matrix(linked(), columns, -1.0))
    Clarabel().solve(program, 1e4)


def stack_of_roots():
    roots(np.ones((50, 40, 40)))


@pytest.mark.parametrize("work", [kkt_system, face, subproblem, stack_of_roots])
def test_only_the_running_clock_refuses_work(work):
    clock = Watch(SHORT)
    with clock.running(), pytest.raises(TimeLimit):
        work()
    with clock.running(), clock.paused():
        work()


def test_a_long_row_does_not_cost_a_face_its_row_exchanges(monkeypatch):
    monkeypatch.delattr(elimination, "symmetric_factors")
    ones = np.ones((1, SIZE))
    sides = np.ones((1, SIZE + 1))
    rows, squares = Operator(sparse.csr_array(ones)), Operator(sparse.eye_array(SIZE, format="csr"))
    problem = Problems(rows, squares, -ones, -sides, sides, ones, ones[:, :1])
    with Watch(SHORT).running():
        held = polish.Face(problem, np.append(np.zeros(SIZE), 1.0))
    assert held.optimum(0 * ones).optimum.y == pytest.approx(ones / SIZE)
