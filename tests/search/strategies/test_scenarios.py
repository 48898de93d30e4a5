"""The searches among many scenarios, against enumeration or a hand-written script."""

import itertools
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_adc as adc
from benchmarks.instances import discrete, risks
from benchmarks.instances.portfolio import portfolio, simulated
from pyomo_adc.algorithm.steps import newton
from pyomo_adc.families.risk.extremes import extreme_pieces
from pyomo_adc.families.risk.scenarios import Scenarios
from tests.support import solve


def checked(case, **options):
    """The result, after the case's own arithmetic has confirmed its point."""
    m = case.model()
    record = solve(m, **options).adc
    assert record.status in ("optimal", "locallyOptimal")
    assert case.cost(np.array([x.value for x in m.x.values()])) == approx(record.objective)
    return record


@pytest.mark.parametrize("make", [lambda: risks.layers(30_000, 3), lambda: risks.detector(400, 3)])
def test_smoothing_matches_a_script(make):
    case = make()
    peer = case.peer(0)
    assert checked(case).objective <= peer + 0.005 * abs(peer)


@pytest.mark.parametrize("seed", [0, 1, 3, 7])
def test_a_wide_joint_limit_matches_a_script(seed):
    case = risks.balancing(400, seed)
    assert checked(case).objective <= case.peer(0) * 1.005


@pytest.mark.parametrize("seed", range(6))
def test_scenarios_that_differ_by_constants_are_proved(seed):
    random = np.random.default_rng(seed)
    demands = random.integers(0, 9, (9, 3)) * 0.1
    chances = random.dirichlet(np.ones(9)) if seed % 2 else np.full(9, 1 / 9)
    prices = random.uniform(1, 3, 3)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3))
    short = adc.maximum(adc.Sampled(-np.ones((9, 1)), [m.x[j]], demands[:, j]) for j in m.x)
    m.worst = adc.ValueAtRisk(loss=short, level=0.6, probabilities=chances)
    m.limit = pyo.Constraint(expr=m.worst.expr <= 0)
    m.cost = pyo.Objective(expr=sum(prices[j] * m.x[j] for j in m.x))
    record = solve(m).adc
    subsets = (np.array(kept) for kept in itertools.product([False, True], repeat=9))
    best = min(prices @ demands[kept].max(axis=0) for kept in subsets if chances @ kept >= 0.6)
    assert (record.status, record.objective) == ("optimal", approx(best, rel=1e-6))
    assert chances @ (demands <= [x.value for x in m.x.values()]).all(axis=1) >= 0.6


@pytest.mark.parametrize("most_share", [1.0, 0.6])
def test_two_names_match_brute_force(most_share):
    returns = simulated(200, 10, 5)
    m = discrete.few_names(returns, 2)
    for weight in m.w.values():
        weight.setub(most_share)
    shares = np.linspace(max(1 - most_share, discrete.BUY_IN), min(most_share, 0.95), 91)
    mixes = np.c_[shares, 1 - shares]
    pairs = itertools.combinations(range(10), 2)
    best = min(np.sort(-mixes @ returns[:, pair].T)[:, 189].min() for pair in pairs)
    assert solve(m).adc.objective <= best * 1.002


@pytest.mark.parametrize("hulls", [1, 3])
@pytest.mark.parametrize("directions", range(4))
def test_extreme_pieces_keep_the_largest_values(directions, hulls):
    random = np.random.default_rng(directions)
    table = 1 + random.normal(size=(300, directions)) @ random.normal(size=(directions, 6))
    every = np.arange(300)
    scenarios = Scenarios(table[:, 1:], np.arange(5), table[:, 0], every, np.full(300, 1 / 300))
    kept = extreme_pieces(scenarios, every, hulls)
    points = random.normal(size=(6, 200))
    assert len(kept) < 60 * hulls
    some, whole = (np.sort(rows @ points, axis=0)[-hulls:] for rows in (table[kept], table))
    assert some == approx(whole)


def test_idle_plants_that_tie_in_every_scenario_are_certified():
    case = risks.balancing(2000, 0)
    checked(replace(case, reach=np.ones_like(case.reach)), effort=0)


@pytest.mark.parametrize("seed", range(2))
def test_a_residue_in_the_share_of_an_idle_plant_does_not_spoil_the_count(seed, monkeypatch):
    """Newton's steps leave such residues on real grids, where clearing them upsets other rows."""

    def with_residue(state, point):
        x = np.where(np.abs(point.x) < 1e-13, 1e-30 * (state.problem.upper == 1), point.x)
        return state.run.evaluate(x, point.gamma)

    monkeypatch.setattr(newton, "_without_residue", with_residue)
    random = np.random.default_rng(seed)
    errors, costs = 20 * random.standard_t(5, 200), random.uniform(10, 40, 20)
    m = pyo.ConcreteModel()
    m.share = pyo.Var(range(20), bounds=(0, 1))
    m.reserve = pyo.Var(range(20), bounds=(0, 12))
    m.whole = pyo.Constraint(expr=sum(m.share.values()) == 1)
    data = np.c_[-np.ones(200), np.abs(errors)]
    lacks = (adc.Sampled(data, [m.reserve[k], m.share[k]]) for k in m.share)
    m.safe = adc.Probability(loss=adc.maximum(lacks))
    m.likely = pyo.Constraint(expr=m.safe.expr >= 0.95)
    m.cost = pyo.Objective(expr=costs @ list(m.reserve.values()))
    record = solve(m).adc
    bought = np.clip(np.sort(np.abs(errors))[189] - 12 * np.arange(20), 0, 12)  # cheapest first
    assert (record.status, record.objective) == ("locallyOptimal", approx(np.sort(costs) @ bought))


def test_light_scenarios_that_tie_with_a_heavy_one_are_given_up():
    """All three tie at the start. Only the heavy one cannot be given up, and it falls with `x`."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1), initialize=0)
    losses = [-m.x, m.x, 2 * m.x, -5]
    m.risk = adc.ValueAtRisk(loss=losses, level=0.8, probabilities=[0.3, 0.05, 0.05, 0.6])
    m.cost = pyo.Objective(expr=m.risk.expr)
    record = solve(m, effort=0).adc
    assert (record.status, record.objective) == ("locallyOptimal", approx(-1))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("level", [0.3, 0.5, 0.9, 0.99])
def test_the_quantile_of_losses_that_differ_by_rounding_is_exact(seed, level):
    random = np.random.default_rng(seed)
    losses = random.choice([1.0, 2.0, 3.0], 1001) + 1e-15 * random.integers(-500, 500, 1001)
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0], initialize=1)
    m.risk = adc.ValueAtRisk(loss=adc.Sampled(losses[:, None], m.x), level=level)
    assert pyo.value(m.risk.expr) == np.quantile(losses, level, method="inverted_cdf")


@pytest.mark.parametrize("seed", range(4))
def test_a_plain_count_respects_a_limit_on_many_scenarios(seed):
    returns = simulated(5000, 12, seed)
    limit = 0.95 * np.quantile(-returns.mean(axis=1), 0.95)
    m = portfolio(returns, limit)
    assert solve(m).adc.status == "locallyOptimal"
    assert (-returns @ [w.value for w in m.w.values()] > limit).sum() <= 250
