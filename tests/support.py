"""Helpers that many tests share."""

import importlib.util
import io
import re
import shutil

import pyomo.environ as pyo
import pytest

import pyomo_adc  # noqa: F401


def needs(module):
    missing = importlib.util.find_spec(module) is None
    return pytest.mark.skipif(missing, reason=f"{module} is not installed")


needs_cyipopt = needs("cyipopt")
needs_ipopt = pytest.mark.skipif(not shutil.which("ipopt"), reason="no ipopt executable")
needs_scip = needs("pyscipopt")
needs_cbc = pytest.mark.skipif(not shutil.which("cbc"), reason="no cbc executable")
needs_glpk = pytest.mark.skipif(not shutil.which("glpsol"), reason="no glpsol executable")
both_methods = pytest.mark.parametrize("method", ["accelerated", "plain"])


def solve(model, **options):
    return pyo.SolverFactory("prox_adc").solve(model, **options)


def solved(model, **options):
    """The objective of a run that must succeed, checked by Pyomo's own evaluation."""
    results = solve(model, **options)
    assert pyo.check_optimal_termination(results), results.adc
    for objective in model.component_data_objects(pyo.Objective, active=True):
        assert results.adc.objective == pytest.approx(pyo.value(objective), rel=1e-7, abs=1e-7)
    for row in model.component_data_objects(pyo.Constraint, active=True):
        size = max(1, abs(pyo.value(row.body)))
        assert min(row.lslack(), row.uslack()) >= -1e-4 * size, row.name
    return results.adc.objective


def scalar(objective, start=None, bounds=(None, None), sense=pyo.minimize, row=None):
    """A model of one variable `x`."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=bounds, initialize=start)
    if objective is not None:
        m.cost = pyo.Objective(expr=objective(m.x), sense=sense)
    if row is not None:
        m.row = pyo.Constraint(expr=row(m.x))
    return m


def values(variable):
    return [member.value for member in variable.values()]


def printed(model):
    stream = io.StringIO()
    model.pprint(ostream=stream)
    # Whether a variable is stale depends on what any solver last did to any model.
    return re.sub(r"(True|False) : +(True|False) :", r"\1 :", re.sub(" +", " ", stream.getvalue()))


def inner_notes(record):
    """Without the one on the bound, which every nonconvex model gets."""
    return [note for note in record.notes if "no bound" not in note]
