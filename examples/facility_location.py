"""Open warehouses now, and ship from them once the demands are known."""

import numpy as np
import pyomo.environ as pyo

import pyomo_adc  # noqa: F401

SITES = range(5)
TOWNS = range(8)
SCENARIOS = range(20)
SIZE = 90
SHORTFALL = 30  # the cost of a unit that is not delivered

random = np.random.default_rng(0)
opening = random.uniform(100, 250, len(SITES))
distance = np.linalg.norm(
    random.random((len(SITES), 1, 2)) - random.random((len(TOWNS), 2)), axis=2
)
demand = random.lognormal(3, 0.4, (len(SCENARIOS), len(TOWNS)))

m = pyo.ConcreteModel()
m.open = pyo.Var(SITES, within=pyo.Binary)


@m.OptimalValue(SCENARIOS)
def shipping(b, s):
    b.sent = pyo.Var(SITES, TOWNS, within=pyo.NonNegativeReals)
    b.short = pyo.Var(TOWNS, within=pyo.NonNegativeReals)
    b.size = pyo.Constraint(SITES, rule=lambda b, i: sum(b.sent[i, :]) <= SIZE * m.open[i])
    b.need = pyo.Constraint(TOWNS, rule=lambda b, j: sum(b.sent[:, j]) + b.short[j] == demand[s, j])
    driving = sum(10 * distance[pair] * sent for pair, sent in b.sent.items())
    b.cost = pyo.Objective(expr=driving + SHORTFALL * sum(b.short.values()))


expected = sum(b.expr for b in m.shipping.values()) / len(SCENARIOS)
m.cost = pyo.Objective(expr=sum(opening[i] * m.open[i] for i in SITES) + expected)

print(pyo.SolverFactory("prox_adc").solve(m).adc)
print("Open:", [i for i in SITES if m.open[i].value])
