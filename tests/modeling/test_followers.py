"""Bilevel models against enumeration, MILPs and closed forms."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_adc as adc
from benchmarks.instances import followers, networks
from benchmarks.peers import bilevel
from tests.modeling.test_inner_problems import utility
from tests.support import inner_notes, solve, solved, values


@pytest.mark.parametrize("seed", range(4))
def test_tolls_reach_the_milps_revenue(seed):
    case = networks.tolls(3, 4, 3, seed)
    m = case.model()
    revenue = solved(m)
    assert revenue == approx(bilevel.tolls(case)[0], rel=1e-4, abs=1e-6)
    assert revenue == approx(bilevel.revenue(case, np.array(values(m.toll))), rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_linear_programs_reach_the_milps_value(seed):
    case = followers.linear(8, seed)
    assert solved(case.model()) == approx(bilevel.linear(case)[0], rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_bidding_matches_enumeration(seed):
    case = followers.bidding(seed)
    assert solved(case.model()) == approx(case.best())


def test_tuning_an_svm_with_a_free_intercept():
    sets = [(np.array([[2.0], [1], [0]]), np.array([1.0, -1, -1]))]
    sets.append((np.array([[1.8], [1.2], [3.0]]), np.array([1.0, -1, 1])))
    case = followers.Tuning(*sets)
    best = min(bilevel.validation_loss(case, C) for C in np.geomspace(0.01, 10, 60))
    assert solved(case.model()) <= best + 1e-6


@pytest.mark.parametrize("limit", [1, 3])
def test_the_followers_answer_at_the_start_is_an_incumbent(limit):
    case = networks.tolls(3, 4, 3, 1)
    m = case.model()
    m.toll.set_values(dict.fromkeys(m.toll, 1.25))
    first = bilevel.revenue(case, np.full(len(m.toll), 1.25), favour=-1e-6)
    assert solve(m, iteration_limit=limit).adc.objective >= first - 1e-9 > 0


def market(sense=pyo.minimize):
    """The leader sells 5 units at its bid, beside 4 at 10 and any number at 30."""
    m = pyo.ConcreteModel()
    m.bid = pyo.Var(bounds=(0, 25))
    m.f = f = adc.OptimalValue(expose=True)
    f.own = pyo.Var(bounds=(0, 5))
    f.cheap = pyo.Var(bounds=(0, None))
    f.dear = pyo.Var(bounds=(0, None))
    f.load = pyo.Constraint(expr=f.own + f.cheap + f.dear >= 7)
    f.size = pyo.Constraint(expr=(0, f.cheap, 4))
    f.cost = pyo.Objective(expr=sense * (m.bid * f.own + 10 * f.cheap + 30 * f.dear), sense=sense)
    return m


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_duals_have_pyomos_sign(sense):
    m = market(sense)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.income = pyo.Objective(expr=sense * adc.dual(m.f.load) * m.f.own, sense=pyo.maximize)
    rent = adc.dual(m.f.size)
    assert solved(m) == approx(75)
    assert [pyo.value(adc.dual(m.f.load)), pyo.value(rent)] == approx([25 * sense, -15 * sense])
    assert [m.dual[m.f.load], m.dual[m.f.size]] == approx([25 * sense, -15 * sense])


def test_a_dual_that_the_model_leaves_out():
    m = market()
    m.income = pyo.Objective(expr=m.bid * m.f.own, sense=pyo.maximize)
    solved(m)
    assert pyo.value(adc.dual(m.f.load)) == approx(25)
    m.bid.setub(20)
    solved(m)
    assert pyo.value(adc.dual(m.f.load)) == approx(20)


def test_tied_duals_favour_the_leader_and_are_noted():
    m = market()
    m.f.own.setub(3)
    m.income = pyo.Objective(expr=adc.dual(m.f.load) * m.f.own, sense=pyo.maximize)
    m.bid.fix(15)
    record = solve(m).adc
    assert record.objective == approx(90) and record.notes[0].endswith("objective is 45.")


@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_a_dual_follows_a_copy(copy):
    m = market()
    m.income = pyo.Objective(expr=adc.dual(m.f.load) * m.f.own, sense=pyo.maximize)
    other = copy(m)
    assert solved(other) == approx(75)
    assert pyo.value(adc.dual(other.f.load)) == approx(25) and adc.dual(m.f.load).value is None


def test_the_dual_of_a_nonlinear_follower():
    m = pyo.ConcreteModel()
    m.supply = pyo.Var(bounds=(0.1, 9))
    m.f = f = adc.OptimalValue(expose=True)
    f.y = pyo.Var(bounds=(0, None))
    f.limit = pyo.Constraint(expr=f.y <= m.supply)
    f.gain = pyo.Objective(expr=8 * pyo.log(1 + f.y), sense=pyo.maximize)
    m.profit = pyo.Objective(expr=(adc.dual(f.limit) - 0.5) * m.supply, sense=pyo.maximize)
    assert solved(m) == approx(4.5) and pyo.value(adc.dual(f.limit)) == approx(2, rel=1e-5)


def test_what_dual_refuses():
    m = market()
    m.row = pyo.Constraint(expr=m.bid <= 3)
    m.f.rows = pyo.ConstraintList()
    for wrong, advice in ((m.row, "expose=True"), (m.f.rows, "give a member"), (m.bid, "Give one")):
        with pytest.raises(adc.ModelError, match=advice):
            adc.dual(wrong)


@pytest.mark.parametrize("curved", [False, True])
def test_a_tie_is_noted_with_its_worst_value(curved):
    m = pyo.ConcreteModel()
    m.toll = pyo.Var(bounds=(0, 20))
    m.f = f = adc.OptimalValue(expose=True)
    f.flow = pyo.Var(range(2), bounds=(0, None))
    f.demand = pyo.Constraint(expr=sum(f.flow.values()) == 100)
    f.speed = pyo.Var()
    more = pyo.exp(f.speed) - f.speed if curved else 0
    f.cost = pyo.Objective(expr=(3 + m.toll) * f.flow[0] + 10 * f.flow[1] + more)
    m.revenue = pyo.Objective(expr=m.toll * f.flow[0] + 1, sense=pyo.maximize)
    record = solve(m).adc
    assert record.objective == approx(701)
    (note,) = inner_notes(record)
    assert "'f' has ties" in note and float(note.split()[-1][:-1]) == approx(1, abs=1e-3)
    m.toll.setub(6)
    assert not inner_notes(solve(m).adc)


def test_a_strictly_convex_follower_has_no_tie():
    m, _, _ = utility(True)
    m.miss = pyo.Objective(expr=(m.f.y - 2) ** 2)
    record = solve(m).adc
    assert record.objective == approx(0, abs=1e-8) and not inner_notes(record)


def test_duals_that_are_declared_late_share_one_solve(monkeypatch):
    m = pyo.ConcreteModel()
    m.price = pyo.Var(initialize=2)
    m.market = b = adc.OptimalValue(expose=True)
    b.made = pyo.Var(range(4), initialize=0)
    b.enough = pyo.Constraint(range(4), rule=lambda b, t: b.made[t] >= 1)
    b.cost = pyo.Objective(expr=sum((m.price + t) * b.made[t] for t in range(4)))
    solves = []
    unused = type(b)._unused_solution
    monkeypatch.setattr(type(b), "_unused_solution", lambda b: solves.append(b) or unused(b))
    assert [adc.dual(b.enough[t]).value for t in range(2)] == approx([2, 3])
    assert len(solves) == 1
    m.price.value = 5
    assert adc.dual(b.enough[2]).value == approx(7)
    b.enough[3].set_value(2 * b.made[3] >= 1)
    assert adc.dual(b.enough[3]).value == approx(4)
