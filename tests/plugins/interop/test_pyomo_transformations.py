"""Every transformation that Pyomo registers, on models with terms, as the manual's table says."""

import re
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pyomo.core.base.connector import Connector
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.gdp import Disjunct, Disjunction
from pyomo.mpec import Complementarity, complements
from pyomo.network import Arc, Port

import pyomo_adc as adc
from tests.plugins.interop.plain_models import TARGET_FORMS
from tests.plugins.stocks import (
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
from tests.support import printed, solve, solved, values

approx = pytest.approx
MANUAL = (Path(__file__).parents[3] / "docs" / "workflows.md").read_text(encoding="utf-8")
TABLE = {
    name: verdict
    for names, verdict in re.findall(r"^\| (`.*?) \| (works|refused) \|", MANUAL, re.MULTILINE)
    for name in re.findall(r"`([\w.]+)`", names)
}
REGISTERED = [name for name in sorted(pyo.TransformationFactory) if not name.startswith("adc.")]
#: One model for each way in which a term meets Pyomo: by its node, by its marker, by `inner=`.
WAYS = ("listed", "value", "exposed", "inner")
CHECKS = {}


def checks(*names):
    """Register a function as the check of the named transformations, for `test_transformation`."""

    def register(check):
        CHECKS.update(dict.fromkeys(names, check))
        return check

    return register


def relaxed(m):
    transform("core.relax_integer_vars", m)
    return m


@checks(
    "contrib.constraints_to_var_bounds",
    "contrib.deactivate_trivial_constraints",
    "contrib.detect_fixed_vars",
    "contrib.init_vars_midpoint",
    "contrib.init_vars_zero",
    "contrib.propagate_eq_var_bounds",
    "contrib.propagate_fixed_vars",
    "contrib.propagate_zero_sum",
    "contrib.remove_zero_terms",
    "contrib.aggregate_vars",
    "core.tighten_constraints_from_vars",
)
def keeps_the_answer(name):
    for kind in WAYS:
        m = MODELS[kind]()
        m.copy = pyo.Var(bounds=(0, 100))
        m.same = pyo.Constraint(expr=m.copy == m.x)
        m.cost.expr = m.copy
        transform(name, m)
        assert solved(m) == approx(80), kind


@checks("contrib.strip_var_bounds")
def strips_outer_bounds_only(name):
    for kind in WAYS:
        m = MODELS[kind]()
        transform(name, m)
        m.x.value = 50
        assert m.x.bounds == (None, None)
        assert kind == "listed" or follower_variable(m).bounds == (0, 200)
        assert solved(m) == approx(80)


@checks("core.scale_model")
def scales(name):
    for kind, make in MODELS.items():
        m = imports(make(), "dual")
        m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        m.scaling_factor.update([(m.x, 2), (m.served, 0.1), (m.cost, 3)])
        if kind == "inner":
            m.scaling_factor[m.y] = 1 / 49
        scaling = pyo.TransformationFactory(name)
        scaled = scaling.create_using(m)
        assert solved(scaled) == approx(240, rel=1e-5), kind
        scaling.propagate_solution(scaled, m)
        assert m.x.value == approx(80, rel=1e-5), kind
        assert pyo.value(scaled.risk.expr) == approx(pyo.value(m.risk.expr), abs=1e-6), kind
        if kind in ("exposed", "inner"):
            assert follower_variable(m).value == approx(80)
            assert m.dual[m.risk.row] in (approx(1), approx(-1))


@checks("core.add_slack_variables")
def measures_the_violation(name):
    for kind in WAYS:
        m = MODELS[kind]()
        m.x.setub(70)
        transform(name, m)
        assert solved(m) == approx(10), kind


def integer_recourse():
    m = stock("value")
    m.risk.y.domain = pyo.Integers
    return m


@checks("core.relax_integer_vars", "core.relax_discrete", "core.relax_integrality")
def relaxes_inner_variables(name):
    for on_the_term in (False, True):
        m = integer_recourse()
        transform(name, m.risk if on_the_term else m)
        assert m.risk.ctype is adc.OptimalValue
        assert solved(m) == approx(80)


@checks("core.fix_integer_vars", "core.fix_discrete")
def fixes_inner_variables(name):
    m = integer_recourse()
    m.risk.y.value = 0
    transform(name, m)
    assert solved(m) == approx(80)


@checks("contrib.integer_to_binary")
def expands_an_integer(name):
    m = stock()
    m.x.domain = pyo.Integers
    transform(name, m)
    assert solved(relaxed(m)) == approx(80)


def connected(name, block, left, right):
    """Tie `left` to `right` by the kind of connection that the transformation `name` expands."""
    if name == "network.expand_arcs":
        block.source = Port(initialize={"flow": left})
        block.sink = Port(initialize={"flow": right})
        block.arc = Arc(source=block.source, destination=block.sink)
    else:
        block.source = Connector(initialize={"flow": left})
        block.sink = Connector(initialize={"flow": right})
        block.arc = pyo.Constraint(expr=block.source == block.sink)


@checks("network.expand_arcs", "core.expand_connectors")
def connects_inside_and_outside(name):
    m = empty()
    m.sent = pyo.Var()
    connected(name, m, m.x, m.sent)
    m.risk = adc.OptimalValue()
    m.risk.received = pyo.Var()
    connected(name, m.risk, m.sent, m.risk.received)
    shortage(m.risk, m.risk.received)
    m.served = pyo.Constraint(expr=m.risk.expr <= 0)
    transform(name, m)
    assert solved(m) == approx(80)


@checks("dae.finite_difference", "dae.collocation")
def discretises(name):
    m = empty()
    m.t = ContinuousSet(bounds=(0, 1))
    m.risk = adc.ValueAtRisk(m.t, loss=lambda m, t: [320 * t * (1 - t) - m.x, 999], level=0.5)
    m.served = pyo.Constraint(m.t, rule=lambda m, t: m.risk[t].expr <= 0)

    @m.OptimalValue()
    def travel(b):
        b.t = ContinuousSet(bounds=(0, 2))
        b.place = pyo.Var(b.t)
        b.speed = DerivativeVar(b.place)
        b.start = pyo.Constraint(expr=b.place[0] == 0)
        b.limit = pyo.Constraint(b.t, rule=lambda b, t: b.speed[t] <= b.model().x)
        b.far = pyo.Objective(expr=b.place[2], sense=pyo.maximize)

    m.cost.expr = m.travel.expr
    m = m.clone()
    transform(name, m, nfe=2, **({"ncp": 1} if name == "dae.collocation" else {}))
    assert len(m.risk) == len(m.travel.place) == 3
    assert solved(m) == approx(160)


def either(kind="listed"):
    """Serve the demand, or stock up to 95."""
    m = empty()
    m.serve = Disjunct()
    m.serve.risk = TERMS[kind](m)
    m.serve.row = pyo.Constraint(expr=m.serve.risk.expr <= 0)
    m.hoard = Disjunct()
    m.hoard.row = pyo.Constraint(expr=m.x >= 95)
    m.choice = Disjunction(expr=[m.serve, m.hoard])
    return m


def gdp_options(name, m):
    if name == "gdp.mbigm":
        return {"solver": pyo.SolverFactory("highs")}
    if name in ("gdp.partition_disjuncts", "gdp.between_steps"):
        from pyomo.gdp.plugins.partition_disjuncts import compute_fbbt_bounds

        return {"num_partitions": 1, "compute_bounds_method": compute_fbbt_bounds}
    return {}


@checks(
    "gdp.bigm",
    "gdp.hull",
    "gdp.chull",
    "gdp.binary_multiplication",
    "gdp.mbigm",
    "gdp.between_steps",
    "gdp.partition_disjuncts",
    "gdp.bound_pretransformation",
    "contrib.compute_disj_var_bounds",
)
def keeps_each_choice(name):
    for kind in ("listed", "value"):
        m = either(kind)
        transform(name, m, **gdp_options(name, m))
        if any(m.component_data_objects(Disjunction, active=True)):
            transform("gdp.bigm", m)
        for serve, answer in ((True, 80), (False, 95)):
            m.serve.binary_indicator_var.fix(int(serve))
            m.hoard.binary_indicator_var.fix(int(not serve))
            assert solved(relaxed(m.clone())) == approx(answer, rel=1e-5), kind


@checks("gdp.fix_disjuncts", "gdp.transform_current_disjunctive_state")
def makes_the_choice(name):
    m = either()
    m.serve.indicator_var.fix(True)
    m.hoard.indicator_var.fix(False)
    transform(name, m)
    if any(m.component_data_objects(Disjunct, active=True)):
        transform("gdp.reclassify", m)
    assert solved(m) == approx(80)


@checks("gdp.reclassify")
def reclassifies(name):
    m = either()
    transform("gdp.bigm", m)
    transform(name, m)
    m.serve.binary_indicator_var.fix(1)
    assert solved(relaxed(m)) == approx(80)


@checks("core.logical_to_linear", "contrib.logical_to_disjunctive")
def keeps_inner_logic_inside(name):
    if name == "core.logical_to_linear":
        pytest.importorskip("sympy")
    m = stock("value")
    m.risk.on = pyo.BooleanVar()
    m.risk.amount = pyo.Var(within=pyo.Binary)
    m.risk.on.associate_binary_var(m.risk.amount)
    m.risk.logic = pyo.LogicalConstraint(expr=pyo.land(m.risk.on, m.risk.on))
    m.risk.row.set_value(m.risk.y >= 80 * m.risk.amount - m.x)
    transform(name, m)
    assert solved(relaxed(m)) == approx(80)


@checks("mpec.simple_nonlinear", "mpec.simple_disjunction", "mpec.standard_form")
def keeps_a_complementarity(name):
    m = empty()
    m.x.value = 90
    m.risk = TERMS["listed"](m)
    m.price = pyo.Var(bounds=(1, 2))
    m.pair = Complementarity(expr=complements(-m.risk.expr >= 0, m.price >= 0))
    transform(name, m)
    if name == "mpec.simple_disjunction":
        transform("gdp.bigm", m)
        m.pair.expr2.binary_indicator_var.fix(1)
    assert solved(relaxed(m)) == approx(80, rel=1e-5)


def test_the_table_lists_every_transformation():
    assert not set(REGISTERED) - set(TABLE)
    assert all(TABLE[name] == "works" for name in CHECKS)


@pytest.mark.parametrize("name", REGISTERED)
def test_transformation(name):
    if TABLE[name] == "works":
        CHECKS[name](name)
        return
    for m in (stock(), bilevel()):
        before = printed(m)
        with pytest.raises(adc.ModelError, match=f"{name} cannot take the term 'risk'"):
            copying = name in ("core.lp_dual", "core.nonnegative_vars", "core.radix_linearization")
            getattr(pyo.TransformationFactory(name), "create_using" if copying else "apply_to")(m)
        assert printed(m) == before


def test_the_way_round_for_duals_and_optimality_conditions():
    convex = pyo.TransformationFactory("adc.majorize").create_using(
        stock("value"), proximal_weight=0
    )
    dual = pyo.TransformationFactory("core.lp_dual").create_using(convex)
    assert solved(dual) == approx(80)
    if "core.kkt" in pyo.TransformationFactory:
        transform("core.kkt", convex)


@pytest.mark.parametrize("kind", MODELS)
def test_aggregation_reaches_each_kind_of_term(kind):
    m = MODELS[kind]()
    m.copy = pyo.Var()
    m.same = pyo.Constraint(expr=m.copy == m.x)
    transform("contrib.aggregate_vars", m)
    assert solved(m) == approx(80, rel=1e-5)
    assert m.x.value is None


@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize(
    "name",
    ["contrib.aggregate_vars", "contrib.propagate_fixed_vars", "contrib.propagate_eq_var_bounds"],
)
def test_a_leaders_equality_does_not_bind_the_follower(name, listed):
    m = bilevel(listed)
    m.served.deactivate()
    m.wanted = pyo.Var(bounds=(80, 90))
    m.same = pyo.Constraint(expr=follower_variable(m) == m.wanted)
    if name == "contrib.propagate_fixed_vars":
        m.wanted.fix(80)
    transform(name, m)
    assert solved(m) == approx(80)


def test_transformations_compose_and_survive_copies():
    m = bilevel(listed=True)
    m.wanted = pyo.Var()
    m.same = pyo.Constraint(expr=m.y == m.wanted)
    transform("contrib.aggregate_vars", m)
    for factor in (3, 7):
        m.del_component("scaling_factor")
        m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        m.scaling_factor.update(dict.fromkeys(m.component_data_objects(pyo.Constraint), 2))
        for variable in m.component_data_objects(pyo.Var):
            m.scaling_factor[variable] = factor
        transform("core.scale_model", m, rename=False)
        m = m.clone()
        assert solved(m) == approx(80)
    assert [m.x.value, m.y.value] == approx([80 * 21] * 2)


def test_a_scaled_term_reports_in_its_own_units_and_keeps_its_variables():
    m = stock()
    m.unused = adc.OptimalValue(rule=lambda b: shortage(b, m.x, 95))
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.x] = 2
    transform("core.scale_model", m, rename=False)
    m.risk.level = 0.5
    assert solved(m) == approx(50)
    assert m.unused.y.value == approx(45)
    assert m.risk.beyond() == [9, 8, 7, 6, 5]
    with pytest.raises(adc.ModelError, match="Change the original model"):
        m.risk.loss = [m.x]


@pytest.mark.parametrize("name", ["gdp.bigm", "gdp.hull"])
def test_a_disjunction_within_an_inner_problem(name):
    for on_the_term in (False, True):
        m = stock("value")
        m.risk.row.deactivate()
        m.risk.choice = Disjunction(expr=[[m.risk.y >= 80 - m.x], [m.risk.y >= 90]])
        transform(name, m.risk if on_the_term else m)
        m.risk.choice.disjuncts[0].binary_indicator_var.fix(1)
        assert solved(relaxed(m)) == approx(80)


def test_hull_keeps_a_convex_term_convex():
    m = either("conditional")
    transform("gdp.hull", m)
    m.serve.binary_indicator_var.fix(1)
    assert solve(relaxed(m)).adc.status == "optimal"
    assert values(m.x) == approx([80])


@pytest.mark.parametrize("name", ["gdp.bigm", "gdp.hull"])
def test_what_a_disjunct_cannot_hold(name):
    with pytest.raises(adc.ModelError, match=r"'serve.row'.*'serve.risk'.*bigM"):
        transform(name, either("stacked"))
    m = either("stacked")
    transform("gdp.bigm", m, bigM=1000)
    m.serve.binary_indicator_var.fix(1)
    assert solved(relaxed(m)) == approx(80)
    m = either("value")
    m.serve.risk.set_data(expose=True)
    with pytest.raises(adc.ModelError, match=r"'serve.risk'.*outside the disjunct"):
        transform(name, m)


@pytest.mark.parametrize("form", TARGET_FORMS)
@pytest.mark.parametrize("name", ["gdp.bigm", "gdp.hull", "gdp.between_steps"])
def test_targets_may_be_any_iterable(name, form):
    """One target has a term on a disjunct, one has only a maximum, and one lies within a term."""
    outcomes = []
    for given in (TARGET_FORMS["a list"], TARGET_FORMS[form]):
        on_a_disjunct = either()
        kinked = empty()
        kinked.choice = Disjunction(expr=[[adc.maximum(80 - kinked.x, 0) <= 0], [kinked.x >= 95]])
        within = stock("value")
        within.risk.choice = Disjunction(expr=[[within.risk.y >= 0], [within.risk.y >= 90]])
        for block in (on_a_disjunct, kinked, within.risk):
            m = block.model()
            transform(name, m, **gdp_options(name, m), **given([block.choice]))
            assert not block.choice.active
            outcomes.append(printed(m))
    assert outcomes[:3] == outcomes[3:]


def test_a_generator_of_targets_sees_the_model_as_its_author_does():
    m = integer_recourse()
    transform("core.relax_integer_vars", m, targets=m.component_data_objects(adc.OptimalValue))
    assert m.risk.y.is_continuous()


def test_a_term_outside_the_targets_is_left_alone():
    m = either()
    m.other = Disjunction(expr=[[m.x <= 90], [m.x >= 99]])
    before = printed(m.serve)
    transform("gdp.hull", m, targets=m.other)
    assert printed(m.serve) == before
    transform("gdp.hull", m)
    assert m.serve.row.body.is_variable_type()
