"""Results as Pyomo's users read them, and the keywords that they pass."""

import dataclasses
import pickle

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as ModernFactory

import pyomo_adc as adc
from pyomo_adc.plugins.options import checked
from tests.plugins.stocks import bilevel, empty, imports, stock
from tests.support import needs_ipopt, solve, solved

approx = pytest.approx
SUFFIXES = ("dual", "rc", "slack", "ipopt_zL_out", "ipopt_zU_out")
both_senses = pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])


def declare_lp(b, sense):
    """The answer is (1, 4, 5): on a lower bound, on an upper bound, and between its bounds."""
    b.v = pyo.Var(range(3), bounds={0: (1, 9), 1: (0, 4), 2: (0, 9)})
    b.enough = pyo.Constraint(expr=sum(b.v.values()) >= 10)
    b.loose = pyo.Constraint(expr=b.v[0] <= 3)
    b.low = pyo.Constraint(expr=b.v[1] >= 1)
    b.cost = pyo.Objective(expr=int(sense) * (5 * b.v[0] + b.v[1] + 2 * b.v[2]), sense=sense)
    return b


def entries(suffix, components):
    return [suffix[component] for component in components]


@both_senses
@pytest.mark.parametrize("place", ["outer", "inner", "later"])
def test_suffixes(sense, place):
    m = imports(empty() if place == "inner" else pyo.ConcreteModel(), *SUFFIXES)
    if place == "inner":
        m.f = adc.OptimalValue()
    b = declare_lp(m.f if place == "inner" else m, sense)
    m.old = pyo.Var()
    for name in SUFFIXES:
        m.component(name)[m.old] = 7
    results = solve(m, load_solutions=place != "later")
    if place == "later":
        m.solutions.load_from(results)
    assert entries(m.rc, b.v.values()) == approx([3 * sense, -sense, 0], abs=1e-7)
    assert entries(m.ipopt_zL_out, b.v.values()) == approx([3 * sense, 0, 0], abs=1e-7)
    assert entries(m.ipopt_zU_out, b.v.values()) == approx([0, -sense, 0], abs=1e-7)
    assert entries(m.slack, [b.enough, b.loose, b.low]) == approx([0, 2, -3], abs=1e-7)
    assert not any(m.old in m.component(name) for name in SUFFIXES)


@needs_ipopt
@both_senses
def test_signs_agree_with_other_solvers(sense):
    ours = imports(declare_lp(pyo.ConcreteModel(), sense), *SUFFIXES)
    solved(ours)
    for solver, names in (("highs", ["rc"]), ("ipopt", ["ipopt_zL_out", "ipopt_zU_out"])):
        other = imports(declare_lp(pyo.ConcreteModel(), sense), *names)
        pyo.SolverFactory(solver).solve(other)
        for name in names:
            expected = entries(other.component(name), other.v.values())
            assert entries(ours.component(name), ours.v.values()) == approx(expected, abs=1e-6)


@pytest.mark.parametrize("count", [1, 200], ids=["dense", "sparse"])
def test_the_reduced_cost_of_an_inner_variable_that_tracks_an_outer_one(count):
    m = imports(pyo.ConcreteModel(), "rc")
    m.x = pyo.Var(range(count), bounds=(5, 6), initialize=5)
    m.f = adc.OptimalValue()
    m.f.y = pyo.Var(range(count), bounds=(0, 2))
    m.f.cost = pyo.Objective(expr=sum((m.f.y[i] - m.x[i]) ** 2 for i in m.x))
    m.cost = pyo.Objective(expr=m.f.expr)
    solved(m)
    assert entries(m.rc, m.f.y.values()) == approx([-6] * count, rel=1e-5)


def test_every_constraint_of_a_bilevel_model_has_a_dual_and_a_slack():
    m = imports(bilevel(), "dual", "slack")
    solved(m)
    for constraint in m.component_data_objects(pyo.Constraint):
        assert constraint in m.dual
        assert m.slack[constraint] == approx(0, abs=1e-6)


def test_the_newer_interface_gives_reduced_costs():
    m = imports(declare_lp(pyo.ConcreteModel(), pyo.minimize), "rc")
    loader = ModernFactory("prox_adc").solve(m, load_solutions=False).solution_loader
    assert loader.get_reduced_costs([m.v[0]])[m.v[0]] == approx(3)
    loader.load_import_suffixes()
    assert m.rc[m.v[1]] == approx(-1)


def test_counts_and_bounds():
    results = solve(declare_lp(pyo.ConcreteModel(), pyo.maximize))
    problem = results.problem
    assert (problem.number_of_variables, problem.number_of_continuous_variables) == (3, 3)
    assert (problem.number_of_constraints, problem.number_of_objectives) == (3, 1)
    assert problem.lower_bound == problem.upper_bound == results.adc.bound == approx(-19)
    assert results.adc.gap == 0
    results = solve(stock(), starts=2)
    assert (results.problem.number_of_variables, results.problem.number_of_constraints) == (1, 1)
    assert [start["objective"] for start in results.adc.starts] == approx([80, 80])
    assert solve(bilevel()).problem.number_of_constraints == 1


def test_notes_are_printed():
    record = dataclasses.replace(solve(empty()).adc, notes=["Mind the ties."])
    assert str(record).endswith("note         Mind the ties.")


def test_a_record_without_the_later_fields_opens():
    record = solve(empty()).adc
    for name in ("bound", "gap", "starts", "notes", "_size"):
        delattr(record, name)
    record = pickle.loads(pickle.dumps(record))
    assert (record.bound, record.gap, record.starts, record.notes) == (None, None, [], [])


def test_a_printed_record_is_the_only_summary(capsys):
    print(solve(stock(), tee=True).adc)
    starts = [line.split()[0] for line in capsys.readouterr().out.splitlines() if line]
    assert [starts.count(word) for word in ("status", "violation", "work")] == [1, 1, 1]


def test_the_usual_keywords():
    usual = {"solnfile": None, "executable": None, "keepfiles": False, "timelimit": None}
    results = solve(stock(), solver_options={"iteration_limit": 1}, **usual)
    assert results.adc.status == "maxIterations"
    assert pyo.SolverFactory("prox_adc", executable=None, validate=False).available()
    for name, hint in (("executable", "subsolver="), ("solnfile", "store_to"), ("mu", "one of")):
        with pytest.raises(ValueError, match=hint):
            solve(stock(), **{name: "text"})


@pytest.mark.parametrize(
    ("text", "path"),
    [
        (r"C:\runs\new.log", r"C:\runs\new.log"),
        (r'"\\server\my runs\a.log"', r"\\server\my runs\a.log"),
        (r"'C:\my runs\a.log'", r"C:\my runs\a.log"),
        (r"my\ runs/a.log", "my runs/a.log"),
    ],
)
def test_backslashes_in_option_text(text, path):
    assert checked(f"logfile={text} seed=2") == {"logfile": path, "seed": 2}
