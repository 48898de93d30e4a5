"""Better points than the first certified one: other starts, a second descent, and saddles."""

import math

import pyomo.environ as pyo
import pytest

import pyomo_adc as adc
from tests.support import scalar, solve, solved


def two_wells(start):
    """Its minima are at -1 and 2, and the second is deeper. The origin leads to the first."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-2, 3), initialize=start)
    m.cost = pyo.Objective(expr=-adc.maximum(1 - (m.x + 1) ** 2 / 4, 3 - 4 * (m.x - 2) ** 2))
    return m


@pytest.mark.parametrize(
    ("start", "effort", "best"), [(None, 0, -1), (None, 1, -3), (0, 1, -1), (0, 10, -3)]
)
def test_other_starts_are_tried_where_none_was_given_or_effort_asks(start, effort, best):
    assert solved(two_wells(start), effort=effort) == pytest.approx(best)


@pytest.mark.heavy
def test_effort_counts_work_and_repeats_itself():
    models = [(scalar(lambda x: x * pyo.cos(x), None, (0, 10)), e) for e in (0, 1, 10, 10)]
    counts = [solve(m, effort=effort).adc.subproblems for m, effort in models]
    assert counts[0] < counts[1] < counts[2] == counts[3]
    assert 5 * counts[1] <= counts[2] <= 20 * counts[1]


def test_the_search_ends_at_the_least_value_that_the_objective_can_have():
    counts = {solve(two_wells(None), effort=effort).adc.subproblems for effort in (1, 100)}
    assert len(counts) == 1


def test_a_limit_after_the_first_certified_point_keeps_it():
    needed = solve(two_wells(None), effort=0).adc.subproblems
    found = solve(two_wells(None), iteration_limit=needed).adc
    assert (found.status, found.objective) == ("locallyOptimal", pytest.approx(-1))


@pytest.mark.parametrize(("effort", "x"), [(0, -1), (1, 1)])
def test_a_second_descent_crosses_a_nonconvex_constraint(effort, x):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-3, 3), initialize=-2)
    m.away = pyo.Constraint(expr=m.x**2 >= 1)
    m.cost = pyo.Objective(expr=(m.x - 0.25) ** 2)
    assert solved(m, effort=effort) == pytest.approx((x - 0.25) ** 2)


@pytest.mark.parametrize("effort", [0, 1])
def test_a_model_with_no_start_leaves_the_origin(effort):
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.away = pyo.Constraint(expr=m.x**2 >= 7)
    m.cost = pyo.Objective(expr=pyo.log(m.x))
    assert solved(m, effort=effort) == pytest.approx(math.log(7) / 2)


def test_a_saddle_is_left_at_any_effort():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(-1, 2), initialize=0)
    m.cost = pyo.Objective(expr=m.x[0] * m.x[1])
    assert solved(m, effort=0) == pytest.approx(-2)


@pytest.mark.parametrize("effort", [-1, math.inf, "high", True, False])
def test_a_bad_effort_is_refused(effort):
    with pytest.raises(ValueError, match="effort"):
        solve(two_wells(0), effort=effort)


def test_starts_are_drawn_when_the_only_affine_row_is_zero_times_a_function():
    """No `x` in [-1, 2] has a square of 9."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-1, 2), initialize=0.5)
    m.rate = pyo.Param(initialize=0, mutable=True)
    m.idle = pyo.Constraint(expr=m.rate * pyo.exp(m.x) <= 1)
    m.far = pyo.Constraint(expr=m.x * m.x >= 9)
    m.cost = pyo.Objective(expr=m.x)
    assert solve(m, time_limit=5).adc.status in ("noSolution", "infeasible")
