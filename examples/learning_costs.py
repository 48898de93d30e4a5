"""Inverse optimisation: learn the costs of four power plants from how they were run on 80 days.

On each day an operator met the demand at the least cost, from the plants and from imports. Its
decisions were recorded with noise. The leader looks for the costs at which the optimal decisions,
one follower for each day, are closest to the records. Prints the solver's report, the costs and
the mean squared error, and as a check the error of a fit by SciPy.
"""

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import least_squares

import pyomo_adc  # noqa: F401 (registers OptimalValue and the solver)

DAYS = range(80)
PLANTS = range(4)
TRUE_COSTS = np.array([12.0, 25.0, 33.0, 48.0])  # of a plant's first unit
SLOPES = np.array([0.3, 0.4, 0.25, 0.5])  # by which each further unit costs more
SIZES = np.array([70, 60, 90, 50])
IMPORTS = 65  # their price is known, and fixes the level of the other costs


def by_marginal_cost(costs, demands):
    """The outputs by day and plant. Each plant runs up to the price at which demand is met."""
    prices = np.sort([*costs, *(costs + SLOPES * SIZES), IMPORTS])
    outputs = np.clip((prices[prices <= IMPORTS, None] - costs) / SLOPES, 0, SIZES)
    return np.transpose([np.interp(demands, outputs.sum(axis=1), each) for each in outputs.T])


random = np.random.default_rng(0)
demands = random.uniform(20, 300, len(DAYS))
seen = by_marginal_cost(TRUE_COSTS, demands) + random.normal(0, 3, (len(DAYS), len(PLANTS)))

m = pyo.ConcreteModel()
m.cost = pyo.Var(PLANTS, bounds=(0, 60), initialize=30)


# With expose=True, the leader's objective may use each day's optimal outputs.
@m.OptimalValue(DAYS, expose=True)
def day(b, d):
    b.output = pyo.Var(PLANTS, bounds=lambda b, j: (0, SIZES[j]))
    b.imported = pyo.Var(within=pyo.NonNegativeReals)
    b.balance = pyo.Constraint(expr=sum(b.output.values()) + b.imported == demands[d])
    running = sum(m.cost[j] * x + SLOPES[j] / 2 * x**2 for j, x in b.output.items())
    b.total = pyo.Objective(expr=running + IMPORTS * b.imported)


squares = ((m.day[d].output[j] - seen[d, j]) ** 2 for d in DAYS for j in PLANTS)
m.error = pyo.Objective(expr=sum(squares) / seen.size)

results = pyo.SolverFactory("prox_adc").solve(m)
print(results.adc)
learnt = np.array([cost.value for cost in m.cost.values()])
print(f"costs {learnt.round(1)}, error {pyo.value(m.error):.4f}")
fit = least_squares(lambda costs: (by_marginal_cost(costs, demands) - seen).ravel(), TRUE_COSTS)
print(f"SciPy's fit, started from the true costs: {np.mean(fit.fun**2):.4f}")
