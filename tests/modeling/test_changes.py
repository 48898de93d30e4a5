"""Changing a model between solves."""

import gc
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_adc as adc
from tests.plugins.stocks import DEMANDS, bilevel, empty, shortage, stock
from tests.support import printed, solve, solved

approx = pytest.approx


def stacked(m, demand):
    return adc.Stacked([m.x], [1], matrix=[[1]], outer_matrix=[[1]], row_lower=[demand], lower=0)


#: The kind of term, its new arguments, and the new answer.
CHANGES = [
    ("listed", lambda m: {"level": 0.5}, 50),
    ("listed", lambda m: {"loss": adc.Sampled([-1, -1], [m.x], [20, 30])}, 30),
    ("sampled", lambda m: {"loss": lambda m: {"a": 15 - m.x}}, 15),
    ("sampled", lambda m: {"gain": [d - m.x for d in DEMANDS]}, 30),
    ("sampled", lambda m: {"probabilities": [0.91] + [0.01] * 9}, 10),
    ("conditional", lambda m: {"level": 0.8}, 95),
    ("difference", lambda m: {"g": (m.x - 100) ** 2}, 50),
    ("difference", lambda m: {"h": m.risk.h + 3200}, 70),
    ("approachable", lambda m: {"g": lambda b, gamma: 60 - b.x + gamma, "limit": 60 - m.x}, 60),
    ("stacked", lambda m: {"stacked": stacked(m, 25)}, 25),
    ("value", lambda m: {"rule": lambda b: shortage(b, m.x, 35)}, 35),
    ("value", lambda m: {"rule": None, "stacked": stacked(m, 25)}, 25),
    ("linked", lambda m: {"link": {"stock": 2 * m.x}}, 40),
]


@pytest.mark.parametrize(("kind", "change", "answer"), CHANGES)
def test_set_data_and_assignment(kind, change, answer):
    m = stock(kind)
    assert solved(m) == approx(80, rel=1e-5)
    m.risk.set_data(**change(m))
    assert solved(pickle.loads(pickle.dumps(m))) == approx(answer, rel=1e-5)
    if kind not in ("value", "linked"):
        m = stock(kind)
        for name, value in change(m).items():
            setattr(m.risk, name, value)
        assert solved(m) == approx(answer, rel=1e-5)


def test_an_assigned_param_stays_live_and_arguments_read_back():
    m = stock()
    m.level = pyo.Param(initialize=0.5, mutable=True)
    m.risk.level -= 0.1
    assert m.risk.level == approx(0.7)
    assert (len(m.risk.loss), m.risk.gain) == (10, None)
    m.risk.level = m.level
    m.level = 0.3
    assert solved(m) == approx(30)


def test_a_copied_model_leaves_nothing_that_spoils_a_pickle():
    m = stock("linked")
    gc.collect()
    assert not hasattr(m.risk, "solutions")
    m.risk.solutions = pyo.ConcreteModel().solutions  # as version 0.1 left it
    gc.collect()
    assert solved(pickle.loads(pickle.dumps(m)).clone()) == approx(80)


def test_a_term_that_holds_itself_is_refused():
    m = stock()
    m.risk.loss = [m.risk.expr, m.x]
    assert "risk.expr" in printed(m)
    with pytest.raises(adc.ModelError, match="inside the term"):
        solve(m)


def test_a_new_rule_keeps_the_link():
    m = stock("linked")
    inner = pyo.ConcreteModel()
    inner.stock = pyo.Var()
    shortage(inner, inner.stock, 45)
    m.risk.set_data(rule=lambda b: inner)
    assert solved(m) == approx(45)


@pytest.mark.parametrize(
    ("kind", "change", "message"),
    [
        ("listed", {"loss": [1, 2], "level": 95}, "level of 'risk' is 95"),
        ("listed", {"gain": 3, "loss": 3}, "exactly one"),
        ("listed", {"levle": 0.5}, "no argument 'levle'.*level"),
        ("listed", {"level": pyo.Param(initialize=0.5)}, "Declare it on the model"),
        ("approachable", {"limit": None, "g": 1, "h": "text"}, "h of 'risk'"),
        ("value", {"expose": True, "rule": lambda b: 3}, "rule of 'risk' returned"),
        ("value", {"stacked": 3}, "adc.Stacked"),
        ("linked", {"link": {"other": 1}}, "names 'other'"),
    ],
)
def test_a_refused_change_changes_nothing(kind, change, message):
    m = stock(kind)
    before = printed(m)
    with pytest.raises(adc.ModelError, match=message):
        m.risk.set_data(**change)
    assert printed(m) == before
    assert solved(m) == approx(80, rel=1e-5)


def test_indexed_terms_change_together_or_not_at_all():
    m = empty()
    m.risk = adc.ValueAtRisk(["a", "b"], loss=[d - m.x for d in DEMANDS], level=0.8)
    m.served = pyo.Constraint(expr=m.risk["a"].expr + m.risk["b"].expr <= 0)
    with pytest.raises(adc.ModelError, match=r"risk\[b\]"):
        m.risk.set_data(level={"a": 0.1, "b": 2})
    assert solved(m) == approx(80)
    m.risk.level = {"a": 0.1, "b": 0.3}
    assert solved(m) == approx(20)
    m.risk["a"].level = 0.5
    assert solved(m) == approx(40)


def test_an_abstract_term_takes_changes():
    m = pyo.AbstractModel()
    m.risk = adc.ValueAtRisk(loss=DEMANDS, level=0.8)
    m.risk.level = 0.5
    assert pyo.value(m.create_instance().risk.expr) == 50


def test_the_names_of_arguments_stay_free_on_an_inner_problem():
    m = stock("value")
    m.risk.link = pyo.Constraint(expr=m.risk.y <= 150)
    m.risk.expose = pyo.Param(initialize=1, mutable=True)
    m.risk.expose = 2
    m.risk.inner = "a note of the user's"
    assert m.risk.expose.value == 2
    assert solved(m) == approx(80)


@pytest.mark.parametrize("kind", ["listed", "value"])
def test_a_deleted_or_foreign_term_is_refused(kind):
    m = stock(kind)
    m.x.value = 1
    m.del_component(m.risk)
    m.risk = adc.ValueAtRisk(loss=[-m.x], level=0.5)
    with pytest.raises(adc.ModelError, match=r"'served' holds the term 'risk'.*set_data"):
        solve(m)
    with pytest.raises(adc.ModelError, match="deleted"):
        pyo.value(m.served.body)
    other = stock(kind)
    m.served.set_value(other.risk.expr <= 0)
    with pytest.raises(adc.ModelError, match="another model"):
        solve(m)


@pytest.mark.parametrize("how", ["deleted", "rebuilt"])
def test_the_variables_of_a_former_follower_are_refused(how):
    m = bilevel()
    if how == "deleted":
        del m.risk
    else:
        m.risk.set_data(rule=lambda b: shortage(b, m.x))
    gc.collect()
    with pytest.raises(adc.ModelError, match=r"'served' holds.*'risk'"):
        solve(m)


def markers(m):
    found = m.component_data_objects(pyo.Constraint, active=True)
    return [str(each.body) for each in found if "optimality" in str(each.body)]


def test_a_marker_lives_and_dies_with_its_follower():
    m = empty()
    m.f = adc.OptimalValue([1, 2, 3], rule=lambda b, _: shortage(b, m.x), expose=True)
    m.f[1].deactivate()
    m.f[2].expose = False
    assert markers(m) == ["optimality(f[3])"]
    m.f.activate()
    del m.f[3]
    assert markers(m) == ["optimality(f[1])"]
    del m.f
    assert [component.name for component in m.component_objects()] == ["x", "cost"]


def test_a_marker_follows_its_follower_to_another_block():
    m = pyo.ConcreteModel()
    m.b = pyo.Block(rule=lambda b: bilevel())
    assert markers(m) == ["optimality(b.risk)"]
    m.b.twin = m.b.risk.clone()
    assert markers(m) == ["optimality(b.risk)", "optimality(b.twin)"]
    assert solved(m) == approx(80)


def test_a_follower_needs_a_variable():
    m = bilevel(listed=True)
    assert solved(m) == approx(80)
    m.risk.set_data(inner=None)
    with pytest.raises(adc.ModelError, match=r"'risk'.*no inner variable.*inner="):
        solve(m)


def test_inner_lists_components_members_and_rules():
    m = empty()
    m.y = pyo.Var([70, 90], bounds=(0, None))

    @m.OptimalValue([70, 90], inner=lambda m, demand: [m.y[demand]])
    def f(b, demand):
        b.row = pyo.Constraint(expr=m.y[demand] >= demand - m.x)
        b.cost = pyo.Objective(expr=m.y[demand])

    m.served = pyo.Constraint(expr=m.f[70].expr + m.f[90].expr <= 10)
    twin = pickle.loads(pickle.dumps(m.clone()))
    assert solved(twin) == approx(80)
    assert twin.y[90].value == approx(10)
    with pytest.raises(adc.ModelError, match=r"'y\[70\]', an inner variable of 'f\[70\]'"):
        m.g = adc.OptimalValue(inner=m.y)
    with pytest.raises(adc.ModelError, match="no variable of the model"):
        m.g = adc.OptimalValue(inner=["y"])
    m.cost.expr = m.y[70]
    with pytest.raises(adc.ModelError, match="expose=True"):
        solve(m)


ALGEBRA = [
    lambda z, x, top: -z,
    lambda z, x, top: abs(z),
    lambda z, x, top: np.float64(2) * z + 1,
    lambda z, x, top: 3 * x - z / 4,
    lambda z, x, top: x + 2 * abs(z - x) - 1,
    lambda z, x, top: abs(-abs(z)),
    lambda z, x, top: abs(top(z, 0)) * 3,
    lambda z, x, top: -2 * (1 - top(z, -z + x)),
]


@pytest.mark.parametrize("formula", ALGEBRA)
def test_the_algebra_of_samples(formula):
    draws = np.random.default_rng(0).normal(size=(20, 2))
    m = empty()
    m.x.value = 0.7
    distribution = adc.Sampled(draws[:, 0], [m.x], draws[:, 1])
    m.risk = adc.ValueAtRisk(loss=formula(distribution, m.x, adc.maximum), level=0.75)
    m.plain = adc.ValueAtRisk(loss=distribution, level=0.75)
    losses = draws @ [0.7, 1]
    assert pyo.value(m.risk.expr) == approx(np.sort(formula(losses, 0.7, np.maximum))[14])
    assert pyo.value(m.plain.expr) == approx(np.sort(losses)[14])


def test_the_algebra_of_a_normal_distribution():
    m = empty()
    m.price = pyo.Param(initialize=1, mutable=True)
    gain = adc.Normal([-30], [25], [1], 5)
    m.risk = adc.ValueAtRisk(loss=m.price * -gain - m.x, level=0.8413447460685429)
    m.served = pyo.Constraint(expr=m.risk.expr <= 0)
    m.price = 2
    assert solved(m) == approx(60)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (lambda z, x: x * z, "Give a number or a Param"),
        (lambda z, x: z / 0, "divided by 0"),
        (lambda z, x: z * np.nan, "finite"),
        (lambda z, x: abs(adc.Normal([0], [1], [x])), "Draw scenarios"),
    ],
)
def test_what_the_algebra_refuses(formula, message):
    m = empty()
    with pytest.raises(adc.ModelError, match=message):
        formula(adc.Sampled([1, 2], [m.x]), m.x)
