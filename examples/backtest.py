"""A rolling backtest of the portfolio with the least value at risk (VaR), after trading fees.

Each month it minimises the 95% VaR of the last 500 days plus the fees for rebalancing, and holds
those weights for the next 21 days. One model serves all months: `set_data` moves its window.
Prints the out-of-sample VaR of this strategy and of equal weights. Given a file name, it also
draws the wealth of both.

    python examples/backtest.py [picture.png]
"""

import sys

import pandas as pd
import pyomo.environ as pyo
from matplotlib.figure import Figure
from portfolio_var import sorted_var, sp500

import pyomo_adc as adc

WINDOW = 500  # trading days
MONTH = 21  # trading days
MONTHS = 12
FEE = 0.002  # of each amount that is bought or sold

returns = sp500().tail(WINDOW + MONTHS * MONTH)
m = pyo.ConcreteModel()
m.w = pyo.Var(list(returns), bounds=(0, 1))
m.held = pyo.Param(list(returns), mutable=True, initialize=1 / returns.shape[1])
m.invested = pyo.Constraint(expr=sum(m.w.values()) == 1)
m.fees = pyo.Expression(expr=FEE * sum(abs(m.w[stock] - m.held[stock]) for stock in m.w))
m.risk = adc.ValueAtRisk(loss=adc.Sampled(-returns[:WINDOW], m.w), level=0.95)
m.cost = pyo.Objective(expr=m.risk.expr + m.fees)

solver = pyo.SolverFactory("prox_adc", effort=0.2)  # a shorter search than the default
months = []
for end in range(WINDOW, len(returns), MONTH):
    m.risk.set_data(loss=adc.Sampled(-returns[end - WINDOW : end], m.w))
    pyo.assert_optimal_termination(solver.solve(m))
    weights = pd.Series(m.w.extract_values())
    earned = returns[end : end + MONTH] @ weights
    earned.iloc[0] -= pyo.value(m.fees)
    months.append(earned)
    m.held.store_values(weights.to_dict())

daily = pd.DataFrame(
    {"least VaR": pd.concat(months), "equal weights": returns[WINDOW:].mean(axis=1)}
)
for name, series in daily.items():
    print(f"{name}: out-of-sample VaR {sorted_var(-series.to_numpy()):.2%}")

if sys.argv[1:]:
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.subplots()
    wealth = (1 + daily).cumprod()
    axes.plot(wealth, label=list(wealth))
    axes.set(xlabel="date", ylabel="wealth, from 1 at the start")
    axes.set_title("20 S&P 500 stocks, rebalanced monthly, out of sample")
    axes.legend()
    figure.savefig(sys.argv[1])
