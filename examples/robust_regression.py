"""Least median regression: the line that is closest to half of the points, whatever the rest do.

The true slope is 3, but 30 of the 100 points have a wrong x. The median absolute residual is a
value at risk at level 0.5. Prints the solver's report, and the slope beside that of least squares.
"""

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
residuals = adc.Sampled(design, m.line, -y)  # design @ line - y, with a scenario for each point
m.median = adc.ValueAtRisk(loss=abs(residuals), level=0.5)
m.cost = pyo.Objective(expr=m.median.expr)

results = pyo.SolverFactory("prox_adc").solve(m)
print(results.adc)
print(f"least median: slope {m.line['slope'].value:.1f}")
least_squares = np.linalg.lstsq(design, y, rcond=None)[0]
print(f"least squares: slope {least_squares[1]:.1f}")
