"""The two-stage page and example agree with extensive forms in plain Pyomo, solved by HiGHS."""

import re
from pathlib import Path
from types import SimpleNamespace

import gallery
import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

PAGE = Path(__file__).parents[1] / "docs" / "two_stage.md"
MOST_UNMET = 1000  # more than any scenario's whole demand


def optimum(model):
    results = pyo.SolverFactory("highs").solve(model, options={"mip_rel_gap": 0})
    pyo.assert_optimal_termination(results)
    return pyo.value(model.cost)


def extensive(creator, names):
    """Every scenario as a block, with equal capacities, at the least mean cost."""
    m = pyo.ConcreteModel()
    m.s = pyo.Block(names, rule=lambda _, name: creator(name))
    m.more = pyo.ConstraintList()
    for s in m.s.values():
        s.cost.deactivate()
        for plant, capacity in m.s[names[0]].capacity.items():
            if s.capacity[plant] is not capacity:
                m.more.add(s.capacity[plant] == capacity)
    m.cost = pyo.Objective(expr=sum(s.cost.expr for s in m.s.values()) / len(names))
    return m


def least_cvar(m, level):
    """By Rockafellar and Uryasev's formula."""
    m.quantile = pyo.Var()
    m.excess = pyo.Var(list(m.s), within=pyo.NonNegativeReals)
    for name, s in m.s.items():
        m.more.add(m.excess[name] >= s.cost.expr - m.quantile)
    m.cost.expr = m.quantile + sum(m.excess.values()) / ((1 - level) * len(m.s))
    return optimum(m)


def with_service(m, level):
    m.fails = pyo.Var(list(m.s), within=pyo.Binary)
    for name, s in m.s.items():
        m.more.add(sum(s.unmet.values()) <= MOST_UNMET * m.fails[name])
    m.more.add(sum(m.fails.values()) <= round((1 - level) * len(m.s)))
    return optimum(m)


def at_capacities(m, capacities):
    for s in m.s.values():
        for plant, capacity in capacities.items():
            s.capacity[plant].fix(capacity)
    return optimum(m)


def check_values_of_information(run, names, average):
    stochastic = optimum(extensive(run.scenario_creator, names))
    foresight = np.mean([optimum(run.scenario_creator(name)) for name in names])
    optimum(average)
    naive = at_capacities(extensive(run.scenario_creator, names), average.capacity.extract_values())
    assert foresight < stochastic < naive
    assert run.stochastic == approx(stochastic)
    assert run.perfect_information == approx(stochastic - foresight)
    assert run.stochastic_solution == approx(naive - stochastic)


def test_the_page():
    namespace = {}
    for block in re.findall(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL):
        exec(block, namespace)
    run = SimpleNamespace(**namespace)
    creator, names = run.scenario_creator, run.DEMANDS
    check_values_of_information(run, names, creator(np.mean(names)))
    assert run.cautious == approx(least_cvar(extensive(creator, names), 0.8))
    assert run.reliable == approx(with_service(extensive(creator, names), 0.9))
    optimum(m := extensive(creator, names))
    assert run.decisions.to_dict() == approx({d: s.unmet.value for d, s in m.s.items()})


@pytest.fixture(scope="module")
def example():
    return gallery.run_example("scenario_creator")


def test_the_examples_values_of_information(example):
    average = example.scenario_creator("mean", example.DEMAND.mean().to_frame("mean").T)
    check_values_of_information(example, example.NAMES, average)


def test_the_examples_cvar(example):
    m = extensive(example.scenario_creator, example.NAMES)
    assert example.plans["least CVaR"]["CVaR"] == approx(least_cvar(m, example.LEVEL))


def test_the_examples_service_level_and_decisions(example):
    m = extensive(example.scenario_creator, example.NAMES)
    plan = example.plans["service level"]
    assert plan["mean cost"] == approx(with_service(m, example.LEVEL))
    assert plan["served"] == approx(example.LEVEL)
    unmet = {name: pyo.value(sum(s.unmet.values())) for name, s in m.s.items()}
    assert example.unmet.sum(axis=1).to_dict() == approx(unmet, abs=example.NOTHING)
