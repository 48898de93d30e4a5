"""Sparse regression: a price on each nonzero coefficient, as a limit of DC functions."""

import numpy as np
import pyomo.environ as pyo

import pyomo_adc as adc

random = np.random.default_rng(0)
features = random.standard_normal((30, 8))
targets = features @ [2, 0, 0, -1.5, 0, 0, 1, 0] + 0.1 * random.standard_normal(30)

m = pyo.ConcreteModel()
m.x = pyo.Var(range(8), bounds=(-5, 5), initialize=0)
# g - h is min(|x| / gamma, 1), which tends to 1 unless x is 0.
m.nonzero = adc.Approachable(
    range(8),
    g=lambda m, gamma, j: abs(m.x[j]) / gamma,
    h=lambda m, gamma, j: adc.maximum(abs(m.x[j]) / gamma - 1, 0),
    limit=lambda m, j: pyo.Expr_if(m.x[j] == 0, 0, 1),
)
errors = features @ list(m.x.values()) - targets
m.cost = pyo.Objective(expr=sum(errors**2) + 2 * sum(term.expr for term in m.nonzero.values()))

print(pyo.SolverFactory("prox_adc").solve(m).adc)
print("nonzero:", {j: round(x.value, 2) for j, x in m.x.items() if x.value})
