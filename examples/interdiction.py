"""Shortest-path interdiction: delay three roads of a grid to make the trip across it longest.

The traveller sees the delays and then takes the shortest route between opposite corners, so the
objective is the optimal value of a shortest-path LP. Prints the solver's report, the roads to
delay and the route's length, and as a check that length by Dijkstra's algorithm.
"""

import numpy as np
import pyomo.environ as pyo
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import dijkstra

import pyomo_adc as adc

SIDE = 6
TOWNS = range(SIDE * SIDE)
EASTWARD = [(town, town + 1) for town in TOWNS if (town + 1) % SIDE]
SOUTHWARD = [(town, town + SIDE) for town in TOWNS[:-SIDE]]
ROADS = EASTWARD + SOUTHWARD
ORIGIN = TOWNS[0]
DESTINATION = TOWNS[-1]

random = np.random.default_rng(0)
LENGTH = dict(zip(ROADS, random.integers(1, 10, len(ROADS)).tolist(), strict=True))
DELAY = dict(zip(ROADS, random.integers(5, 20, len(ROADS)).tolist(), strict=True))

m = pyo.ConcreteModel()
m.delayed = pyo.Var(ROADS, within=pyo.Binary)
m.budget = pyo.Constraint(expr=sum(m.delayed.values()) <= 3)
m.time = pyo.Expression(ROADS, rule=lambda m, *road: LENGTH[road] + DELAY[road] * m.delayed[road])

m.route = adc.OptimalValue()
m.route.flow = pyo.Var(ROADS, within=pyo.NonNegativeReals)
m.route.length = pyo.Objective(expr=pyo.sum_product(m.time, m.route.flow))


@m.route.Constraint(TOWNS)
def balance(route, town):
    leaving = sum(route.flow[start, end] for start, end in ROADS if start == town)
    arriving = sum(route.flow[start, end] for start, end in ROADS if end == town)
    return leaving - arriving == (town == ORIGIN) - (town == DESTINATION)


m.damage = pyo.Objective(expr=m.route.expr, sense=pyo.maximize)

results = pyo.SolverFactory("prox_adc").solve(m)
print(results.adc)
delayed = [road for road in ROADS if m.delayed[road].value]
print(f"Delay {delayed}: length {pyo.value(m.damage):.0f}")

times = [pyo.value(m.time[road]) for road in ROADS]
network = csr_matrix((times, np.transpose(ROADS)), shape=(len(TOWNS), len(TOWNS)))
print(f"By Dijkstra's algorithm: {dijkstra(network, indices=ORIGIN)[DESTINATION]:.0f}")
