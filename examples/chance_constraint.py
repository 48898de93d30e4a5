"""Cattle feed (Hock and Schittkowski's 73): enough protein with probability 0.95."""

import pyomo.environ as pyo

import pyomo_adc as adc

m = pyo.ConcreteModel()
m.share = pyo.Var(range(4), within=pyo.NonNegativeReals)
m.whole = pyo.Constraint(expr=sum(m.share.values()) == 1)
m.fat = pyo.Constraint(expr=pyo.sum_product([2.3, 5.6, 11.1, 1.3], m.share) >= 5)

protein = adc.Normal([12, 11.9, 41.8, 52.1], [0.28, 0.19, 20.5, 0.62], m.share)
m.assured = adc.ValueAtRisk(gain=protein, level=0.95)
m.protein = pyo.Constraint(expr=m.assured.expr >= 21)
m.cost = pyo.Objective(expr=pyo.sum_product([24.55, 26.75, 39, 40.5], m.share))

print(pyo.SolverFactory("prox_adc").solve(m).adc)
print([round(share.value, 4) for share in m.share.values()])
