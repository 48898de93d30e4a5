"""An integer follower: which technologies should a state subsidise, to save the most emissions?

Each firm has a budget, and picks the projects that pay it best. That is a knapsack problem, which
has no optimality conditions to write down. Prints the solver's report, the subsidies, and as a
check the best saving over all subsidies and all portfolios of projects.
"""

import itertools

import numpy as np
import pyomo.environ as pyo

import pyomo_adc  # noqa: F401 (registers OptimalValue and the solver)

FIRMS, TECHNOLOGIES = range(3), range(6)
STEP, STEPS = 5, 2  # a subsidy for one project is a multiple of the step
FUNDS = 40

random = np.random.default_rng(1)
shape = len(FIRMS), len(TECHNOLOGIES)
outlay, profit = random.integers(10, 40, shape), random.integers(-6, 14, shape)
saving, budget = random.integers(5, 60, shape), random.integers(50, 80, len(FIRMS))

m = pyo.ConcreteModel()
m.steps = pyo.Var(TECHNOLOGIES, within=pyo.Integers, bounds=(0, STEPS))


@m.OptimalValue(FIRMS, expose=True)
def firm(b, f):
    b.builds = pyo.Var(TECHNOLOGIES, within=pyo.Binary)
    b.budget = pyo.Constraint(expr=pyo.sum_product(outlay[f], b.builds) <= budget[f])
    b.subsidy = pyo.Expression(expr=STEP * pyo.sum_product(m.steps, b.builds))
    b.gain = pyo.Objective(expr=pyo.sum_product(profit[f], b.builds) + b.subsidy, sense=-1)


paid = sum(STEP * m.steps[t] * m.firm[f].builds[t] for f in FIRMS for t in TECHNOLOGIES)
m.funds = pyo.Constraint(expr=paid <= FUNDS)
m.saved = pyo.Objective(
    expr=sum(saving[f, t] * m.firm[f].builds[t] for f in FIRMS for t in TECHNOLOGIES),
    sense=pyo.maximize,
)


def by_enumeration(steps):
    """The most that these subsidies save. A firm that is indifferent does as the state wishes."""
    subsidy = STEP * np.array(steps)
    portfolios = np.array(list(itertools.product([0, 1], repeat=len(TECHNOLOGIES))))
    replies = []
    for f in FIRMS:
        affordable = portfolios[portfolios @ outlay[f] <= budget[f]]
        gains = affordable @ (profit[f] + subsidy)
        replies.append(affordable[gains == gains.max()])
    outcomes = map(np.array, itertools.product(*replies))
    return max(((saving * o).sum() for o in outcomes if (o @ subsidy).sum() <= FUNDS), default=0)


record = pyo.SolverFactory("prox_adc").solve(m).adc
print(record)
offers = [round(STEP * steps.value) for steps in m.steps.values()]
print(f"Offering {offers} saves {record.objective:.0f} tonnes")
choices = itertools.product(range(STEPS + 1), repeat=len(TECHNOLOGIES))
print(f"The best of all subsidies: {max(map(by_enumeration, choices))}")
