"""The three plots of `pyomo_adc.plot`, side by side, on the models of two other examples.

They show the objective at each step of a solve, a portfolio's losses with their VaR and CVaR, and
an optimal value along one variable with the solver's models of it. Prints where it saved the
picture: in the file that you name, or else in a temporary folder.

    python examples/pictures.py [picture.png]
"""

import sys
import tempfile
from pathlib import Path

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

path = sys.argv[1] if sys.argv[1:] else Path(tempfile.mkdtemp()) / "pictures.png"
figure.savefig(path)
print("Saved", path)
