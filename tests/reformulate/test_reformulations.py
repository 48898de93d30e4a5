"""Each named reformulation, against the rewritten problem worked out by hand."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

import pyomo_adc as adc
from pyomo_adc.graph.evaluation import OpenGraph
from pyomo_adc.graph.family import Context
from pyomo_adc.reading.model import read_model
from pyomo_adc.reading.reader import Reader
from pyomo_adc.reformulate.chain import Chain
from pyomo_adc.reformulate.defined_variables import DefinedVariables
from pyomo_adc.reformulate.domain_bounds import DomainBounds
from pyomo_adc.reformulate.followers import FollowerConditions
from tests.support import scalar, solved


def rewritten(model, kind):
    """The model's problem after this one reformulation, which must accept it."""
    statement = read_model(model, Reader()).statement
    reformulation = kind()
    assert reformulation.accepts(statement)
    reformulation.apply(statement)
    return statement.problem()


def names(problem):
    return [str(name) for name in problem.variable_names]


def slots(problem, x):
    """The value of every slot when the variables are `x`."""
    context = Context(np.ones(problem.graph.size), exact=True)
    return OpenGraph(problem.graph, context).evaluate(np.array(x, dtype=float)).values


def violation(problem, x):
    """The largest violation of a row at `x`."""
    return problem.excess(slots(problem, x)).max()


def test_domains_in_one_variable_become_bounds():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.y = pyo.Var(bounds=(-9, 9))
    m.cost = pyo.Objective(expr=-pyo.log(2 * m.x - 3) - pyo.sqrt(8 - 4 * m.y) - pyo.log(m.x + m.y))
    problem = rewritten(m, DomainBounds)
    assert names(problem) == ["x", "y"]
    assert problem.lower.tolist() == [1.5, -9]
    assert problem.upper.tolist() == [np.inf, 2]
    assert problem.rows.columns.tolist() == problem.graph.variables.tolist(), "x + y stays a row"


def test_a_domain_beyond_the_bounds_stays_a_row():
    problem = rewritten(scalar(lambda x: -pyo.log(x - 5), bounds=(0, 1)), DomainBounds)
    assert problem.lower.tolist() == [0]
    assert problem.rows(np.ones(problem.graph.size)).tolist() == [4]


def defined(bounds=(None, None)):
    """A model whose equality defines `q = (|x - 1| + 3) / 2`."""
    m = scalar(None, 0)
    m.q = pyo.Var(bounds=bounds)
    m.definition = pyo.Constraint(expr=2 * m.q - abs(m.x - 1) == 3)
    m.cost = pyo.Objective(expr=(m.x - 6) ** 2 + 4 * m.q)
    return m


def test_a_defined_variable_is_substituted_and_its_bounds_become_rows():
    m = defined(bounds=(2, 3))
    problem = rewritten(m, DefinedVariables)
    assert names(problem) == ["x"]
    assert problem.objective(slots(problem, [3])) == pytest.approx([9 + 4 * 2.5])
    assert [violation(problem, [x]) for x in (1, 3, 6)] == pytest.approx([0.5, 0, 1])


def test_substitution_reveals_convexity():
    m = defined()
    assert not read_model(m, Reader()).statement.problem().is_convex
    assert rewritten(m, DefinedVariables).is_convex
    m.q.setlb(2)
    assert not rewritten(m, DefinedVariables).is_convex


@pytest.mark.parametrize(
    "definition", [lambda x, q: q == abs(x - q), lambda x, q: q == x**2], ids=["itself", "smooth"]
)
def test_what_is_not_substituted(definition):
    m = defined()
    m.definition.set_value(definition(m.x, m.q))
    m.cost.set_value(m.x**2)
    assert names(rewritten(m, DefinedVariables)) == ["x", "q"]


@pytest.mark.parametrize(("upper", "dual", "reduced_cost"), [(None, 2, 0), (3, 4, -4)])
def test_prices_of_a_defined_variable_come_back(upper, dual, reduced_cost):
    """With `b` for the row's 3, and `q` at its bound `u`: `x = 2u + 1 - b`, which is 4."""
    m = defined(bounds=(None, upper))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solved(m)
    assert m.dual[m.definition] == pytest.approx(dual, abs=1e-6)
    assert m.rc[m.q] == pytest.approx(reduced_cost, abs=1e-6)


def follower():
    """A model whose follower answers `y = x / 2`, clipped to `[0, 1]`."""
    m = scalar(None, 0)
    m.follower = adc.OptimalValue(expose=True)
    m.follower.y = pyo.Var(bounds=(0, None))
    m.follower.row = pyo.Constraint(expr=3 * m.follower.y <= 3)
    m.follower.cost = pyo.Objective(expr=5 * m.follower.y**2 - 5 * m.x * m.follower.y)
    m.cost = pyo.Objective(expr=m.x + m.follower.y)
    return m


@pytest.mark.parametrize("x", [-1, 0, 1, 2, 3])
@pytest.mark.parametrize("y", [0, 0.5, 0.501, 1])
def test_a_followers_conditions_hold_only_at_its_answer(x, y):
    m = follower()
    problem = rewritten(m, FollowerConditions)
    assert names(problem) == ["x", "follower.y", "a multiplier", "a multiplier"]
    # The multipliers that best balance the cost's slope, by an LP on the equality alone.
    rest, *with_units = (
        problem.rows(slots(problem, [x, y, *prices]))[problem.equal][0]
        for prices in ([0, 0], [1, 0], [0, 1])
    )
    prices = linprog([1, 1], A_eq=[np.array(with_units) - rest], b_eq=[-rest]).x
    assert (violation(problem, [x, y, *prices]) < 1e-9) == (y == np.clip(x / 2, 0, 1))


def test_the_papers_method_keeps_the_users_variables():
    for m, kind in ((defined(), DefinedVariables), (follower(), FollowerConditions)):
        plain = Chain(read_model(m, Reader()).statement, "plain")
        default = Chain(read_model(m, Reader()).statement, "accelerated")
        assert list(map(type, default.applied)) == [kind]
        assert plain.problem.graph.variables.tolist() == plain.variables.tolist()


@pytest.mark.parametrize("method", ["accelerated", "plain"])
@pytest.mark.parametrize(("sense", "end"), [(pyo.minimize, 1), (pyo.maximize, 2)])
def test_a_stand_in_at_its_bound_leaves_the_reduced_cost_to_the_users_variable(method, sense, end):
    """The least `y >= exp(x)` is `exp(x)`, which is its own derivative."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(1, 2), initialize=1.5)
    inner = adc.Stacked([pyo.exp(m.x)], cost=[1], matrix=[[1]], outer_matrix=[[-1]], row_lower=0)
    m.least = adc.OptimalValue(stacked=inner)
    m.cost = pyo.Objective(expr=m.least.expr, sense=sense)
    m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert solved(m, method=method) == pytest.approx(np.exp(end))
    assert m.rc[m.x] == pytest.approx(np.exp(end), rel=1e-4)
