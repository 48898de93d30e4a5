"""Levels under Pyomo's tools, the package's transformations, and the limits of a run."""

import pickle
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

import pyomo_adc as adc
from pyomo_adc import plot
from pyomo_adc.errors import TimeLimit
from pyomo_adc.levels import oracle
from pyomo_adc.levels.play import PATIENCE, Patience
from tests.levels import models
from tests.support import needs, printed, solve, solved, values


@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_is_solved_on_its_own(copy):
    m = models.zeng_zhao()
    for component in [*m.component_objects(), *m.nature.shipping.component_objects()]:
        if isinstance(component, pyo.Constraint):
            component._rule = None  # Pyomo cannot pickle a lambda
    before = printed(m)
    other = copy(m)
    assert solved(other) == pytest.approx(33680)
    assert printed(m) == before


def test_a_result_is_pickled():
    record = pickle.loads(pickle.dumps(solve(models.moore_bard()))).adc
    assert (record.objective, record.bound) == pytest.approx((-22, -22))
    assert {each["name"] for each in record.strategies} <= {"cuts", "enumeration"}


def test_values_follow_the_variables_of_every_level():
    m = models.zeng_zhao()
    m.size.set_values({0: 300, 1: 300, 2: 300})
    m.nature.g.set_values({0: 0.5, 1: 0, 2: 1})
    inner = models.shipping_cost([300] * 3, [0.5, 0, 1])
    assert pyo.value(m.nature.shipping.expr) == pytest.approx(inner)
    assert pyo.value(m.nature.expr) > inner
    assert values(m.nature.g) == [0.5, 0, 1]
    m.size[0].value = 171
    assert pyo.value(m.nature.expr) == float("inf")


def test_a_linked_model_may_have_integers_and_terms():
    def scenario(need):
        s = pyo.ConcreteModel()
        s.own = pyo.Param(initialize=0, mutable=True)
        s.extra = pyo.Var(bounds=(0, 2), within=pyo.Integers)
        s.reply = adc.OptimalValue()
        s.reply.hired = pyo.Var(within=pyo.NonNegativeIntegers)
        s.reply.row = pyo.Constraint(expr=s.own + 5 * s.reply.hired >= need + s.extra)
        s.reply.cost = pyo.Objective(expr=7 * s.reply.hired)
        s.worst = pyo.Objective(expr=s.reply.expr, sense=pyo.maximize)
        return s

    m = pyo.ConcreteModel()
    m.own = pyo.Var(bounds=(0, 25), within=pyo.Integers)
    m.f = adc.OptimalValue(models.NEEDS, rule=lambda b, n: scenario(n), link={"own": m.own})
    m.cost = pyo.Objective(expr=3 * m.own + sum(f.expr for f in m.f.values()))
    costs = [3 * x + sum(models.truck_cost(x, n + 2) for n in models.NEEDS) for x in range(26)]
    assert solved(m) == min(costs)


def test_changes_are_seen_by_the_next_solve():
    m = models.moore_bard()
    assert solved(m) == -22
    m.f.y.domain = pyo.Reals
    assert solved(m) == pytest.approx(-18)
    m.f.y.domain = pyo.Integers
    m.x.fix(7)
    assert solved(m) == -17
    m.x.unfix()
    m.f.set_data(expose=False)
    m.cost.set_value(-m.f.expr)
    assert solved(m) == -2


def test_a_scaled_model_has_the_same_optimum():
    m = models.zeng_zhao()
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.size] = 0.01
    scaling = pyo.TransformationFactory("core.scale_model")
    scaled = scaling.create_using(m)
    assert solve(scaled).adc.objective == pytest.approx(33680)
    scaling.propagate_solution(scaled, m)
    assert sum(values(m.size)) == pytest.approx(772)


@pytest.mark.parametrize("name", ["gdp.bigm", "gdp.hull"])
def test_a_disjunction_on_an_inner_problem(name):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 6), within=pyo.Integers)
    m.f = f = adc.OptimalValue()
    f.y = pyo.Var(bounds=(0, 10))
    f.row = pyo.Constraint(expr=f.y >= m.x)
    f.either = Disjunction(expr=[[f.y <= 2], [f.y >= 7]])
    f.cost = pyo.Objective(expr=f.y)
    m.cost = pyo.Objective(expr=m.x - f.expr)
    pyo.TransformationFactory(name).apply_to(f)
    assert solved(m) == pytest.approx(-4)


def test_relaxing_the_integers_reaches_the_inner_ones():
    m = models.mean_trucks()
    pyo.TransformationFactory("core.relax_integer_vars").apply_to(m)
    costs = [0.6 * x + sum(1.4 * max(n - x, 0) for n in models.NEEDS) / 5 for x in range(26)]
    assert solved(m) == pytest.approx(min(costs))


@pytest.mark.parametrize("name", ["adc.exact", "adc.majorize"])
@pytest.mark.parametrize(
    ("model", "best"),
    [(models.mean_trucks, models.MEAN_TRUCKS), (lambda: models.tree(2, pyo.Integers), 6)],
)
def test_a_transformation_writes_levels_that_push_the_same_way(name, model, best):
    m = model()
    m.component("own" if m.component("own") is not None else "bought").value = 3
    options = {"proximal_weight": 0} if name == "adc.majorize" else {}
    written = pyo.TransformationFactory(name).create_using(m, **options)
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(written))
    (objective,) = written.component_data_objects(pyo.Objective, active=True)
    assert pyo.value(objective) == pytest.approx(best)


@pytest.mark.parametrize("name", ["adc.exact", "adc.majorize"])
@pytest.mark.parametrize("model", [models.moore_bard, lambda: models.knapsack(0, 5)])
def test_a_transformation_refuses_the_others_by_name(name, model):
    m = model()
    for variable in m.component_data_objects(pyo.Var):
        variable.value = 1
    before = printed(m)
    with pytest.raises(adc.ModelError, match=r"cannot write 'f'.*prox_adc"):
        pyo.TransformationFactory(name).apply_to(m)
    assert printed(m) == before
    solved(m)


def test_an_integer_follower_has_no_duals():
    m = models.moore_bard()
    with pytest.raises(adc.ModelError, match=r"adc\.dual.*'f"):
        m.cost.set_value(adc.dual(m.f.rows[1]))
        solve(m)


def test_the_duals_of_a_tree_of_linear_programs():
    m = models.tree(2)
    m.bought.fix(0)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solved(m)
    assert m.dual[m.next[3].met] + sum(m.dual[c.met] for c in m.next[3].next.values()) > 0


def test_a_limit_on_iterations_leaves_a_true_value_and_a_valid_bound():
    m = models.knapsack(0, 13)
    record = solve(m, iteration_limit=2).adc
    assert (record.status, len(record.history)) == ("maxIterations", 2)
    assert record.objective == models.packed_profit(0, 13, values(m.removed))
    assert record.bound <= models.knapsack_optimum(0, 13)


def test_ctrl_c_returns_the_best_point(monkeypatch):
    answer = oracle.Oracles.answer
    calls = []

    def interrupted(self, level, inputs):
        calls.append(inputs)
        if len(calls) == 6:
            raise KeyboardInterrupt
        return answer(self, level, inputs)

    monkeypatch.setattr(oracle.Oracles, "answer", interrupted)
    m = models.knapsack(0, 30)
    record = solve(m).adc
    assert record.status == "userInterrupt"
    assert record.objective == models.packed_profit(0, 30, values(m.removed))


def test_a_run_with_no_time_reports_nothing_false():
    m = models.knapsack(0, 30)
    record = solve(m, time_limit=1e-9).adc
    assert (record.status, record.objective) == ("maxTimeLimit", None)


@pytest.mark.parametrize(
    ("attacks", "status"),
    [([0], "maxTimeLimit"), ([0, 1], "maxTimeLimit"), ([1, 0], "locallyOptimal")],
)
def test_a_choice_at_the_time_limit_succeeds_only_if_a_later_step_tested_it(
    monkeypatch, attacks, status
):
    m = pyo.ConcreteModel()
    m.attack = pyo.Var(within=pyo.Binary)
    m.user = user = adc.OptimalValue()
    user.units = pyo.Var(within=pyo.Integers, bounds=(0, 3))
    user.room = pyo.Constraint(expr=2 * user.units <= 5 - 2 * m.attack)
    user.gain = pyo.Objective(expr=user.units, sense=pyo.maximize)
    m.cost = pyo.Objective(expr=m.user.expr)

    def play(game):
        for attack in attacks:
            game.visit(np.full(game.base.width, float(attack)), is_whole=False)
        raise TimeLimit

    monkeypatch.setattr("pyomo_adc.levels.solve.play", play)
    record = solve(m).adc
    assert (record.status, record.objective) == (status, 2 - max(attacks))


def test_the_log_names_the_strategy(capsys):
    solve(models.mean_trucks(), tee=True)
    assert "extensive form" in capsys.readouterr().out


@needs("matplotlib")
def test_the_history_is_drawn():
    assert plot.convergence(solve(models.knapsack(0, 10))).has_data()


@pytest.mark.parametrize("seed", [0, 4])  # their starts are at the two choices
def test_a_start_that_runs_out_of_time_leaves_its_choice_to_the_search(monkeypatch, seed):
    m = pyo.ConcreteModel()
    m.attack = pyo.Var(within=pyo.Binary)
    m.effort = pyo.Var(bounds=(0, 5))
    m.paid = pyo.Constraint(expr=m.effort >= 0.5 * m.attack)
    m.user = user = adc.OptimalValue()
    user.units = pyo.Var(within=pyo.Integers, bounds=(0, 3))
    user.room = pyo.Constraint(expr=2 * user.units <= 5 - 2 * m.attack)
    user.gain = pyo.Objective(expr=user.units, sense=pyo.maximize)
    m.cost = pyo.Objective(expr=m.user.expr + m.effort)

    def late(*arguments):
        monkeypatch.undo()
        raise TimeLimit

    monkeypatch.setattr("pyomo_adc.levels.game.Game._completed", late)
    assert solved(m, starts=2, seed=seed) == pytest.approx(1 + 0.5)


def test_a_bound_that_nears_the_estimate_is_progress_however_poor_the_best_point():
    budget = SimpleNamespace(spent=0.0)
    game = SimpleNamespace(budget=budget, objective=1e6, bound=-100.0, effort=1.0)
    patience = Patience(game)
    for _ in range(9):
        assert patience.lasts(estimate=0.0)
        budget.spent += PATIENCE
        game.bound += 10
    assert patience.lasts(estimate=0.0)
    budget.spent += 10 * PATIENCE
    assert not patience.lasts(estimate=0.0)
