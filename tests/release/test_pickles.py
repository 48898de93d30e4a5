"""What each release pickled opens whole, and solves, on today's package."""

import functools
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
from pyomo_adc.reading import first_use
from pyomo_adc.reading.nodes import ADCTerm_SolveWith_prox_adc
from tests.plugins.interop.fresh_process import in_fresh_process
from tests.release import later_models
from tests.release.models import ABSTRACT_DATA, MODELS, purchase
from tests.release.releases import FIRST, RELEASES
from tests.support import solve, solved

# The default `tolerance`, which is all that a solve promises.
ACCURACY = 1e-4
each_model = pytest.mark.parametrize(
    ("release", "name"), [(each, name) for name, case in MODELS.items() for each in case.releases]
)
from_the_second = pytest.mark.parametrize("release", RELEASES[1:])


def near(expected):
    return pytest.approx(expected, rel=ACCURACY, abs=ACCURACY)


def point(m, names):
    return {name: m.find_component(name).value for name in names}


@pytest.fixture(params=RELEASES)
def release(request):
    return request.param


@pytest.fixture(scope="session")
def pickles(unpacked, checkout, tmp_path_factory):
    """A function from a commit to the folder of the pickles that its own code has written."""

    @functools.cache
    def write(commit):
        source, folder = unpacked(commit), tmp_path_factory.mktemp("pickles")
        environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(source), str(checkout)])}
        command = [sys.executable, "-m", "tests.release.write_pickles", commit, source, folder]
        subprocess.run(command, cwd=source, env=environment, check=True)
        return folder

    return write


@pytest.fixture
def load(release, pickles):
    """A function that opens a fresh copy of one of the release's pickles."""
    return lambda name: pickle.loads((pickles(release.commit) / f"{name}.pickle").read_bytes())


@each_model
def test_a_new_model_solves(name, load):
    case = MODELS[name]
    m = load(f"new {name}")
    assert solved(m) == near(case.objective)
    assert point(m, case.point) == near(case.point)


@each_model
def test_a_solved_model_keeps_its_answer_and_can_be_copied(name, load):
    case = MODELS[name]
    m = load(f"solved {name}")
    assert point(m, case.point) == near(case.point)
    assert pyo.value(m.cost) == near(case.objective)
    m.pprint(ostream=io.StringIO())
    twin = pickle.loads(pickle.dumps(m.clone()))
    assert solved(twin) == near(case.objective)


@pytest.mark.heavy
def test_a_pickle_may_hold_the_first_term_of_a_process(pickles):
    """This one cannot be opened at all until Pyomo's `ModelSolutions` is wrapped."""
    pickled = (pickles(FIRST.commit) / "collected.pickle").read_bytes()
    assert in_fresh_process("wrapped_after_opening", pickled) > 0


@pytest.mark.parametrize("name", ["new functions", "new exposed", "abstract"])
def test_opening_a_pickle_counts_as_a_first_use(name, load, monkeypatch):
    uses = []
    announce = first_use.announce
    monkeypatch.setattr(first_use, "announce", lambda: uses.append(announce()))
    load(name)
    assert uses


@pytest.mark.parametrize("order", [1, -1])
def test_a_node_opens_in_the_order_of_either_version_of_pyomo(order):
    m = MODELS["listed_losses"].build()
    node = ADCTerm_SolveWith_prox_adc.__new__(ADCTerm_SolveWith_prox_adc)
    node.__setstate__([m.risk, ()][::order])
    assert any(leaf is m.x for leaf in node.args)


@pytest.mark.parametrize("release", [FIRST])
def test_a_link_that_was_not_saved_is_changed_with_its_rule(load):
    m = load("solved linked")
    with pytest.raises(adc.ModelError, match="`rule` and `link` together"):
        m.f.set_data(link={"owned": 2 * m.x})
    m.f.set_data(rule=purchase, link={"owned": 2 * m.x})
    assert solved(m) == near(30)


def test_nothing_is_vouched_for(release, load):
    models = [load(f"new {name}") for name, case in MODELS.items() if release in case.releases]
    terms = [term for m in models for term in m.component_data_objects(adc.OptimalValue)]
    assert {term.assume_convex for term in terms} == {False}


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


@from_the_second
def test_terms_can_still_be_changed(load):
    m = load("solved changed_data")
    m.risk.level = 0.8
    assert solved(m) == near(160)
    m = load("solved arithmetic_on_a_distribution")
    m.factor = 1
    assert solved(m) == near(140)
    m = load("solved linked")
    m.f.set_data(link={"owned": 2 * m.x})  # a unit now costs 1, which even the last demand repays
    assert solved(m) == near(30)


@from_the_second
def test_a_follower_keeps_its_dual_and_its_marker(load):
    m = load("solved follower_duals")
    assert adc.dual(m.market.balance).value == near(25)
    (marker,) = m.component_data_objects(pyo.Constraint, active=True)
    m.market.deactivate()
    assert not marker.active


@from_the_second
def test_an_exact_model_solves_and_is_reversed(load):
    m, token = load("exact")
    assert pyo.check_optimal_termination(pyo.SolverFactory("highs").solve(m))
    assert m.x.value == near(80)
    pyo.TransformationFactory("adc.exact").apply_to(m, reverse=token)
    m.level = 0.5
    assert solved(m) == near(100)


@from_the_second
def test_records_keep_their_notes_starts_and_bounds(load):
    noted = load("noted").adc
    assert "At the worst tie found" in noted.notes[0]
    assert noted.notes[0] in str(noted)
    assert len(noted.starts) == 2
    proved = load("proved")
    assert proved.adc.status == "optimal"
    assert proved.adc.bound == proved.problem.lower_bound == near(7)
    assert proved.adc.gap == near(0)


def assert_stock_at_its_bound(m):
    """With 25 in stock, a further unit costs 2 and saves a third of 4 in the last scenario."""
    assert point(m, ["x", "f[30].bought"]) == near({"x": 25, "f[30].bought": 5})
    assert m.rc[m.x] == near(2 - 4 / 3)
    assert abs(m.dual[m.f[30].served]) == near(4)


@from_the_second
def test_every_suffix_loads_later_from_either_interface(load):
    m, results = load("legacy suffixes")
    m.solutions.load_from(results)
    assert_stock_at_its_bound(m)
    m, results = load("modern suffixes")
    assert results.solution_loader.get_reduced_costs()[m.x] == near(2 - 4 / 3)
    results.solution_loader.load_solution()
    assert_stock_at_its_bound(m)
    assert abs(m.slack[m.f[10].served]) == near(15)


@from_the_second
def test_a_model_that_was_solved_often_solves_again(load):
    m = load("solved often")
    assert_stock_at_its_bound(m)
    m.x.setlb(0)
    assert solved(m) == near(MODELS["linked"].objective)


@from_the_second
def test_stored_results_load_into_a_model_of_today(load):
    m = MODELS["linked"].build()
    m.solutions.load_from(load("stored"))
    assert point(m, ["x", "f[30].bought"]) == near({"x": 25, "f[30].bought": 5})


@from_the_second
def test_modern_results_of_a_failure(load):
    results = load("modern failure")
    assert results.solution_status is SolutionStatus.noSolution
    assert results.incumbent_objective is results.adc.objective is None


@from_the_second
def test_a_solver_keeps_its_gap(load):
    record = load("searching solver").solve(later_models.chance_constraint()).adc
    assert (record.status, record.bound) == ("optimal", near(160))
