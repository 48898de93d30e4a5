"""Stochastic facility location: open warehouses now, and ship once the demands are known.

The first stage chooses among five sites, with binary variables. The second is a transport LP to
eight towns in each of 20 scenarios. It minimises the opening costs plus the expected cost of
shipping and shortfalls. Prints the solver's report and the sites to open.
"""

import numpy as np
import pyomo.environ as pyo

import pyomo_adc  # noqa: F401 (registers m.OptimalValue and the solver)

SITES = range(5)
TOWNS = range(8)
SCENARIOS = range(20)
CAPACITY = 90
SHORTFALL = 30  # the cost of a unit that is not delivered

random = np.random.default_rng(0)
opening_cost = random.uniform(100, 250, len(SITES))
site_positions = random.random((len(SITES), 2))
town_positions = random.random((len(TOWNS), 2))
distance = np.linalg.norm(site_positions[:, None] - town_positions, axis=2)
demand = random.lognormal(3, 0.4, (len(SCENARIOS), len(TOWNS)))

m = pyo.ConcreteModel()
m.open = pyo.Var(SITES, within=pyo.Binary)


@m.OptimalValue(SCENARIOS)
def shipping(b, s):
    b.sent = pyo.Var(SITES, TOWNS, within=pyo.NonNegativeReals)
    b.short = pyo.Var(TOWNS, within=pyo.NonNegativeReals)
    b.supply = pyo.Constraint(SITES, rule=lambda b, i: sum(b.sent[i, :]) <= CAPACITY * m.open[i])
    b.need = pyo.Constraint(TOWNS, rule=lambda b, j: sum(b.sent[:, j]) + b.short[j] == demand[s, j])
    driving = sum(10 * distance[pair] * sent for pair, sent in b.sent.items())
    b.cost = pyo.Objective(expr=driving + SHORTFALL * sum(b.short.values()))


expected = sum(b.expr for b in m.shipping.values()) / len(SCENARIOS)
m.cost = pyo.Objective(expr=sum(opening_cost[i] * m.open[i] for i in SITES) + expected)

results = pyo.SolverFactory("prox_adc").solve(m)
print(results.adc)
print("Open:", [i for i in SITES if m.open[i].value])
