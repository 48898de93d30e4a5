"""Delay three roads of a grid so that the shortest way across it is as long as possible."""

import numpy as np
import pyomo.environ as pyo
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import dijkstra

import pyomo_adc as adc

SIDE = 6
TOWNS = range(SIDE * SIDE)
ROADS = [(t, t + 1) for t in TOWNS if (t + 1) % SIDE] + [(t, t + SIDE) for t in TOWNS[:-SIDE]]
random = np.random.default_rng(0)
LENGTH = dict(zip(ROADS, random.integers(1, 10, len(ROADS)).tolist(), strict=True))
DELAY = dict(zip(ROADS, random.integers(5, 20, len(ROADS)).tolist(), strict=True))

m = pyo.ConcreteModel()
m.hit = pyo.Var(ROADS, within=pyo.Binary)
m.budget = pyo.Constraint(expr=sum(m.hit.values()) <= 3)
m.time = pyo.Expression(ROADS, rule=lambda m, *r: LENGTH[r] + DELAY[r] * m.hit[r])

m.way = way = adc.OptimalValue()
way.flow = pyo.Var(ROADS, within=pyo.NonNegativeReals)
way.length = pyo.Objective(expr=pyo.sum_product(m.time, way.flow))


@way.Constraint(TOWNS)
def balance(way, town):
    leaving = sum(way.flow[r] * (1 if r[0] == town else -1) for r in ROADS if town in r)
    return leaving == (town == TOWNS[0]) - (town == TOWNS[-1])


m.damage = pyo.Objective(expr=way.expr, sense=pyo.maximize)

print(pyo.SolverFactory("prox_adc").solve(m).adc)
print(f"Delay {[r for r in ROADS if m.hit[r].value]}: length {pyo.value(m.damage):.0f}")
times = csr_matrix(([pyo.value(m.time[r]) for r in ROADS], np.transpose(ROADS)), (len(TOWNS),) * 2)
print(f"By Dijkstra's algorithm: {dijkstra(times, indices=0)[-1]:.0f}")
