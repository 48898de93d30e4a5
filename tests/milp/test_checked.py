"""The check of a MILP solver, with solvers that err on purpose."""

import itertools
from functools import partial

import numpy as np
import pytest

from pyomo_adc.convex.affine import Affine
from pyomo_adc.convex.solution import Solution, Status
from pyomo_adc.milp.checked import CheckedSolve
from pyomo_adc.milp.highs import Request, solve_by_highs
from pyomo_adc.milp.model import Milp
from pyomo_adc.watch import Watch

COSTS = np.array([7.0, 5.0, 9.0, 4.0])
HOURS = np.array([6.0, 3.0, 8.0, 2.0])
NEEDED = 10.5
OVERTIME = 3.0  # the price of an hour that no crew covers


def covering():
    return Milp(
        cost=np.append(COSTS, OVERTIME),
        offset=0.0,
        rows=Affine.matrix(-np.append(HOURS, 1.0)[None], np.arange(5)) + NEEDED,
        equal=np.zeros(1, dtype=bool),
        ends=np.array([[0.0, 1.0]] * 4 + [[0.0, np.inf]]),
        integer=np.arange(5) < 4,
        exclusions=np.zeros((0, 2), dtype=np.intp),
        origin=np.zeros(5),
    )


def cost_of(plan):
    return COSTS @ plan + OVERTIME * max(NEEDED - HOURS @ plan, 0)


BEST = min(map(cost_of, itertools.product([0, 1], repeat=4)))


def searched(first_answer):
    """The result when the solver's first answer is `first_answer(program, the true one)`."""
    calls = itertools.count()

    def solver(program, request):
        true = solve_by_highs(program, request, np.inf)
        return true if next(calls) else first_answer(program, true)

    return CheckedSolve(covering(), solver, Request(1e-6), Watch()).solution()


def with_plan(plan):
    """A solver that calls this plan optimal."""

    def answer(program, true):
        columns = program.columns
        lower, upper = (np.append(plan, each[4:]) for each in (columns.lower, columns.upper))
        fixed = program.with_columns(lower=lower, upper=upper)
        return solve_by_highs(fixed, Request(0.0), np.inf)

    return answer


def without_overtime(program, true):
    """A point that misses the row, with the bound that goes with it."""
    point = np.array([0.0, 0.0, 1.0, 0.0, 0.0])
    return Solution(Status.OPTIMAL, point, bound=program.objective(point))


@pytest.mark.parametrize(
    "first_answer",
    [lambda program, true: true, with_plan([0, 1, 1, 1]), without_overtime],
    ids=["honest", "a bound that a neighbour refutes", "a point that leaks"],
)
def test_a_wrong_answer_is_mended(first_answer):
    found = searched(first_answer)
    assert found.status is Status.OPTIMAL
    assert covering().objective(found.point) == pytest.approx(BEST)
    assert cost_of(found.point[:4]) == pytest.approx(BEST)
    assert found.bound <= BEST + 1e-9


@pytest.mark.parametrize("is_whole", [True, False])
def test_a_part_with_fixed_integers_meets_its_exclusions_and_bounds(is_whole):
    """`x` and `z` exclude each other, which this solver overlooks. And `x >= 1`, so `z` is zero."""
    milp = Milp(
        cost=np.array([-1.0, -4.0]),
        offset=0.0,
        rows=Affine.matrix(np.ones((1, 2)), np.arange(2), -9.0),
        equal=np.zeros(1, dtype=bool),
        ends=np.array([[1.0, 3.0], [0.0, 1.0]]),
        integer=np.array([is_whole, True]),
        exclusions=np.array([[0, 1]]),
        origin=np.zeros(2),
    )
    solver = partial(solve_by_highs, seconds=np.inf)
    found = CheckedSolve(milp, solver, Request(1e-6), Watch()).solution()
    assert found.status is Status.OPTIMAL
    assert found.point == pytest.approx([3, 0])


def test_a_solver_that_fails_gives_no_bound():
    found = searched(lambda program, true: Solution(Status.FAILED, message="broken"))
    assert (found.status, found.bound, found.message) == (Status.FAILED, None, "broken")
