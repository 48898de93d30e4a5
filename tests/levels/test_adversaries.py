"""Random attacks on linear programs, and continuous leaders, against SciPy at every choice."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

import pyomo_adc as adc
from pyomo_adc.levels import play
from tests.support import needs_scip, solve

ROWS, COLUMNS, CHOICES = 5, 4, 4


def attack(seed):
    """The arguments of `linprog`, and how each choice moves the sides."""
    random = np.random.default_rng(seed)
    matrix = random.integers(-3, 4, (ROWS, COLUMNS)) * (random.random((ROWS, COLUMNS)) < 0.6)
    is_elastic = random.random(ROWS) < 0.6
    matrix = np.hstack([matrix, -np.eye(ROWS)[:, is_elastic]])
    cost = np.append(random.integers(-5, 6, COLUMNS), random.integers(1, 9, is_elastic.sum()))
    bounds = [(-random.integers(2), random.integers(1, 6)) for _ in range(COLUMNS)]
    bounds += [(0, None)] * is_elastic.sum()
    moves = random.integers(-3, 3, (ROWS, CHOICES)) * (random.random((ROWS, CHOICES)) < 0.5)
    return cost, matrix, random.integers(0, 5, ROWS), bounds, moves


def defence(seed, domain):
    """Guard one choice. The attacker takes two of the others, and the operator responds."""
    cost, matrix, sides, bounds, moves = attack(seed)
    m = pyo.ConcreteModel()
    m.guard = pyo.Var(range(CHOICES), within=pyo.Binary)
    m.one = pyo.Constraint(expr=sum(m.guard.values()) <= 1)
    m.a = a = adc.OptimalValue()
    a.z = pyo.Var(range(CHOICES), within=domain)
    a.two = pyo.Constraint(expr=sum(a.z.values()) <= 2)
    a.open = pyo.Constraint(range(CHOICES), rule=lambda _, k: a.z[k] + m.guard[k] <= 1)
    a.b = b = adc.OptimalValue()
    b.y = pyo.Var(range(len(cost)), bounds=lambda _, j: bounds[j])
    y, z = [*b.y.values()], [*a.z.values()]
    b.rows = pyo.Constraint(
        range(ROWS), rule=lambda _, i: 0 * y[0] + matrix[i] @ y <= sides[i] + moves[i] @ z
    )
    b.cost = pyo.Objective(expr=cost @ y)
    a.harm = pyo.Objective(expr=b.expr, sense=pyo.maximize)
    m.cost = pyo.Objective(expr=a.expr)
    return m


def least_harm(seed):
    cost, matrix, sides, bounds, moves = attack(seed)
    harms = {}
    for z in itertools.product([0, 1], repeat=CHOICES):
        if sum(z) <= 2:
            found = linprog(cost, matrix, sides + moves @ z, bounds=bounds)
            harms[z] = found.fun if found.success else np.inf
    return min(max(h for z, h in harms.items() if not z[k]) for k in range(CHOICES))


@pytest.mark.parametrize("domain", [pyo.Binary, pyo.UnitInterval])
@pytest.mark.parametrize("seed", range(12))
@needs_scip  # for the duals that get no proved bound
def test_a_defence_without_enumeration(seed, domain, monkeypatch):
    monkeypatch.setattr(play, "enumerate_within", lambda game, work: False)
    best, record = least_harm(seed), solve(defence(seed, domain)).adc
    if best == np.inf:
        assert record.status == "infeasible"
    else:
        assert (record.status, record.objective) == ("optimal", pytest.approx(best, abs=1e-6))


def payments(count, domain):
    """Two rates for all owners, each of whom enrols the plots that pay best. Also returns the
    objective at any rates, by comparing all enrolments."""
    random = np.random.default_rng(1)
    area, rent = random.integers(5, 40, (count, 4)), random.uniform(5, 25, (count, 4))
    worth, kind = area * random.uniform(0.2, 2, (count, 4)), random.integers(0, 2, (count, 4))
    m = pyo.ConcreteModel()
    m.rate = pyo.Var([0, 1], bounds=(0, 30), within=domain)

    @m.OptimalValue(range(count), expose=True)
    def owner(b, i):
        b.y = pyo.Var(range(4), within=pyo.Binary)
        b.half = pyo.Constraint(expr=pyo.sum_product(area[i], b.y) <= area[i].sum() / 2)
        gains = (area[i, k] * (m.rate[kind[i, k]] - rent[i, k]) * b.y[k] for k in b.y)
        b.gain = pyo.Objective(expr=sum(gains), sense=pyo.maximize)

    plots = [(i, k, m.owner[i].y[k]) for i, k in np.ndindex(count, 4)]
    net = sum((20 * worth[i, k] - area[i, k] * m.rate[kind[i, k]]) * y for i, k, y in plots)
    m.cost = pyo.Objective(expr=net, sense=pyo.maximize)

    def objective(rates):
        sets = np.array(list(itertools.product([0, 1], repeat=4)))
        paid = area * np.array(rates)[kind]
        gains = np.where(sets @ area.T <= area.sum(1) / 2, sets @ (paid - area * rent).T, -np.inf)
        return (sets[gains.argmax(axis=0)] * (20 * worth - paid)).sum()

    return m, objective


def test_a_direct_search_finds_good_rates_for_many_integer_followers():
    m, objective = payments(20, pyo.Integers)
    record = solve(m, iteration_limit=60).adc
    assert record.objective == pytest.approx(objective([m.rate[0].value, m.rate[1].value]))
    assert record.objective >= 0.95 * max(map(objective, np.ndindex(31, 31)))


def test_each_start_has_its_entry():
    m, objective = payments(2, pyo.Integers)
    record = solve(m, starts=3).adc
    assert record.objective == pytest.approx(max(map(objective, np.ndindex(31, 31))))
    assert [start["objective"] <= record.objective for start in record.starts] == [True] * 3


@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers])
def test_a_worst_case_at_the_edge_of_feasibility_gets_a_note(domain):
    m = pyo.ConcreteModel()
    m.demand = pyo.Var(bounds=(0, 4), within=domain)
    m.f = adc.OptimalValue()
    m.f.y = pyo.Var(bounds=(0, 2), within=pyo.Integers)
    m.f.row = pyo.Constraint(expr=m.f.y >= m.demand)
    m.f.cost = pyo.Objective(expr=m.f.y)
    m.cost = pyo.Objective(expr=m.f.expr + m.demand, sense=pyo.maximize)
    assert any("'f' is infeasible just beyond" in note for note in solve(m).adc.notes)
    m.limit = pyo.Constraint(expr=m.demand <= 2)
    assert not any("infeasible" in note for note in solve(m).adc.notes)
