"""A two-stage stochastic program: Birge and Louveaux's farmer plants now, and trades after harvest.

The farmer divides 500 acres among three crops. The harvest is poor, average or good, each as likely
as the others, and in each case an LP buys what is lacking and sells the rest. Prints the solver's
report, whose objective is minus the expected profit, the acres, and one second-stage decision.
"""

import pyomo.environ as pyo

import pyomo_adc  # noqa: F401 (registers m.OptimalValue and the solver)

PLANTING = {"wheat": 150, "corn": 230, "beets": 260}  # the cost of an acre
HARVEST = {"wheat": 2.5, "corn": 3, "beets": 20}  # tons from an acre in an average year
NEED = {"wheat": 200, "corn": 240, "beets": 0}  # tons to feed the cattle
BUY = {"wheat": 238, "corn": 210}  # the price of a ton
SELL = {"wheat": 170, "corn": 150, "beets": 10}  # for beets, the price beyond the quota
WEATHER = [0.8, 1, 1.2]  # the harvest, relative to an average year

m = pyo.ConcreteModel()
m.acres = pyo.Var(list(PLANTING), within=pyo.NonNegativeReals)
m.land = pyo.Constraint(expr=sum(m.acres.values()) <= 500)


# One inner LP for each scenario. Its optimal cost is m.trade[weather].expr.
@m.OptimalValue(WEATHER)
def trade(b, weather):
    b.buy = pyo.Var(list(BUY), within=pyo.NonNegativeReals)
    b.sell = pyo.Var(list(SELL), within=pyo.NonNegativeReals)
    b.quota = pyo.Var(bounds=(0, 6000))  # the beets that are sold at the full price of 36

    @b.Constraint(list(NEED))
    def balance(b, crop):
        harvested = weather * HARVEST[crop] * m.acres[crop]
        if crop == "beets":
            return harvested - b.quota - b.sell[crop] >= NEED[crop]
        return harvested + b.buy[crop] - b.sell[crop] >= NEED[crop]

    income = 36 * b.quota + pyo.sum_product(SELL, b.sell)
    b.cost = pyo.Objective(expr=pyo.sum_product(BUY, b.buy) - income)


expected = sum(term.expr for term in m.trade.values()) / len(WEATHER)
m.cost = pyo.Objective(expr=pyo.sum_product(PLANTING, m.acres) + expected)

results = pyo.SolverFactory("prox_adc").solve(m)
print(results.adc)
print({crop: round(acres.value) for crop, acres in m.acres.items()})
print("Corn bought after a poor harvest:", round(m.trade[0.8].buy["corn"].value))
