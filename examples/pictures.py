"""The three pictures of `pyomo_adc.plot`, side by side.

python examples/pictures.py [picture.png]
"""

import sys

import pyomo.environ as pyo
from inverse_optimal_value import build
from matplotlib.figure import Figure
from portfolio_var import portfolio, sp500

from pyomo_adc import plot

solver = pyo.SolverFactory("prox_adc")
figure = Figure(figsize=(13, 3.8), layout="constrained")
left, middle, right = figure.subplots(1, 3)

m, observed = build()
m.fit = pyo.Objective(expr=sum(abs(observed[p] - m.f[p].expr) for p in m.f))
plot.majorizers(m.f[0], m.x[0], gamma=0.3, span=(-4, 4), ax=right)
plot.convergence(solver.solve(m), ax=left)

m = portfolio(sp500().tail(500), limit=0.015)
solver.solve(m)
plot.distribution(m.risk, ax=middle)

figure.savefig(sys.argv[1] if sys.argv[1:] else "pictures.png", dpi=100)
