"""Terms in Pyomo's usual workflows: the command line, copies, printing, units and later loading."""

import copy
import io
import json
import pickle
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as ModernFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pyomo.core.base.units_container import UnitsError
from pyomo.util.check_units import assert_units_consistent

import pyomo_adc as adc
from benchmarks.instances import dc
from tests.cases import models
from tests.support import printed, scalar, solve, solved, values

ABSTRACT = """
import pyomo.environ as pyo
import pyomo_adc as adc

model = m = pyo.AbstractModel()
m.S = pyo.Set()
m.demand, m.chance, m.level = pyo.Param(m.S), pyo.Param(m.S), pyo.Param()
m.x = pyo.Var(bounds=(0, 100))
m.short = pyo.Expression(m.S, rule=lambda m, s: m.demand[s] - m.x)
m.risk = adc.ValueAtRisk(loss=m.short, level=m.level, probabilities=m.chance)

@m.OptimalValue(m.S)
def waste(b, s):
    b.y = pyo.Var(bounds=(0, None))
    b.row = pyo.Constraint(expr=b.y >= -b.model().short[s])
    b.cost = pyo.Objective(expr=b.y)

m.served = pyo.Constraint(rule=lambda m: m.risk.expr <= 0)
m.cost = pyo.Objective(rule=lambda m: m.x + sum(m.waste[s].expr for s in m.S))
"""
DATA = "param level := 0.7; param: S: demand chance := a 10 0.5  b 30 0.2  c 20 0.3;"


@pytest.mark.heavy
def test_command_line_with_an_abstract_model(tmp_path):
    (tmp_path / "model.py").write_text(ABSTRACT)
    (tmp_path / "data.dat").write_text(DATA)
    command = [
        Path(sys.executable).with_name("pyomo"),
        "solve",
        "model.py",
        "data.dat",
        "--solver=prox_adc",
    ]
    command += [
        "--solver-options=starts=2 tolerance=1e-5",
        "--save-results=out.json",
        "--solver-suffix=dual",
    ]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    solution = json.loads((tmp_path / "out.json").read_text())["Solution"][1]
    assert solution["Variable"]["x"]["Value"] == pytest.approx(20)
    assert solution["Objective"]["cost"]["Value"] == pytest.approx(30)
    assert solution["Constraint"]["served"]["Dual"] == pytest.approx(-3, abs=1e-4)


def test_the_newer_factory():
    solver = ModernFactory("prox_adc", starts=2)
    m = models.farmer()
    results = solver.solve(m, load_solutions=False, solver_options={"seed": 3})
    assert results.termination_condition is TerminationCondition.convergenceCriteriaSatisfied
    assert results.incumbent_objective == results.adc.objective == pytest.approx(-108390)
    assert m.x[0].value is None
    results.solution_loader.load_vars()
    assert m.x[0].value == pytest.approx(170)
    assert results.solution_loader.get_duals()[m.land] == pytest.approx(-275)
    with pytest.raises(NoOptimalSolutionError):
        solver.solve(dc.JOKI_1.model(), iteration_limit=1)
    results = solver.solve(
        dc.JOKI_1.model(), iteration_limit=1, raise_exception_on_nonoptimal_result=False
    )
    assert results.solution_status is SolutionStatus.feasible
    assert solver.solve(dc.JOKI_1.model()).solution_status is SolutionStatus.optimal


def every_term():
    m = models.farmer()
    m.deep = pyo.Block([1, 2])
    b = m.deep[2].inner = pyo.Block()
    b.risk = adc.ValueAtRisk(loss=lambda b: adc.Sampled([[1, 0, 0], [2, 0, 0]], m.x), level=0.5)
    b.gap = adc.DifferenceOfConvex(g=adc.maximum(m.x[1], 0), h=adc.norm([m.x[1], 1]))
    b.size = adc.Approachable(g=lambda b, gamma: gamma * m.x[2], h=0, limit=0)
    b.rows = pyo.Constraint(expr=b.risk.expr + b.gap.expr + b.size.expr <= 1000)
    return m


@pytest.mark.parametrize(
    "twin", [lambda m: m.clone(), copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))]
)
def test_copies_stand_alone(twin):
    m = every_term()
    other = twin(m)
    assert solved(other) == pytest.approx(-108390)
    assert values(m.x) == [None] * 3
    assert pyo.value(twin(other).cost) == pytest.approx(-108390)


def test_an_exact_model_with_sos_constraints_can_be_copied():
    m = scalar(None, 0, (0, 1))
    m.f = adc.OptimalValue(expose=True)
    m.f.y = pyo.Var()
    m.f.floor = pyo.Constraint(expr=m.f.y >= m.x)
    m.f.ceiling = pyo.Constraint(expr=m.f.y <= 2 * m.x)
    m.f.cost = pyo.Objective(expr=m.f.y)
    m.cost = pyo.Objective(expr=-m.f.y)
    exact = pyo.TransformationFactory("adc.exact").create_using(m)
    for twin in (exact.clone(), pickle.loads(pickle.dumps(exact))):
        members = list(twin.adc_exact.exclusive[0].get_items())
        assert [(v.model(), weight) for v, weight in members] == [(twin, 1), (twin, 2)]


def test_pprint_and_display():
    m = every_term()
    stream = io.StringIO()
    m.display(ostream=stream)
    solved(m)
    m.display(ostream=stream)
    assert "f[0.8].expr" in printed(m)
    assert "6000" in stream.getvalue()


def test_display_has_a_section_for_each_kind_of_term_that_is_there(tmp_path, capsys):
    m = every_term()
    m.deep[2].inner.gap.deactivate()
    m.display()
    m.display(str(tmp_path / "model.txt"))
    shown = capsys.readouterr().out
    assert shown == (tmp_path / "model.txt").read_text()
    kinds = [line.split()[0] for line in shown.splitlines() if line.endswith(" terms:")]
    assert kinds == ["ValueAtRisk", "Approachable", "OptimalValue"]


def test_units():
    m = pyo.ConcreteModel()
    units = pyo.units
    m.x = pyo.Var(units=units.m, bounds=(0, 9))

    @m.OptimalValue()
    def f(b):
        b.y = pyo.Var(units=units.m)
        b.row = pyo.Constraint(expr=b.y >= 2 * units.m - m.x)
        b.cost = pyo.Objective(expr=b.y)

    m.cost = pyo.Objective(expr=adc.maximum(m.f.expr, m.x))
    assert_units_consistent(m)
    assert solved(m) == pytest.approx(1)
    m.wrong = pyo.Constraint(expr=m.f.expr <= 1 * units.s)
    with pytest.raises(UnitsError):
        assert_units_consistent(m)


@pytest.mark.parametrize("kind", ["Var", "Param"])
def test_an_existing_model_becomes_an_inner_problem(kind):
    originals = []

    def scenario(block, k):
        s = pyo.ConcreteModel()
        s.acres = (
            pyo.Var(range(3), bounds=(0, 400))
            if kind == "Var"
            else pyo.Param(range(3), initialize=0, mutable=True)
        )
        models.farm_recourse(s, s.acres, k)
        originals.append((s, printed(s)))
        return s

    m = models.farmer(rule=scenario, link=lambda m, k: {"acres": m.x})
    assert solved(m) == pytest.approx(-108390)
    assert pyo.value(m.f[1].cost) == pytest.approx(pyo.value(m.f[1].expr))
    assert all(printed(s) == before for s, before in originals)


def test_a_linked_param_in_a_bound():
    s = pyo.ConcreteModel()
    m = scalar(None, 0, (0, 9))
    s.size = pyo.Param(initialize=1, mutable=True)
    s.y = pyo.Var(bounds=(0, 2 * s.size))
    s.gain = pyo.Objective(expr=s.y, sense=pyo.maximize)
    m.f = adc.OptimalValue(rule=lambda b: s, link={"size": m.x})
    m.cost = pyo.Objective(expr=m.x**2 - m.f.expr)
    assert solved(m) == pytest.approx(-1)


def test_loading_later_with_duals():
    m = models.farmer()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = solve(m, load_solutions=False)
    assert (m.x[0].value, m.f[1].buy[0].value, len(m.dual)) == (None, None, 0)
    m.solutions.load_from(results)
    assert values(m.x) == pytest.approx([170, 80, 250])
    assert m.dual[m.land] == pytest.approx(-275)
    assert m.dual[m.f[1].wheat] == pytest.approx(170)
    assert m.dual[m.f[0.8].beets] == pytest.approx(-36)


def test_dual_of_a_nonconvex_row():
    m = scalar(lambda x: x, 3, (0, 9), row=lambda x: x**2 >= 4)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solved(m)
    assert m.dual[m.row] == pytest.approx(1 / 4, abs=1e-4)


def test_a_second_solve_starts_from_the_first():
    m = dc.JOKI_1.model()
    first = solve(m).adc
    second = solve(m).adc
    assert second.history[0]["objective"] == pytest.approx(2, abs=1e-5)
    assert second.subproblems < first.subproblems


def test_a_term_that_the_model_does_not_use_is_solved_too():
    m = scalar(lambda x: x, 0, (2, 3))

    @m.OptimalValue()
    def f(b):
        b.y = pyo.Var()
        b.cost = pyo.Objective(expr=(b.y - 3 * m.x) ** 2)

    solved(m)
    assert m.f.y.value == pytest.approx(6)


def test_the_record_and_the_log(tmp_path, capsys):
    m = scalar(lambda x: x, 1, (0, 2))
    m.add_component("row\x1b[2J\n{0}", pyo.Constraint(expr=m.x**2 >= 25))
    results = solve(m, tee=True, logfile=tmp_path / "log")
    log = capsys.readouterr().out
    record = pickle.loads(pickle.dumps(results.adc))
    assert log == (tmp_path / "log").read_text()
    assert "1 nonconvex" in log
    assert "\x1b" not in log
    assert "{0}" in log.splitlines()[-1]
    assert (
        len({len(line) for line in log.splitlines() if " trial " in line or " step " in line}) == 1
    )
    assert len(pd.DataFrame(record.history)) == record.subproblems
    assert str(record).startswith("status       noSolution")
    results.write(ostream=io.StringIO())
