"""What we assume of Pyomo's interfaces. Those to commercial solvers are tested up to the call."""

import math
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib import appsi
from pyomo.contrib.solver.common.factory import SolverFactory as ModernFactory
from pyomo.opt import SolverResults

import pyomo_adc as adc
from pyomo_adc.convex.affine import Affine
from pyomo_adc.convex.program import LINEAR_KINDS, Program
from pyomo_adc.convex.solution import Status
from pyomo_adc.subsolvers.pyomo_backend import backend_for
from pyomo_adc.subsolvers.solver_table import CONIC, EVERYTHING, QUADRATIC, traits_of
from tests.cases import models
from tests.support import (
    needs_cbc,
    needs_cyipopt,
    needs_glpk,
    needs_ipopt,
    needs_scip,
    solve,
    solved,
)

HIGHS = {
    "wrapped": lambda: pyo.SolverFactory("highs"),
    "modern": lambda: ModernFactory("highs"),
    "wrapped appsi": lambda: pyo.SolverFactory("appsi_highs"),
    "appsi": appsi.solvers.Highs,
}


def two_rows(floor=1.0, ceiling=4.0, slope=1.0):
    """min slope * x over x, y >= 0 with floor <= x - y, and 2 y + x <= ceiling if that is given."""
    program = Program()
    z = program.add_columns("z", 2, 0.0)
    program.add_cost(Affine.of(z[:1], slope))
    program.nonpositive("floor", Affine.of(z, [-1, 1]).total() + floor)
    if ceiling is not None:
        program.nonpositive("ceiling", Affine.of(z, [1, 2]).total() - ceiling)
    return program


def own_options(solver):
    return (
        solver.highs_options if hasattr(solver, "highs_options") else solver.config.solver_options
    )


def recording(name, **options):
    """A solver of this name's class that notes its keywords, and solves nothing."""

    class Recording(pyo.SolverFactory.get_class(name)):
        def available(self, exception_flag=True):
            return True

        def solve(self, model, **keywords):
            self.keywords = keywords
            return SolverResults()

    solver = Recording()
    solver.options.update(options)
    return solver


@pytest.mark.parametrize(
    ("name", "kinds", "quadratic_cost"),
    [
        ("gurobi_direct_v2", LINEAR_KINDS, False),
        ("gurobi_persistent_v2", CONIC, True),
        ("gurobi_direct", CONIC, True),
        ("appsi_gurobi", CONIC, True),
        ("cplex_persistent", CONIC, True),
        ("xpress_direct", CONIC, True),
        ("mosek_direct", QUADRATIC, True),
        ("appsi_cbc", LINEAR_KINDS, False),
        ("appsi_highs", LINEAR_KINDS, False),
        ("highs", LINEAR_KINDS, True),
        ("appsi_ipopt", EVERYTHING, True),
        ("asl:clp", LINEAR_KINDS, False),
        ("asl:solvers/highs_folder/bonmin", EVERYTHING, True),
    ],
)
def test_what_each_interface_takes(name, kinds, quadratic_cost):
    traits = traits_of(pyo.SolverFactory(name))
    assert (traits.kinds, traits.quadratic_cost) == (kinds, quadratic_cost)


@pytest.mark.parametrize(
    "name", ["appsi_cbc", "appsi_cplex", "gurobi_direct_v2", "gurobi_direct_minlp"]
)
def test_interfaces_that_pass_on_no_sos_sets(name):
    traits = traits_of(pyo.SolverFactory(name))
    assert (traits.integers, traits.special_sets) == (True, False)


@needs_cbc
def test_an_lp_file_declares_the_sos_members_that_are_in_no_row():
    record = solve(models.bilevel("sib_1997_02", True), subsolver="cbc", gap=1e-4, effort=0).adc
    assert (record.status, record.objective) == ("optimal", pytest.approx(-12))


@pytest.mark.skipif(sys.platform == "win32", reason="the stand-in is a shell script")
def test_clp_without_its_ampl_interface_is_refused(tmp_path):
    program = tmp_path / "clp"
    program.write_text("#!/bin/sh\necho 'No match for AMPL'\n")
    program.chmod(0o700)
    with pytest.raises(adc.ModelError, match=r"AMPL interface.*'cbc'"):
        solve(models.farmer(), subsolver=str(program))


def test_gurobi_is_asked_for_the_duals_of_quadratic_rows():
    solver = recording("gurobi_persistent_v2")
    backend_for(solver, {}).solve(two_rows(), math.inf)
    assert solver.keywords["options"]["QCPDual"] == 1


@pytest.mark.parametrize(
    ("name", "option"),
    [
        ("gurobi_direct", "TimeLimit"),
        ("cplex_direct", "timelimit"),
        ("xpress_direct", "timelimit"),
        ("mosek_direct", "dparam.optimizer_max_time"),
    ],
)
def test_the_time_limit_reaches_the_legacy_direct_interfaces(name, option):
    solver = recording(name)
    backend_for(solver, {}).solve(two_rows(), 1000.0)
    assert 0 < solver.keywords["options"][option] <= 1000
    assert option not in solver.options


def test_the_users_spelling_and_shorter_limit_are_kept():
    solver = recording("gurobi_direct", timelimit=5, feasibilitytol=1e-7)
    backend_for(solver, {}).solve(two_rows(), 1000.0)
    options = solver.keywords["options"]
    assert (options["timelimit"], options["feasibilitytol"]) == (5, 1e-7)
    assert not {"TimeLimit", "FeasibilityTol"} & set(options)


def test_a_legacy_persistent_solver_keeps_the_users_model():
    solver = recording("gurobi_persistent", Threads=1)
    models_set = []
    type(solver).set_instance = lambda self, model: models_set.append(self)
    solver.has_instance = lambda: True
    backend_for(solver, {}).solve(two_rows(), math.inf)
    (twin,) = models_set
    assert twin is not solver
    assert twin.keywords["options"]["Threads"] == 1


@pytest.mark.parametrize("kind", HIGHS)
def test_options_rank_from_the_object_up_to_subsolver_options(kind):
    solver = HIGHS[kind]()
    own = {"simplex_iteration_limit": 0, "presolve": "off"}
    for name, value in own.items():
        own_options(solver)[name] = value
    before = solver.config.value()
    assert backend_for(solver, {}).solve(two_rows(), 1000.0).status is Status.FAILED
    lifted = backend_for(solver, {"simplex_iteration_limit": 100})
    assert lifted.solve(two_rows(), 1000.0).status is Status.OPTIMAL
    assert dict(own_options(solver)) == own
    assert solver.config.value() == before


@pytest.mark.parametrize("kind", HIGHS)
def test_a_solver_object_still_loads_the_users_own_solution(kind):
    solver = HIGHS[kind]()
    solved(models.farmer(), subsolver=solver, time_limit=1000)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(2, 3))
    m.cost = pyo.Objective(expr=m.x)
    solver.solve(m)
    assert m.x.value == 2


def test_a_subclass_of_a_wrapped_solver_is_called_through_its_own_solve():
    class Counting(pyo.SolverFactory.get_class("highs")):
        calls = 0

        def solve(self, model, **keywords):
            self.calls += 1
            return super().solve(model, **keywords)

    solver = Counting()
    before = solver.config.value()
    program = two_rows()
    solution = backend_for(solver, {}).solve(program, 1000.0)
    assert solution.multiplier(program.blocks[0]) == pytest.approx([1])
    assert (solver.calls, solver.config.value()) == (1, before)


@needs_cyipopt
def test_options_on_pyomos_cyipopt_object_are_used():
    solver = pyo.SolverFactory("cyipopt", options={"max_iter": 1})
    assert backend_for(solver, {}).solve(two_rows(), math.inf).status is Status.FAILED


@pytest.mark.parametrize(
    ("name", "options"),
    [
        pytest.param("glpk", {}, marks=needs_glpk),
        pytest.param("glpk", {"nopresol": ""}, marks=needs_glpk),
        pytest.param("cbc", {}, marks=needs_cbc),
        ("highs", {}),
    ],
)
def test_infeasible_and_unbounded_are_told_apart(name, options):
    backend = backend_for(name, options)
    assert backend.solve(two_rows(floor=5.0), math.inf).status is Status.INFEASIBLE
    assert backend.solve(two_rows(ceiling=None, slope=-1.0), math.inf).status is Status.UNBOUNDED


@pytest.mark.parametrize("name", ["highs", "appsi_highs"])
def test_a_program_with_no_rows_and_a_constant_cost(name):
    program = Program()
    program.add_columns("z", 1, 2.0, 2.0, integer=True)
    program.add_cost(Affine.constants(np.array([5.0])))
    solution = backend_for(name, {}).solve(program, math.inf)
    assert (solution.status, solution.bound) == (Status.OPTIMAL, 5)
    assert solution.point == pytest.approx([2])


@needs_ipopt
def test_ipopt_v2_gives_the_dual_of_a_row_that_presolve_would_remove():
    program = two_rows()
    tie = program.zero("tie", Affine.of(np.array([1]), 1.0, -0.5))
    solution = backend_for("ipopt_v2", {}).solve(program, math.inf)
    assert solution.multiplier(tie) == pytest.approx([-1], abs=1e-6)


@needs_scip
def test_an_sos_set_holds_beside_a_negligible_square():
    """Maximise 2 x + z, where x or the binary z must be zero."""
    program = Program()
    columns = program.add_columns("z", 2, 0.0, 1.0, integer=[False, True])
    program.exclusions = columns[None]
    program.add_cost(Affine.of(columns, [-2, -1]))
    program.add_squared_cost(Affine.of(columns[:1], 1e-6))
    solution = backend_for("scip_direct", {}).solve(program, math.inf)
    assert solution.point == pytest.approx([1, 0], abs=1e-6)
