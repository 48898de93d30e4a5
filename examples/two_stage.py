"""Birge and Louveaux's farmer: plant now, then trade once the harvest is known."""

import pyomo.environ as pyo

import pyomo_adc  # noqa: F401

PLANTING = {"wheat": 150, "corn": 230, "beets": 260}
HARVEST = {"wheat": 2.5, "corn": 3, "beets": 20}
NEED = {"wheat": 200, "corn": 240, "beets": 0}
BUY = {"wheat": 238, "corn": 210}
SELL = {"wheat": 170, "corn": 150, "beets": 10}

m = pyo.ConcreteModel()
m.acres = pyo.Var(list(PLANTING), within=pyo.NonNegativeReals)
m.land = pyo.Constraint(expr=sum(m.acres.values()) <= 500)


@m.OptimalValue([0.8, 1, 1.2])
def trade(b, weather):
    b.buy = pyo.Var(list(BUY), within=pyo.NonNegativeReals)
    b.sell = pyo.Var(list(SELL), within=pyo.NonNegativeReals)
    b.quota = pyo.Var(bounds=(0, 6000))  # beets at the full price

    @b.Constraint(list(NEED))
    def balance(b, crop):
        other = b.buy[crop] if crop in BUY else -b.quota
        return weather * HARVEST[crop] * m.acres[crop] + other - b.sell[crop] >= NEED[crop]

    income = 36 * b.quota + pyo.sum_product(SELL, b.sell)
    b.cost = pyo.Objective(expr=pyo.sum_product(BUY, b.buy) - income)


expected = sum(term.expr for term in m.trade.values()) / 3
m.cost = pyo.Objective(expr=pyo.sum_product(PLANTING, m.acres) + expected)

print(pyo.SolverFactory("prox_adc").solve(m).adc)
print({crop: round(acres.value) for crop, acres in m.acres.items()})
print("Corn bought after a poor harvest:", round(m.trade[0.8].buy["corn"].value))
