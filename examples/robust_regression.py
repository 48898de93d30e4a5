"""Least median regression: the line that is closest to half of the points, whatever the rest do."""

import numpy as np
import pyomo.environ as pyo

import pyomo_adc as adc

random = np.random.default_rng(0)
x = random.uniform(0, 10, 100)
y = 2 + 3 * x + random.normal(0, 0.3, 100)
x[:30] += 20  # these were recorded wrongly
design = np.column_stack([np.ones(100), x])

m = pyo.ConcreteModel()
m.line = pyo.Var(["intercept", "slope"])
m.median = adc.ValueAtRisk(loss=abs(adc.Sampled(design, m.line, -y)), level=0.5)
m.cost = pyo.Objective(expr=m.median.expr)

print(pyo.SolverFactory("prox_adc").solve(m).adc)
print(f"least median: slope {m.line['slope'].value:.1f}")
print(f"least squares: slope {np.linalg.lstsq(design, y, rcond=None)[0][1]:.1f}")
