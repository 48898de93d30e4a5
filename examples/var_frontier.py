"""The efficient frontier of mean return against value at risk (VaR), beside what CVaR gives.

It solves the model of portfolio_var.py on the last 500 days for a range of limits, first on VaR and
then on CVaR. Each solve starts from the last one's weights. Prints the VaR and the mean return at
each limit. Given a file name, it also draws both curves.

    python examples/var_frontier.py [picture.png]
"""

import sys

import numpy as np
import pyomo.environ as pyo
from matplotlib.figure import Figure
from portfolio_var import portfolio, sorted_var, sp500

import pyomo_adc as adc


def frontier(returns, label, measure, limits):
    """The VaR and the mean return, in percent, of the best portfolio for each feasible limit."""
    m = portfolio(returns, limits[0], measure)
    points = []
    for limit in limits:
        m.most = limit
        results = pyo.SolverFactory("prox_adc").solve(m)
        if results.adc.feasible:
            daily = 100 * returns @ [w.value for w in m.w.values()]
            risk = sorted_var(-daily)
            points.append((risk, daily.mean()))
            print(f"{label} {limit:.2%}: VaR {risk:.3f}%, mean {daily.mean():.4f}%")
    return np.array(points)


returns = sp500().tail(500)
curves = {}
for label, measure, limits in (
    ("limit on VaR", adc.ValueAtRisk, np.linspace(0.0115, 0.03, 8)),
    ("limit on CVaR", adc.ConditionalValueAtRisk, np.linspace(0.018, 0.042, 14)),
):
    curves[label] = frontier(returns, label, measure, limits)

if sys.argv[1:]:
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.subplots()
    for label, points in curves.items():
        axes.plot(*points.T, "o-", label=label)
    axes.set(xlabel="95% VaR of the daily loss (%)", ylabel="mean daily return (%)")
    axes.set_title("20 S&P 500 stocks, last 500 days, in sample")
    axes.legend()
    figure.savefig(sys.argv[1])
