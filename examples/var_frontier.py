"""The mean-VaR frontier beside what CVaR reaches. Each point starts from the last.

python examples/var_frontier.py [picture.png]
"""

import sys

import numpy as np
import pyomo.environ as pyo
from matplotlib.figure import Figure
from portfolio_var import portfolio, sorted_var, sp500

import pyomo_adc as adc

returns = sp500().tail(500)
axes = Figure(figsize=(6.4, 3.8), layout="constrained").subplots()
for label, measure, limits in (
    ("limit on VaR", adc.ValueAtRisk, np.linspace(0.0115, 0.03, 8)),
    ("limit on CVaR", adc.ConditionalValueAtRisk, np.linspace(0.018, 0.042, 14)),
):
    m = portfolio(returns, limits[0], measure)
    points = []
    for limit in limits:
        m.most = limit
        if pyo.SolverFactory("prox_adc").solve(m).adc.feasible:
            daily = 100 * returns @ [w.value for w in m.w.values()]
            points.append((sorted_var(-daily), daily.mean()))
            print(f"{label} {limit:.2%}: VaR {points[-1][0]:.3f}%, mean {points[-1][1]:.4f}%")
    axes.plot(*zip(*points, strict=True), "o-", label=label)
axes.set(xlabel="95% VaR of the daily loss (%)", ylabel="mean daily return (%)")
axes.set_title("20 S&P 500 stocks, last 500 days, in sample")
axes.legend()
axes.figure.savefig(sys.argv[1] if sys.argv[1:] else "var_frontier.png", dpi=110)
