"""The portfolio with the least value at risk, under a cardinality limit and in round lots.

It holds at most four of 20 S&P 500 stocks, in lots of 5%, with at least 10% in each stock that it
holds. The risk is the 95% value at risk of the daily loss over the last 120 days. Prints the
solver's report and the lots of each stock bought.
"""

import pyomo.environ as pyo
from portfolio_var import sp500

import pyomo_adc as adc

MOST_STOCKS = 4
LOTS = 20  # in the whole portfolio
BUY_IN = 2  # the fewest lots of a stock that is held

returns = sp500().tail(120)
stocks = list(returns)
m = pyo.ConcreteModel()
m.lots = pyo.Var(stocks, within=pyo.NonNegativeIntegers)
m.held = pyo.Var(stocks, within=pyo.Binary)
m.invested = pyo.Constraint(expr=sum(m.lots.values()) == LOTS)
m.few = pyo.Constraint(expr=sum(m.held.values()) <= MOST_STOCKS)
m.only_held = pyo.Constraint(stocks, rule=lambda m, s: m.lots[s] <= LOTS * m.held[s])
m.buy_in = pyo.Constraint(stocks, rule=lambda m, s: m.lots[s] >= BUY_IN * m.held[s])
m.risk = adc.ValueAtRisk(loss=adc.Sampled(-returns / LOTS, m.lots), level=0.95)
m.cost = pyo.Objective(expr=m.risk.expr)

results = pyo.SolverFactory("prox_adc").solve(m)
print(results.adc)
bought = {stock: round(lots.value) for stock, lots in m.lots.items() if lots.value}
print(len(bought), "names:", bought)
