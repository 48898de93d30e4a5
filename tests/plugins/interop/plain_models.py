"""Models without terms, and what Pyomo makes of them. This file does not import the package."""

import io
import re

import pyomo.environ as pyo
from pyomo.contrib.fbbt.fbbt import fbbt
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.gdp import Disjunction
from pyomo.gdp.plugins.partition_disjuncts import compute_fbbt_bounds
from pyomo.network import Arc, Port

#: By name, a function of a list of components that gives them to a transformation as its targets.
TARGET_FORMS = {
    "a list": lambda chosen: {"targets": chosen},
    "one component": lambda chosen: {"targets": chosen[0]},
    "a generator": lambda chosen: {"targets": (each for each in chosen)},
    "a view": lambda chosen: {"targets": dict(enumerate(chosen)).values()},
    "a generator and no options": lambda chosen: {"targets": iter(chosen), "options": None},
    "a generator in options": lambda chosen: {"options": {"targets": iter(chosen)}},
    "overridden options": lambda chosen: {"targets": iter(chosen), "options": {"targets": []}},
}
PARTITION = {"num_partitions": 1, "compute_bounds_method": compute_fbbt_bounds}


def algebraic():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2, 3, 4], bounds=(0, 10), initialize=1)
    m.x[4].fix()
    m.whole = pyo.Var(within=pyo.Integers, bounds=(0, 5), initialize=2)
    m.part = pyo.Block()
    m.part.same = pyo.Constraint(expr=m.x[1] == m.x[2])
    m.limit = pyo.Constraint([1, 2], rule=lambda m, i: 2 * m.x[i] <= 7 + i)
    m.total = pyo.Constraint(expr=m.x[1] + 0 * m.x[3] + m.whole >= 2)
    m.trivial = pyo.Constraint(expr=m.x[4] <= 3)
    m.cost = pyo.Objective(expr=m.x[1] + m.whole)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.x[1]] = 4
    return m


def disjunctive():
    m = algebraic()
    m.either = Disjunction([1, 2], rule=lambda m, i: [[m.x[i] <= 1], [m.x[i] >= 5]])
    for choice in m.either.values():
        choice.disjuncts[0].indicator_var.value = True
        choice.disjuncts[1].indicator_var.value = False
    return m


def logical():
    m = algebraic()
    m.on = pyo.BooleanVar([1, 2])
    m.logic = pyo.LogicalConstraint([1, 2], rule=lambda m, i: m.on[i].implies(~m.on[3 - i]))
    return m


def dynamic():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.place = pyo.Var(m.t)
    m.speed = DerivativeVar(m.place)
    m.motion = pyo.Constraint(m.t, rule=lambda m, t: m.speed[t] == -m.place[t])
    return m


def network():
    m = algebraic()
    m.source = Port(initialize={"flow": m.x[1]})
    m.sink = Port(initialize={"flow": m.x[3]})
    m.arc = Arc(source=m.source, destination=m.sink)
    return m


#: The transformation, its model and its keywords.
WHOLE = [
    ("contrib.aggregate_vars", algebraic, {"detect_fixed_vars": False}),
    ("contrib.constraints_to_var_bounds", algebraic, {}),
    ("contrib.deactivate_trivial_constraints", algebraic, {}),
    ("contrib.detect_fixed_vars", algebraic, {}),
    ("contrib.integer_to_binary", algebraic, {"options": None}),
    ("contrib.propagate_eq_var_bounds", algebraic, {}),
    ("contrib.propagate_fixed_vars", algebraic, {}),
    ("contrib.remove_zero_terms", algebraic, {}),
    ("contrib.strip_var_bounds", algebraic, {}),
    ("core.fix_integer_vars", algebraic, {}),
    ("core.scale_model", algebraic, {"rename": False}),
    ("dae.collocation", dynamic, {"nfe": 2, "ncp": 2}),
    ("dae.finite_difference", dynamic, {"nfe": 2}),
    ("gdp.bigm", disjunctive, {"targets": None, "bigM": 50}),
    ("gdp.fix_disjuncts", disjunctive, {"options": None}),
    ("gdp.transform_current_disjunctive_state", disjunctive, {"targets": None}),
    ("network.expand_arcs", network, {}),
]
#: The same, with the component whose members are the targets.
TARGETED = [
    ("contrib.logical_to_disjunctive", logical, {}, "logic"),
    ("core.add_slack_variables", algebraic, {}, "limit"),
    ("core.relax_integer_vars", algebraic, {}, "whole"),
    ("gdp.between_steps", disjunctive, PARTITION, "either"),
    ("gdp.bigm", disjunctive, {}, "either"),
    ("gdp.binary_multiplication", disjunctive, {}, "either"),
    ("gdp.bound_pretransformation", disjunctive, {}, "either"),
    ("gdp.hull", disjunctive, {}, "either"),
    ("gdp.partition_disjuncts", disjunctive, PARTITION, "either"),
]


def shown(m):
    stream = io.StringIO()
    m.pprint(ostream=stream)
    for variable in m.component_data_objects(pyo.Var):
        if variable.value is None:
            variable.set_value(0, skip_validation=True)  # or `display` logs errors
    m.display(ostream=stream)
    return re.sub(r"0x[0-9a-f]+|(?<![\d.])\d{9,}", "an address", stream.getvalue())


def outcomes():
    """By case, the model that Pyomo makes, as text."""
    found = {}
    for name, build, keywords in WHOLE:
        m = build()
        pyo.TransformationFactory(name).apply_to(m, **keywords)
        found[name] = shown(m)
    for name, build, keywords, component in TARGETED:
        for form, given in TARGET_FORMS.items():
            m = build()
            chosen = list(m.component(component).values())
            pyo.TransformationFactory(name).apply_to(m, **keywords, **given(chosen))
            found[f"{name} with {form}"] = shown(m)
    m = algebraic()
    fbbt(m)
    found["fbbt"] = shown(m)
    scaling = pyo.TransformationFactory("core.scale_model")
    scaled = scaling.create_using(model=m)
    scaled.scaled_x[1].value = 8
    scaling.propagate_solution(original_model=m, scaled_model=scaled)
    found["propagate_solution"] = shown(m)
    m.whole.domain = pyo.Reals
    for variable in m.component_data_objects(pyo.Var):
        variable.bounds = 0, None
    m.del_component("scaling_factor")
    found["core.lp_dual"] = shown(pyo.TransformationFactory("core.lp_dual").create_using(model=m))
    return found
