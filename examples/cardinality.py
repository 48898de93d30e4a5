"""The least VaR with at most four stocks, a buy-in of 10%, and round lots of 5%."""

import pyomo.environ as pyo
from portfolio_var import sp500

import pyomo_adc as adc

NAMES = 4
LOTS = 20  # in the whole portfolio
BUY_IN = 2  # lots

returns = sp500().tail(120)
stocks = list(returns)
m = pyo.ConcreteModel()
m.lots = pyo.Var(stocks, within=pyo.NonNegativeIntegers)
m.held = pyo.Var(stocks, within=pyo.Binary)
m.invested = pyo.Constraint(expr=sum(m.lots.values()) == LOTS)
m.few = pyo.Constraint(expr=sum(m.held.values()) <= NAMES)
m.only_held = pyo.Constraint(stocks, rule=lambda m, s: m.lots[s] <= LOTS * m.held[s])
m.buy_in = pyo.Constraint(stocks, rule=lambda m, s: m.lots[s] >= BUY_IN * m.held[s])
m.risk = adc.ValueAtRisk(loss=adc.Sampled(-returns / LOTS, m.lots), level=0.95)
m.cost = pyo.Objective(expr=m.risk.expr)

print(pyo.SolverFactory("prox_adc").solve(m, effort=0.2).adc)
bought = {stock: round(lots.value) for stock, lots in m.lots.items() if lots.value}
print(len(bought), "names:", bought)
