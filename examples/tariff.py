"""A tariff for 200 households: what to charge for an electric car's energy, by day and by night.

Each household charges at home by day, at home by night, or at a public station, whichever costs it
least. The supplier foresees this, so the households are the followers of a bilevel program. Prints
the solver's report, the prices and the profit, the profit if every tie goes against the supplier,
and as a check the best profit on a grid of prices.
"""

import numpy as np
import pyomo.environ as pyo

import pyomo_adc  # noqa: F401 (registers OptimalValue and the solver)

HOUSEHOLDS = 200
WHOLESALE = {"day": 19, "night": 11}  # all prices are in cents for one kWh
HIGHEST = 60

random = np.random.default_rng(0)
needs = random.integers(20, 80, HOUSEHOLDS)  # kWh in a week
stations = random.normal(42, 7, HOUSEHOLDS).round()  # the price at the nearest one
bothers = random.gamma(2, 6, HOUSEHOLDS).round()  # what waiting for the night is felt to cost

m = pyo.ConcreteModel()
m.price = pyo.Var(list(WHOLESALE), bounds=(0, HIGHEST))


# One indexed term holds all the followers. With expose=True, the profit may use their variables.
@m.OptimalValue(range(HOUSEHOLDS), expose=True)
def household(b, i):
    costs = {"day": m.price["day"], "night": m.price["night"] + bothers[i], "station": stations[i]}
    b.buys = pyo.Var(list(costs), within=pyo.NonNegativeReals)
    b.need = pyo.Constraint(expr=sum(b.buys.values()) == needs[i])
    b.cost = pyo.Objective(expr=sum(cost * b.buys[source] for source, cost in costs.items()))


sold = {time: sum(b.buys[time] for b in m.household.values()) for time in WHOLESALE}
cents = sum((m.price[time] - WHOLESALE[time]) * sold[time] for time in WHOLESALE)
m.profit = pyo.Objective(expr=cents / 100, sense=pyo.maximize)


def by_comparison(day, night):
    """The profit if each household takes its cheapest source, and breaks ties for the supplier."""
    costs = np.array([np.full(HOUSEHOLDS, day), night + bothers, stations])
    margins = np.array([[day - WHOLESALE["day"]], [night - WHOLESALE["night"]], [0]])
    return needs @ np.where(costs == costs.min(axis=0), margins, -np.inf).max(axis=0) / 100


record = pyo.SolverFactory("prox_adc").solve(m).adc
print(record)
print(f"If every tie goes against the supplier: {record.worst_objective:.2f}")
day, night = (price.value for price in m.price.values())
print(f"day {day:.2f}, night {night:.2f}, profit {record.objective:.2f}")
# The data are in whole cents, so the best prices are too.
grid = range(HIGHEST + 1)
profits = np.array([[by_comparison(day, night) for day in grid] for night in grid])
print(f"The best of all prices in whole cents: {profits.max():.2f}")
