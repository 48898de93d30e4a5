"""A majorize-minimize loop of your own, with the transformation `adc.majorize` and HiGHS.

The model buys stock, and pays 5 for each unit of the 80% value at risk of the shortage. The
transformation approximates that term, more closely for a smaller gamma, and replaces it by a convex
function above the approximation. Prints the stock and its true cost after each of four solves.
"""

import pyomo.environ as pyo

import pyomo_adc as adc

m = pyo.ConcreteModel()
m.stock = pyo.Var(bounds=(0, 200), initialize=150)
m.shortage = adc.ValueAtRisk(loss=[demand - m.stock for demand in range(10, 101, 10)], level=0.8)
m.cost = pyo.Objective(expr=m.stock + 5 * adc.maximum(m.shortage.expr, 0))

majorize = pyo.TransformationFactory("adc.majorize")
highs = pyo.SolverFactory("highs")
convex = majorize.create_using(m, gamma=0.4, proximal_weight=0)
for gamma in (0.2, 0.1, 0.05, 0.05):
    highs.solve(convex)
    majorize.update(convex, gamma=gamma)  # majorize again, at the new point
    print(f"stock {convex.stock.value:.1f}, true cost {pyo.value(convex.cost):.1f}")
