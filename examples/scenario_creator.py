"""A two-stage study from a `scenario_creator`, such as one that was written for mpi-sppy.

Three plants are sized before four towns' demands are known. Prints the plans that are best on
average, under a CVaR and with a service level, the last plan's decisions by scenario, and the
values of the stochastic solution and of perfect information.
"""

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import pyomo_adc as adc

BUILDING = {"north": 6, "centre": 9, "south": 7}  # the cost of a unit of capacity
TOWNS = ["A", "B", "C", "D"]
SHIPPING = pd.DataFrame([[1, 2, 4, 6], [3, 1, 1, 3], [6, 4, 2, 1]], list(BUILDING), TOWNS)
PENALTY = 16  # for a unit of unmet demand: dearer than any shipment, so all that can be is served
BUDGET = 1500
LARGEST = 90  # the capacity of one plant
LEVEL = 0.9  # of both the CVaR and the service level
NOTHING = 1e-6  # unmet demand below this is a solver's error
NAMES = [f"scen{number}" for number in range(30)]
DRAWS = np.random.default_rng(0).gamma(6, 6, (len(NAMES), len(TOWNS)))
DEMAND = pd.DataFrame(DRAWS.round(), NAMES, TOWNS)


def scenario_creator(name: str, demands: pd.DataFrame = DEMAND) -> pyo.ConcreteModel:
    """Both stages of one scenario, in plain Pyomo."""
    s = pyo.ConcreteModel(name)
    s.capacity = pyo.Var(list(BUILDING), bounds=(0, LARGEST))
    s.budget = pyo.Constraint(expr=pyo.sum_product(BUILDING, s.capacity) <= BUDGET)
    s.sent = pyo.Var(list(BUILDING), TOWNS, within=pyo.NonNegativeReals)
    s.unmet = pyo.Var(TOWNS, within=pyo.NonNegativeReals)

    @s.Constraint(list(BUILDING))
    def supply(s, plant):
        return sum(s.sent[plant, :]) <= s.capacity[plant]

    @s.Constraint(TOWNS)
    def demand(s, town):
        return sum(s.sent[:, town]) + s.unmet[town] == demands.at[name, town]

    later = sum(SHIPPING.at[route] * s.sent[route] for route in s.sent) + PENALTY * sum(s.unmet[:])
    s.cost = pyo.Objective(expr=pyo.sum_product(BUILDING, s.capacity) + later)
    return s


def least_unmet(_: pyo.Block, name: str) -> pyo.ConcreteModel:
    """The same scenario, with the unmet demand as its objective."""
    s = scenario_creator(name)
    s.cost.expr = sum(s.unmet[:])
    return s


def solve(model: pyo.ConcreteModel) -> float:
    results = pyo.SolverFactory("prox_adc").solve(model)
    pyo.assert_optimal_termination(results)
    return results.adc.objective


def plan() -> dict[str, float]:
    """The current capacities, and what they lead to."""
    served = np.mean([pyo.value(sum(s.unmet[:])) < NOTHING for s in m.scenario.values()])
    figures = {"mean cost": pyo.value(m.mean), "CVaR": pyo.value(m.tail.expr), "served": served}
    return m.capacity.extract_values() | figures


m = pyo.ConcreteModel()
m.capacity = pyo.Var(list(BUILDING), bounds=(0, LARGEST))
m.budget = pyo.Constraint(expr=pyo.sum_product(BUILDING, m.capacity) <= BUDGET)
link = {"capacity": m.capacity}
m.scenario = adc.OptimalValue(NAMES, rule=lambda _, name: scenario_creator(name), link=link)
m.mean = pyo.Expression(expr=sum(s.expr for s in m.scenario.values()) / len(NAMES))
m.tail = adc.ConditionalValueAtRisk(loss=m.scenario, level=LEVEL)
m.cost = pyo.Objective(expr=m.mean)
stochastic = solve(m)
plans = {"least mean": plan()}

# With foresight, each scenario would get capacities of its own.
perfect_information = stochastic - np.mean([solve(scenario_creator(name)) for name in NAMES])
average = scenario_creator("mean", DEMAND.agg(["mean"]))
solve(average)
m.capacity.set_values(average.capacity.extract_values())
stochastic_solution = pyo.value(m.mean) - stochastic

m.cost.expr = m.tail.expr
solve(m)
plans["least CVaR"] = plan()

m.cost.expr = m.mean
m.unmet = adc.OptimalValue(NAMES, rule=least_unmet, link=link)
m.served = adc.Probability(loss=m.unmet)
m.service = pyo.Constraint(expr=m.served.expr >= LEVEL)
solve(m)
plans["service level"] = plan()
unmet = pd.DataFrame({name: s.unmet.extract_values() for name, s in m.scenario.items()}).T

print(pd.DataFrame(plans).T.round(2))
print("Unmet demand under the service level:", unmet[unmet.sum(axis=1) > NOTHING], sep="\n")
print(f"Value of the stochastic solution: {stochastic_solution:.2f}")
print(f"Value of perfect information: {perfect_information:.2f}")
