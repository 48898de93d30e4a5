"""Each strategy on a model that needs it, against enumeration or a hand-written formulation."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.optimize import linprog

import pyomo_adc as adc
from benchmarks.ablation import without
from benchmarks.instances import discrete, stages
from benchmarks.peers import discrete as peers
from pyomo_adc.search import strategies
from pyomo_adc.search.strategy import USUAL, Strategy
from tests.support import scalar, solve, solved


def gains(record):
    return {each["name"]: each["improvements"] for each in record.strategies}


@pytest.mark.parametrize("seed", range(3))
def test_other_starts_find_the_worst_case_of_each_part(seed):
    case = stages.reactors(3, 5, seed)
    worst = case.peer(0)
    assert solved(case.model()) == approx(worst, rel=1e-6)
    assert solved(case.model(), effort=0) > worst + 1e-3


def test_a_budget_that_couples_the_parts_is_kept():
    m = stages.reactors(3, 5, 0).model()
    m.budget = pyo.Constraint(expr=sum(m.upset.values()) <= -9)
    assert solved(m.clone()) < solved(m, effort=0) - 1e-3


@pytest.mark.parametrize("seed", range(2))
def test_a_service_level_with_binaries_is_proved_unasked(seed):
    case = stages.clinics(3, 10, seed)
    record = solve(case.model()).adc
    assert (record.status, record.objective) == ("optimal", approx(case.peer(60), rel=2e-4))


@pytest.mark.parametrize("seed", range(3))
def test_guessed_duals_find_the_worst_outage_and_give_no_bound(seed):
    case = stages.blackout(8, 2, seed)
    record = solve(case.model()).adc
    assert (record.status, record.bound) == ("locallyOptimal", None)
    assert record.objective == approx(case.peer(0), abs=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_cutting_a_flow_is_proved_unasked(seed):
    case = discrete.interdiction(5, 5, seed)
    record = solve(case.maximum_flow()).adc
    assert record.status == "optimal"
    assert record.objective == approx(peers.least_maximum_flow(case), abs=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_an_attack_on_rows_of_any_signs_has_a_true_bound(seed):
    """Only some of these matrices are those of networks. The others' duals exceed the costs."""
    random = np.random.default_rng(seed)
    rows = np.zeros((5, 6))
    for column in rows.T:
        column[random.permutation(5)[:2]] = random.choice([-1, 1, 1, 0.05 if seed % 2 else 1], 2)
    rows *= random.choice([1, 1e-3, 50], (5, 1))
    sides = np.abs(rows).max(axis=1) * random.uniform(0.5, 3, 5)
    profits = random.uniform(1, 5, 6)
    m = pyo.ConcreteModel()
    m.hit = pyo.Var(range(5), within=pyo.Binary)
    m.few = pyo.Constraint(expr=sum(m.hit.values()) <= 2)
    m.inner = b = adc.OptimalValue()
    b.y = pyo.Var(range(6), bounds=(0, 40))
    b.rows = pyo.Constraint(
        range(5), rule=lambda _, i: rows[i] @ list(b.y.values()) <= sides[i] * (1 - m.hit[i])
    )
    b.profit = pyo.Objective(expr=profits @ list(b.y.values()), sense=pyo.maximize)
    m.cost = pyo.Objective(expr=b.expr)
    best = min(
        -linprog(-profits, rows, sides * ~np.isin(range(5), hit), bounds=(0, 40)).fun
        for hit in itertools.combinations(range(5), 2)
    )
    record = solve(m).adc
    assert record.objective == approx(best, rel=2e-4, abs=1e-7)
    assert record.bound is None or record.bound <= best * (1 + 1e-9) + 1e-9


def test_fixed_charges_give_a_good_point_before_any_milp():
    case = stages.pipelines(10, 4, 0)
    record = solve(case.model(), iteration_limit=0).adc
    assert next(iter(gains(record))) == "fixed charges"
    assert record.objective <= 1.1 * case.peer(60)


def test_a_dive_gives_a_good_point_before_the_whole_milp(monkeypatch):
    monkeypatch.setattr(strategies.diving, "LARGE", 0)
    case = stages.pipelines(10, 4, 0)
    with without(strategies.FixedCharges):
        record = solve(case.model(), iteration_limit=1).adc
    assert next(iter(gains(record))) == "diving"
    assert record.objective <= 1.1 * case.peer(60)


def test_a_descent_from_beyond_the_constraints_finds_their_other_part():
    """Problem 15 of Hock and Schittkowski, whose optimum is 306.5."""
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(bounds=(None, 0.5), initialize=-2)
    m.y = y = pyo.Var(initialize=1)
    m.product = pyo.Constraint(expr=x * y >= 1)
    m.parabola = pyo.Constraint(expr=x + y**2 >= 0)
    m.cost = pyo.Objective(expr=100 * (y - x**2) ** 2 + (1 - x) ** 2)
    assert solved(m.clone()) == approx(306.5)
    with without(strategies.Beyond):
        assert solved(m) > 360


@pytest.mark.parametrize("seed", range(2))
def test_safe_tangents_fill_a_knapsack_with_normal_weights(seed):
    case = stages.cargo(300, seed)
    with without(strategies.OuterApproximation):
        record = solve(case.model()).adc
    assert record.objective == approx(case.peer(0), rel=5e-3)


def test_a_model_without_terms_gets_no_bound_unasked():
    m = discrete.assignment(4, 0)
    costs = []
    for places in itertools.permutations(range(4)):
        m.at.set_values({(i, k): int(places[i] == k) for i, k in m.at})
        costs.append(pyo.value(m.cost))
    record = solve(discrete.assignment(4, 0)).adc
    assert (record.status, record.bound) == ("locallyOptimal", None)
    assert record.objective == approx(min(costs))


def test_a_new_strategy_is_one_class(monkeypatch):
    """CONTRIBUTING.md shows this one."""

    class Mirror(Strategy):
        name = "mirror"

        def priority(self):
            return None if self.problem.is_convex else USUAL

        def run(self):
            while True:
                self.search.offer(self.problem.lower + self.problem.upper - self.search.best_x)
                yield

    monkeypatch.setattr("pyomo_adc.search.solve.SEARCHES", [*strategies.SEARCHES, Mirror])
    record = solve(scalar(lambda x: x * pyo.cos(x), 1, (0, 13))).adc
    assert (record.status, round(record.objective, 2)) == ("locallyOptimal", -9.48)
    assert gains(record)["mirror"] == 1 and gains(record)["polish"] >= 1


def test_the_log_names_each_improvement(capsys):
    record = solve(stages.reactors(3, 5, 0).model(), tee=True).adc
    news = [line for line in capsys.readouterr().out.splitlines() if " best " in line]
    news = [line for line in news if " bound " in line and " gap " in line]
    for name, count in gains(record).items():
        assert sum(name in line for line in news) == count
    assert float(news[-1].split(" best ")[1].split()[0]) == approx(record.objective)
    assert {entry["strategy"] for entry in record.history} <= set(gains(record))
    assert sum(each["seconds"] for each in record.strategies) <= record.seconds


@pytest.mark.parametrize("options", [{}, {"gap": 1e-4}])
def test_a_follower_may_go_round_a_cycle_that_pays(options):
    """Up to a toll of 14 it also goes back and forth once, and so pays twice."""
    m = pyo.ConcreteModel()
    m.toll = pyo.Var(bounds=(0, 20))
    m.bonus = pyo.Var(within=pyo.Binary)
    m.driver = b = adc.OptimalValue(expose=True)
    b.forth = pyo.Var(bounds=(0, None))
    b.back = pyo.Var(bounds=(0, 1))
    b.arrives = pyo.Constraint(expr=b.forth - b.back == 1)
    b.cost = pyo.Objective(expr=(1 + m.toll) * b.forth - 15 * b.back)
    m.revenue = pyo.Objective(expr=m.toll * b.forth + m.bonus, sense=pyo.maximize)
    record = solve(m, **options).adc
    assert record.bound is None or record.bound >= 29 - 1e-6
    assert record.status != "optimal" or record.objective == approx(29)


def test_integers_that_run_away_end_the_search():
    m = pyo.ConcreteModel()
    m.n = pyo.Var(range(2), within=pyo.PositiveIntegers)
    m.cost = pyo.Objective(expr=-m.n[0] * m.n[1])
    record = solve(m).adc
    assert record.status == "minStepLength" and "ran away" in record.message


@pytest.mark.parametrize("seed", [0, 5])
def test_a_closed_network_is_found_infeasible_though_most_duals_are_zero(seed):
    m = stages.pipelines(30, 10, seed).model()
    m.laid.fix(0)
    with pytest.raises(adc.ModelError, match="infeasible whatever"):
        solve(m)
