"""Spread five points in the unit square. The best least distance is sqrt(2) / 2."""

import itertools

import pyomo.environ as pyo

import pyomo_adc as adc

m = pyo.ConcreteModel()
m.at = pyo.Var(range(5), ["x", "y"], bounds=(0, 1))
distances = [
    adc.norm(m.at[i, axis] - m.at[j, axis] for axis in "xy")
    for i, j in itertools.combinations(range(5), 2)
]
m.spread = pyo.Objective(expr=adc.minimum(distances), sense=pyo.maximize)

print(pyo.SolverFactory("prox_adc").solve(m, starts=10).adc)
print([(round(m.at[i, "x"].value, 3), round(m.at[i, "y"].value, 3)) for i in range(5)])
