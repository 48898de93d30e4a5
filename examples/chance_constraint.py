"""A chance constraint: the cheapest cattle feed that has enough protein with probability 0.95.

This is problem 73 of Hock and Schittkowski. The protein contents of four ingredients are
independent and normal, which makes the model convex. Prints the solver's report and the share of
each ingredient.
"""

import pyomo.environ as pyo

import pyomo_adc as adc

COST = [24.55, 26.75, 39, 40.5]
FAT = [2.3, 5.6, 11.1, 1.3]
PROTEIN_MEAN = [12, 11.9, 41.8, 52.1]
PROTEIN_VARIANCE = [0.28, 0.19, 20.5, 0.62]

m = pyo.ConcreteModel()
m.share = pyo.Var(range(4), within=pyo.NonNegativeReals)
m.whole = pyo.Constraint(expr=sum(m.share.values()) == 1)
m.fat = pyo.Constraint(expr=pyo.sum_product(FAT, m.share) >= 5)

protein = adc.Normal(PROTEIN_MEAN, PROTEIN_VARIANCE, m.share)
# The value at risk of a gain is the amount that is reached with probability 0.95.
m.assured = adc.ValueAtRisk(gain=protein, level=0.95)
m.protein = pyo.Constraint(expr=m.assured.expr >= 21)
m.cost = pyo.Objective(expr=pyo.sum_product(COST, m.share))

results = pyo.SolverFactory("prox_adc").solve(m)
print(results.adc)
print([round(share.value, 4) for share in m.share.values()])
