"""`assume_convex=True`: the answers are true, and no proof or bound rests on them."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_adc as adc
from tests.reading.test_advice import flat_quartic
from tests.support import both_methods, printed, solve, solved

GRID = np.linspace(0, 2, 20_001)


def declare(b, x, cost=flat_quartic):
    """The least `(y - 0.3)**4` with `y >= x`, in a form that is not proved convex."""
    b.y = pyo.Var(bounds=(-3, 3))
    b.floor = pyo.Constraint(expr=b.y >= x)
    b.cost = pyo.Objective(expr=cost(b.y))


def value(x):
    return np.maximum(x - 0.3, 0) ** 4


def model(cost=flat_quartic, **keywords):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 2), initialize=1)
    m.f = adc.OptimalValue(**{"assume_convex": True} | keywords)
    declare(m.f, m.x, cost)
    m.cost = pyo.Objective(expr=m.f.expr - 4 * m.x)
    return m


def is_unproved(record):
    return record.status == "locallyOptimal" and record.bound is None


@both_methods
def test_a_value_that_is_minimised(method):
    m = model()
    record = solve(m, method=method).adc
    assert is_unproved(record)
    assert record.objective == approx((value(GRID) - 4 * GRID).min(), abs=1e-2)
    assert pyo.value(m.f.expr) == approx(value(m.x.value), abs=1e-7)


def test_a_value_that_is_maximised():
    m = model()
    m.cost.expr = 30 * (m.x - 1) ** 2 - m.f.expr
    record = solve(m).adc
    assert is_unproved(record)
    assert record.objective == approx((30 * (GRID - 1) ** 2 - value(GRID)).min(), abs=1e-5)


def test_a_follower():
    m = model(expose=True)
    m.cost.expr = (m.f.y - 2) ** 2 + (m.x - 1) ** 2
    assert is_unproved(solve(m).adc)
    assert (m.x.value, m.f.y.value) == approx((1.5, 1.5), abs=1e-4)


def test_integers_get_no_bound():
    m = model()
    m.x.domain = pyo.Integers
    assert is_unproved(solve(m).adc)
    assert m.x.value == 1


def test_gap_says_why_there_is_no_bound():
    record = solve(model(), gap=1e-4).adc
    assert is_unproved(record)
    assert any("'f' rests on assume_convex=True" in note for note in record.notes)


def test_the_exact_model_refuses_it_and_its_advice_works():
    m = model()
    before = printed(m)
    with pytest.raises(adc.ModelError, match=r"'f' rests on assume_convex.*sum of convex parts"):
        pyo.TransformationFactory("adc.exact").apply_to(m)
    assert printed(m) == before
    m.f.cost.expr = (m.f.y - 0.3) ** 4
    assert pyo.TransformationFactory("adc.exact").create_using(m).component("adc_exact")


@pytest.mark.parametrize("cost", [lambda y: (y - 0.3) ** 4, lambda y: y**2, abs])
def test_it_changes_nothing_where_the_proof_succeeds(cost):
    record = solve(model(cost)).adc
    assert record.status == "optimal"
    assert record.bound == approx(solved(model(cost, assume_convex=False)))


@pytest.mark.parametrize(("offset", "status"), [(1e-4, "infeasible"), (-1e-4, "noSolution")])
def test_infeasibility_never_rests_on_it(offset, status):
    m = model(lambda y: (abs(y - 1) + offset) ** 2 + pyo.exp(y))
    m.limit = pyo.Constraint(expr=m.f.expr <= -1)
    assert solve(m, effort=0).adc.status == status


def test_a_conflict_among_other_constraints_is_still_proved():
    m = model()
    m.limit = pyo.Constraint(expr=m.x >= 3)
    assert solve(m).adc.status == "infeasible"


def test_a_word_on_a_kink_earns_no_optimal():
    """With a variable for `|y - 1|` this would be a convex QP, but it falls with that variable."""
    m = model(lambda y: (abs(y - 1) - 1e-4) ** 2)
    assert is_unproved(solve(m).adc)


@pytest.mark.parametrize("cost", [pyo.sin, lambda y: -(y**2), lambda y: -abs(y)])
def test_it_is_spot_checked(cost):
    with pytest.raises(adc.ModelError, match="'f' is not convex"):
        solve(model(cost))


def test_it_is_checked_at_a_solution():
    m = model(lambda y: y + 1e-3 * pyo.exp(-1e4 * (y - 1) ** 2))
    m.x.setlb(0.99)
    m.x.setub(1)
    with pytest.raises(adc.ModelError, match="'f' is not convex"):
        pyo.value(m.f.expr)


@pytest.mark.parametrize(
    "copied",
    [
        lambda m: m.clone(),
        lambda m: pickle.loads(pickle.dumps(m)),
        lambda m: pyo.TransformationFactory("core.scale_model").create_using(m, rename=False),
    ],
)
def test_a_copy_keeps_it(copied):
    m = model()
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    twin = copied(m)
    assert twin.f.assume_convex is True
    assert is_unproved(solve(twin).adc)


def test_by_index_and_through_a_link():
    scenario = pyo.ConcreteModel()
    scenario.x = pyo.Param(initialize=0, mutable=True)
    declare(scenario, scenario.x)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 2), initialize=0.2)
    words = {"a": True, "b": False}
    m.f = adc.OptimalValue(["a", "b"], rule=scenario, link={"x": m.x}, assume_convex=words)
    assert pyo.value(m.f["a"].expr) == approx(0, abs=1e-7)
    assert [f.assume_convex for f in m.f.values()] == [True, False]
    m.f.set_data(assume_convex=True)
    m.f.set_data(link={"x": 10 * m.x})
    assert pyo.value(m.f["b"].expr) == approx(value(2))


@pytest.mark.parametrize("flag", ["expose", "assume_convex"])
@pytest.mark.parametrize("given", ["pessimistic", "False", 1, 0.0, None, [True], {1: "yes"}])
def test_a_flag_takes_only_a_bool(flag, given):
    m = pyo.ConcreteModel()
    with pytest.raises(adc.ModelError, match=rf"`{flag}` of 'f\[1\]' is .*Give True or False"):
        m.f = adc.OptimalValue([1], **{flag: given})
    m.f = adc.OptimalValue([1], **{flag: np.True_})
    with pytest.raises(adc.ModelError, match="Give True or False"):
        setattr(m.f[1], flag, given)
    assert getattr(m.f[1], flag) is True


@pytest.mark.parametrize("flag", ["expose", "assume_convex"])
def test_a_flag_may_come_from_a_rule_or_a_param(flag):
    m = pyo.ConcreteModel()
    m.one = pyo.Param(initialize=True)
    m.each = pyo.Param([1, 2], initialize={1: False, 2: True})
    m.f = adc.OptimalValue([1, 2], **{flag: m.each})
    m.g = adc.OptimalValue([1, 2], **{flag: lambda m, index: index == 1})
    m.h = adc.OptimalValue(**{flag: m.one})
    terms = [*m.f.values(), *m.g.values(), m.h]
    assert [getattr(term, flag) for term in terms] == [False, True, True, False, True]
