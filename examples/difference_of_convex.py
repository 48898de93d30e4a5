"""Point packing: place five points in the unit square so that the closest two are far apart.

A minimum of distances is neither convex nor concave, but it is a difference of convex functions,
which the solver finds in `adc.minimum` and `adc.norm`. The best value is sqrt(2) / 2. Prints the
solver's report and the points.
"""

import itertools

import pyomo.environ as pyo

import pyomo_adc as adc

m = pyo.ConcreteModel()
m.point = pyo.Var(range(5), ["x", "y"], bounds=(0, 1))
distances = [
    adc.norm(m.point[i, axis] - m.point[j, axis] for axis in "xy")
    for i, j in itertools.combinations(range(5), 2)
]
m.separation = pyo.Objective(expr=adc.minimum(distances), sense=pyo.maximize)

results = pyo.SolverFactory("prox_adc").solve(m, starts=10)
print(results.adc)
print([(round(m.point[i, "x"].value, 3), round(m.point[i, "y"].value, 3)) for i in range(5)])
