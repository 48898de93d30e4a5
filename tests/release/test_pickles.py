"""What the release pickled opens whole, and solves, on today's package."""

import io
import os
import pickle
import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition

import pyomo_adc as adc
from tests.release.models import ABSTRACT_DATA, MODELS
from tests.support import solve, solved

# The default `tolerance`, which is all that a solve promises.
ACCURACY = 1e-4


def near(expected):
    return pytest.approx(expected, rel=ACCURACY, abs=ACCURACY)


def point(m, names):
    return {name: m.find_component(name).value for name in names}


@pytest.fixture(scope="session")
def load(release, checkout, tmp_path_factory):
    """A function that opens a fresh copy of one of the release's pickles."""
    folder = tmp_path_factory.mktemp("pickles")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(release), str(checkout)])}
    command = [sys.executable, "-m", "tests.release.write_pickles", str(release), str(folder)]
    subprocess.run(command, cwd=release, env=environment, check=True)
    return lambda name: pickle.loads((folder / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", MODELS)
def test_a_new_model_solves(name, load):
    case = MODELS[name]
    m = load(f"new {name}")
    assert solved(m) == near(case.objective)
    assert point(m, case.point) == near(case.point)


@pytest.mark.parametrize("name", MODELS)
def test_a_solved_model_keeps_its_answer_and_can_be_copied(name, load):
    case = MODELS[name]
    m = load(f"solved {name}")
    assert point(m, case.point) == near(case.point)
    assert pyo.value(m.cost) == near(case.objective)
    m.pprint(ostream=io.StringIO())
    twin = pickle.loads(pickle.dumps(m.clone()))
    assert solved(twin) == near(case.objective)


def test_mutable_params_still_reach_their_terms(load):
    m = load("solved listed_losses")
    m.level = 0.5
    assert solved(m) == near(100)
    m = load("solved sampled_params")
    m.demand[7] = 85
    assert solved(m) == near(170)


def test_scenarios_keep_their_labels(load):
    assert load("solved sampled_frame").risk.beyond() == ["day 9", "day 8"]
    assert load("solved keyed_losses").risk.beyond() == ["high"]
    assert load("solved listed_losses").risk.beyond() == [9, 8]


def test_stacked_problems_keep_their_scenarios(load):
    values, solutions = load("solved stacked").sales.by_scenario()
    assert values == near([50, 100, 100])
    assert np.ravel(solutions) == near([10, 20, 20])


def test_an_abstract_model_still_makes_instances(load):
    assert solved(load("abstract").create_instance(ABSTRACT_DATA)) == near(120)


def test_duals_are_kept_and_renewed(load):
    m = load("duals")
    assert m.dual[m.served] == near(-2)
    m.cost.set_value(3 * m.x)
    assert solved(m) == near(240)
    assert m.dual[m.served] == near(-3)


def test_legacy_results(load):
    results = load("legacy")
    assert pyo.check_optimal_termination(results)
    assert results.problem.upper_bound == near(160)
    assert results.adc.objective == near(160)
    assert results.adc.status == "locallyOptimal"
    assert "locallyOptimal" in str(results.adc)
    assert "locallyOptimal" in str(results)


def test_results_of_a_failure(load):
    results = load("legacy failure")
    assert not pyo.check_optimal_termination(results)
    assert not results.adc.feasible
    assert results.adc.objective is None
    assert results.adc.message in str(results.adc)


def test_a_record_is_whole(load):
    record, fields = load("record")
    del fields["certificate"]
    assert {name: getattr(record, name) for name in fields} == fields
    assert len(record.history) == record.subproblems > 0
    certificate, fields = load("certificate")
    assert {name: getattr(certificate, name) for name in ("eta", "beta", "k")} == fields


def test_an_old_record_has_every_attribute_of_a_new_one(load):
    new = solve(MODELS["listed_losses"].build()).adc
    old = load("legacy").adc
    assert type(old) is type(new)
    assert [name for name in vars(new) if not hasattr(old, name)] == []


def test_legacy_results_load_later(load):
    m, results = load("legacy unloaded")
    assert m.x.value == 100
    m.solutions.load_from(results)
    assert m.x.value == near(80)
    assert m.dual[m.served] == near(-2)


@pytest.mark.parametrize(("name", "before"), [("modern", 80), ("modern unloaded", 100)])
def test_modern_results(name, before, load):
    m, results = load(name)
    assert m.x.value == near(before)
    assert results.termination_condition is TerminationCondition.convergenceCriteriaSatisfied
    assert results.solution_status is SolutionStatus.optimal
    assert results.incumbent_objective == results.adc.objective == near(160)
    assert results.solution_loader.get_vars()[m.x] == near(80)
    assert results.solution_loader.get_duals()[m.served] == near(-2)
    results.solution_loader.load_solution()
    assert m.x.value == near(80)
    assert m.dual[m.served] == near(-2)


@pytest.mark.parametrize(("name", "stock"), [("majorized", 80), ("majorized linked", 20)])
def test_a_majorized_model_solves_and_updates(name, stock, load):
    m = load(name)
    highs = pyo.SolverFactory("highs")
    assert pyo.check_optimal_termination(highs.solve(m))
    assert m.x.value >= stock - ACCURACY
    pyo.TransformationFactory("adc.majorize").update(m, gamma=0)
    assert pyo.check_optimal_termination(highs.solve(m))
    assert m.x.value == near(stock)


def test_a_schedule(load):
    schedule = load("schedule")
    assert schedule == adc.PowerSchedule(rho=2, offset=3)
    assert schedule.gamma(1) == 1 / 16
    m = MODELS["difference"].build()
    assert solved(m, method="plain", schedule=schedule) == pytest.approx(-1, abs=0.01)


@pytest.mark.parametrize("name", ["legacy solver", "modern solver"])
def test_a_solver_keeps_its_options(name, load):
    record = load(name).solve(MODELS["listed_losses"].build()).adc
    assert record.objective == near(160)
    assert len({step["start"] for step in record.history}) >= 2
