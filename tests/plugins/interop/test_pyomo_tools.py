"""Pyomo's visitors, tools and other solvers, on models with terms."""

import contextlib
import logging
import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr, fbbt
from pyomo.contrib.iis.mis import compute_infeasibility_explanation
from pyomo.core.expr.visitor import (
    identify_mutable_parameters,
    identify_variables,
    replace_expressions,
)
from pyomo.opt import WriterFactory
from pyomo.util.model_size import build_model_size_report

import pyomo_adc as adc
from tests.plugins.stocks import (
    DEMANDS,
    MODELS,
    TERMS,
    bilevel,
    empty,
    follower_variable,
    imports,
    shortage,
    stock,
    transform,
)
from tests.support import printed, solve, solved

approx = pytest.approx
each_term = pytest.mark.parametrize("kind", TERMS)


def names(expr):
    return [variable.name for variable in identify_variables(expr)]


@each_term
def test_a_term_shows_its_variables(kind):
    m = stock(kind)
    assert names(m.served.body) == ["x"]
    assert build_model_size_report(m).activated.variables == 1
    assert not m.served.body.is_fixed()
    assert m.served.body.polynomial_degree() is None
    m.x.fix(50)
    assert m.served.body.is_fixed()
    assert m.served.body.polynomial_degree() == 0


def test_a_deactivated_term_still_shows_its_variables():
    m = stock("value")
    m.risk.deactivate()
    assert names(m.served.body) == ["x"]


def test_the_value_handed_out_early_sees_what_comes_later():
    m = empty()
    m.f = adc.OptimalValue()
    early = m.f.expr
    assert names(early) == []
    shortage(m.f, m.x)
    assert names(early) == ["x"]


@each_term
def test_a_substitution_reaches_the_data(kind):
    m = stock(kind)
    m.x.value = 50
    m.z = pyo.Var(bounds=(0, 45), initialize=20)
    at_50 = pyo.value(m.risk.expr)
    copy = replace_expressions(m.risk.expr, {id(m.x): 2 * m.z + 10})
    m.x.value = 0
    assert names(copy) == ["z"]
    assert "x := 2*z + 10" in str(copy)
    assert pyo.value(copy) == approx(at_50)
    assert replace_expressions(m.risk.expr, {id(m.x): 50}) == approx(at_50)
    m.also = pyo.Constraint(expr=copy <= 0)
    m.cost.expr = m.x + m.z
    assert solved(pickle.loads(pickle.dumps(m.clone()))) == approx(80 + 35, rel=1e-5)


def test_a_substitution_reaches_params():
    m = empty()
    m.level = pyo.Param(initialize=0.8, mutable=True)
    m.extra = pyo.Param(initialize=0, mutable=True)
    m.z = pyo.Var(bounds=(5, 9))
    m.risk = adc.ValueAtRisk(loss=[d + m.extra - m.x for d in DEMANDS], level=m.level)
    assert {p.name for p in identify_mutable_parameters(m.risk.expr)} == {"level", "extra"}
    copy = replace_expressions(m.risk.expr, {id(m.level): m.level / 2, id(m.extra): m.z})
    m.served = pyo.Constraint(expr=copy <= 0)
    assert solved(m) == approx(45)
    assert (m.level.value, m.extra.value) == (0.8, 0)
    m.served.set_value(replace_expressions(m.risk.expr, {id(m.level): m.z / 10}) <= 0)
    with pytest.raises(adc.ModelError, match=r"level of 'risk'.*level := "):
        solve(m)
    assert m.level.value == 0.8


def test_a_substitution_that_a_term_cannot_take():
    m = stock("approachable")
    m.served.set_value(replace_expressions(m.risk.expr, {id(m.x): m.x**2}) <= 0)
    with pytest.raises(adc.ModelError, match=r"'risk'.*not affine"):
        solve(m)


@each_term
def test_bounds_on_a_term_hold(kind):
    m = stock(kind)
    low, high = compute_bounds_on_expr(adc.maximum(m.risk.expr, -1e6))
    assert kind == "stacked" or math.isfinite(high - low)
    for m.x.value in np.linspace(0, 100, 6):
        assert low <= pyo.value(m.risk.expr) <= (math.inf if high is None else high)


def test_fbbt_bounds_a_variable_by_a_term(caplog):
    m = stock()
    m.t = pyo.Var()
    m.tie = pyo.Constraint(expr=m.t == m.risk.expr + adc.norm([m.x - 100, 0]))
    assert m.x in fbbt(m)
    assert m.t.bounds == (-90, 200)
    assert not caplog.records


@pytest.mark.parametrize("listed", [False, True])
def test_fbbt_leaves_a_follower_alone(listed):
    m = bilevel(listed)
    fbbt(m, deactivate_satisfied_constraints=True)
    assert follower_variable(m).bounds == (0, 200)
    assert solved(m) == approx(80)


def test_references_change_nothing():
    m = empty()
    m.f = adc.OptimalValue([70, 80], rule=lambda b, demand: shortage(b, m.x, demand))
    m.served = pyo.Constraint(expr=sum(f.expr for f in m.f.values()) <= 0)
    m.rows = pyo.Reference(m.f[:].row)
    m.costs = pyo.Reference(m.f[:].cost)
    m.ys = pyo.Reference(m.f[:].y)
    m.b = pyo.Block([1], rule=lambda b, _: b.add_component("risk", TERMS["listed"](m)))
    m.risks = pyo.Reference(m.b[:].risk)
    m.values_again = pyo.Reference(m.f)
    assert solve(m).adc.objective == approx(80)
    assert m.risks[1] is m.b[1].risk
    m.f[80].row.set_value(m.f[80].y >= 5)
    m.served.deactivate()
    transform("contrib.constraints_to_var_bounds", m)
    assert m.f[80].row.active
    assert m.ys[80].lb == 0


@pytest.mark.parametrize("cuid", [False, True])
def test_stored_results_hold_inner_values(cuid):
    m = imports(stock("value"), "dual")
    m.served.set_value(m.risk.expr <= 5)
    fresh = m.clone()
    results = solve(m)
    m.solutions.store_to(results, cuid=cuid)
    assert {str(name) for name in results.solution(0).variable} == {"x", "risk.y"}
    fresh.solutions.load_from(pickle.loads(pickle.dumps(results)))
    assert (fresh.x.value, fresh.risk.y.value) == approx((75, 5))
    assert fresh.dual[fresh.risk.row] == m.dual[m.risk.row]
    assert printed(fresh) == printed(m)


@pytest.mark.heavy
@pytest.mark.parametrize("kind", ["listed", "value", "exposed", "inner"])
def test_an_infeasibility_is_explained(kind, caplog):
    m = MODELS[kind]()
    m.x.value = 50
    m.x.setub(70)
    with caplog.at_level(logging.INFO, "pyomo.contrib.iis"):
        solver = pyo.SolverFactory("prox_adc", effort=0)
        compute_infeasibility_explanation(m, solver, tolerance=1e-5)
    culprits = caplog.text.split("bounds in MIS:")[1]
    assert "ub of var x" in culprits
    assert "served" in culprits


def tagged_models():
    """With the term in use; with only a follower; and with the term deactivated."""
    off = stock()
    off.risk.deactivate()
    return [stock(), stock("value"), bilevel(), bilevel(listed=True), off]


OTHERS = ["highs", "appsi_highs", "scip_direct", "scip_persistent", "glpk", "cbc", "appsi_cbc"]
OTHERS += ["ipopt", "ipopt_v2", "gurobi_direct", "gurobi_direct_v2", "gurobi_persistent_v2"]
OTHERS += ["gurobi_direct_minlp", "appsi_gurobi"]


def test_other_solvers_refuse():
    """Each that is installed, as shown by its solving a plain model."""
    working = []
    for name in OTHERS:
        with contextlib.suppress(Exception):
            pyo.SolverFactory(name).solve(empty())
            working.append(name)
    assert "highs" in working
    for name in working:
        for m in tagged_models():
            with pytest.raises(Exception, match=r"SolveWith_prox_adc|OptimalValue|ValueAtRisk"):
                pyo.SolverFactory(name).solve(m)
            assert m.x.value is None


@pytest.mark.parametrize(
    "name", [n for n in ("lp", "lp_v1", "nl", "nl_v1", "mps", "gams", "bar") if n in WriterFactory]
)
def test_writers_refuse(name, tmp_path):
    for m in tagged_models():
        with pytest.raises(Exception, match=r"SolveWith_prox_adc|OptimalValue|ValueAtRisk"):
            m.write(str(tmp_path / "model"), format=name)


def test_a_persistent_solver_notices_a_new_follower():
    m = empty()
    highs = pyo.SolverFactory("appsi_highs")
    highs.solve(m)
    m.f = adc.OptimalValue(rule=lambda b: shortage(b, m.x), expose=True)
    with pytest.raises(Exception, match="SolveWith_prox_adc"):
        highs.solve(m)


def test_a_majorized_model_keeps_no_term_with_fixed_variables():
    m = stock()
    m.x.fix(50)
    m.t = pyo.Var()
    m.served.set_value(m.risk.expr <= m.t)
    m.cost.expr = m.t
    transform("adc.majorize", m, proximal_weight=0)
    pyo.SolverFactory("highs").solve(m)
    assert m.t.value == approx(30)
