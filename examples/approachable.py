"""Sparse regression: least squares plus a price of 2 for each nonzero coefficient.

The count of nonzeros jumps at zero. `Approachable` states it as the limit, as gamma falls to 0, of
a difference g - h of convex functions. The data come from coefficients 2, -1.5 and 1 on features
0, 3 and 6. Prints the solver's report and the nonzero coefficients that it finds.
"""

import numpy as np
import pyomo.environ as pyo

import pyomo_adc as adc

random = np.random.default_rng(0)
features = random.standard_normal((30, 8))
true_coefficients = [2, 0, 0, -1.5, 0, 0, 1, 0]
targets = features @ true_coefficients + 0.1 * random.standard_normal(30)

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
nonzeros = sum(term.expr for term in m.nonzero.values())
m.cost = pyo.Objective(expr=sum(errors**2) + 2 * nonzeros)

results = pyo.SolverFactory("prox_adc").solve(m)
print(results.adc)
print("nonzero:", {j: round(x.value, 2) for j, x in m.x.items() if x.value})
