"""Each installed Pyomo solver as the subsolver, against the embedded solvers' answers."""

import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib import appsi
from pyomo.contrib.appsi.cmodel import cmodel_available
from pyomo.contrib.solver.common.factory import SolverFactory as ModernFactory

import pyomo_adc as adc
from benchmarks.instances import dc, inverse
from benchmarks.instances.portfolio import portfolio
from tests.cases import models
from tests.support import (
    needs,
    needs_cbc,
    needs_cyipopt,
    needs_glpk,
    needs_ipopt,
    scalar,
    solve,
    solved,
)

RETURNS = np.random.default_rng(1).normal(0.1, 1, (20, 3))
POLYHEDRAL = {
    "farmer": models.farmer,
    "joki_2": dc.JOKI_2.model,
    "portfolio": lambda: portfolio(RETURNS, 0.8, 0.9),
    "bilevel": lambda: models.bilevel("sib_1997_02", True),
}
QUADRATIC = {"joki_6": dc.JOKI_6.model}
CONIC = {
    "cattle": models.cattle_feed,
    "joki_1": dc.JOKI_1.model,
    "inverse": inverse.generate(1, n=3, m=4, d=3, rows=2).model,
    "root": lambda: scalar(lambda x: x**2 - 4 * pyo.sqrt(x) - abs(x), 2),
}
PROBLEMS = POLYHEDRAL | QUADRATIC | CONIC
needs_appsi = pytest.mark.skipif(not cmodel_available, reason="APPSI's extension is not built")
#: One of each class, for the further interfaces to a solver that is tested in full.
FEW = {name: PROBLEMS[name] for name in ("farmer", "joki_6", "cattle")}
SOLVERS = {
    "cyipopt": (lambda: "cyipopt", PROBLEMS, [needs_cyipopt]),
    "ipopt": (lambda: "ipopt", PROBLEMS, [needs_ipopt]),
    "ipopt_v2": (lambda: "ipopt_v2", FEW, [needs_ipopt]),
    "appsi_ipopt": (lambda: "appsi_ipopt", FEW, [needs_ipopt, needs_appsi]),
    "glpk": (lambda: "glpk", POLYHEDRAL, [needs_glpk]),
    "cbc": (lambda: "cbc", POLYHEDRAL, [needs_cbc]),
    "scip": (lambda: "scip_direct", PROBLEMS, [needs("pyscipopt")]),
    "highs": (lambda: "highs", POLYHEDRAL | QUADRATIC, []),
    "appsi_highs": (lambda: "appsi_highs", POLYHEDRAL, []),
    "legacy object": (lambda: pyo.SolverFactory("highs"), POLYHEDRAL, []),
    "appsi object": (appsi.solvers.Highs, POLYHEDRAL, []),
    "modern object": (lambda: ModernFactory("highs"), POLYHEDRAL | QUADRATIC, []),
}


@pytest.mark.parametrize(
    ("solver", "problem"),
    [pytest.param(s, p, marks=marks) for s, (_, takes, marks) in SOLVERS.items() for p in takes],
)
def test_subsolvers_agree(solver, problem):
    expected = solved(PROBLEMS[problem]())
    assert solved(PROBLEMS[problem](), subsolver=SOLVERS[solver][0]()) == pytest.approx(
        expected, rel=1e-5, abs=1e-5
    )


@pytest.mark.parametrize(
    "solver", [pytest.param(s, marks=marks) for s, (_, _, marks) in SOLVERS.items() if s != "scip"]
)
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_duals_have_the_sign_that_highs_gives(solver, sense):
    found = []
    for run in (
        pyo.SolverFactory("highs").solve,
        solve,
        lambda m: solve(m, subsolver=SOLVERS[solver][0]()),
    ):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(6))
        m.rows = pyo.ConstraintList()
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        x = m.x
        for row in (
            x[0] >= 1,
            x[1] <= 2,
            x[2] == 3,
            (1, x[3], 4),
            x[4] >= x[0] + 1,
            x[0] == x[5] - 2,
        ):
            m.rows.add(row)
        m.cost = pyo.Objective(
            expr=int(sense) * (x[0] - 2 * x[1] + 3 * x[2] + 4 * x[3] + 5 * x[4] + 6 * x[5]),
            sense=sense,
        )
        run(m)
        found.append([m.dual[row] for row in m.rows.values()])
    assert found[1] == pytest.approx(found[0])
    assert found[2] == pytest.approx(found[0], rel=1e-5)


@pytest.mark.parametrize("solver", ["highs", "appsi_highs"])
def test_a_class_that_the_solver_lacks_is_refused_first(solver):
    steps = []
    with pytest.raises(adc.ModelError, match=rf"'{solver}' cannot take.*cone.*ipopt"):
        solve(models.cattle_feed(), subsolver=solver, callback=steps.append)
    assert not steps


def test_missing_solvers_say_how_to_get_them(monkeypatch):
    with pytest.raises(adc.ModelError, match="'nonesuch' is not available"):
        solve(models.farmer(), subsolver="nonesuch")
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    with pytest.raises(adc.ModelError, match="conda-forge cyipopt"):
        solve(models.farmer(), subsolver="cyipopt")


def test_options_reach_the_subsolver():
    results = solve(dc.JOKI_6.model(), subsolver="clarabel", subsolver_options={"max_iter": 1})
    assert results.adc.status == "solverFailure"
    assert "MaxIterations" in results.adc.message
