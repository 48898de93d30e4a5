"""Two-stage robust location: size depots now, see the worst surge of demand, and then ship.

The model states the three levels as they are. Below it is the loop that it replaces, column and
constraint generation, with a dual and a big-M derived by hand. Prints the solver's report, the plan
and its worst case, and that loop's cost.
"""

import numpy as np
import pyomo.environ as pyo

import pyomo_adc as adc

SITES, TOWNS = range(5), range(8)
SURGES = 3  # at most so many towns' worth at once
LARGEST = 400  # size of a depot
PENALTY = 90  # for a unit that is not delivered

random = np.random.default_rng(4)
demand = random.integers(40, 120, len(TOWNS))
surge = random.integers(10, 60, len(TOWNS))
opening, building = random.integers(400, 900, len(SITES)), random.integers(8, 16, len(SITES))
freight = random.integers(3, 40, (len(SITES), len(TOWNS)))


def first_stage():
    """A model of the depots, and their cost."""
    m = pyo.ConcreteModel()
    m.open = pyo.Var(SITES, within=pyo.Binary)
    m.size = pyo.Var(SITES, bounds=(0, LARGEST))
    m.only_if_open = pyo.Constraint(SITES, rule=lambda m, i: m.size[i] <= LARGEST * m.open[i])
    return m, sum(opening[i] * m.open[i] + building[i] * m.size[i] for i in SITES)


def shipping(b, size, share):
    """Declare the last stage on a block, and return its cost."""
    b.sent = pyo.Var(SITES, TOWNS, within=pyo.NonNegativeReals)
    b.missed = pyo.Var(TOWNS, within=pyo.NonNegativeReals)
    b.stock = pyo.Constraint(SITES, rule=lambda b, i: sum(b.sent[i, :]) <= size[i])
    b.served = pyo.Constraint(
        TOWNS, rule=lambda b, j: sum(b.sent[:, j]) + b.missed[j] >= demand[j] + surge[j] * share[j]
    )
    return sum(freight[ij] * x for ij, x in b.sent.items()) + PENALTY * sum(b.missed.values())


m, investment = first_stage()
m.nature = nature = adc.OptimalValue()
nature.share = pyo.Var(TOWNS, bounds=(0, 1))
nature.limit = pyo.Constraint(expr=sum(nature.share.values()) <= SURGES)
nature.reply = reply = adc.OptimalValue()
reply.cost = pyo.Objective(expr=shipping(reply, m.size, nature.share))
nature.harm = pyo.Objective(expr=reply.expr, sense=pyo.maximize)
m.cost = pyo.Objective(expr=investment + nature.expr)


def optimum(model):
    pyo.assert_optimal_termination(
        pyo.SolverFactory("highs").solve(model, options={"mip_rel_gap": 0})
    )
    return pyo.value(model.goal)


def worst_case(size):
    """The dual of shipping. No price exceeds the penalty, and some worst case has whole shares."""
    d = pyo.ConcreteModel()
    d.share = pyo.Var(TOWNS, within=pyo.Binary)
    d.rent = pyo.Var(SITES, within=pyo.NonNegativeReals)
    d.price = pyo.Var(TOWNS, bounds=(0, PENALTY))
    d.product = pyo.Var(TOWNS)  # of the price and the share
    d.rows = pyo.ConstraintList()
    d.rows.add(sum(d.share.values()) <= SURGES)
    for j in TOWNS:
        d.rows.add(d.product[j] <= d.price[j])
        d.rows.add(d.product[j] <= PENALTY * d.share[j])
        for i in SITES:
            d.rows.add(d.price[j] - d.rent[i] <= freight[i, j])
    paid = sum(demand[j] * d.price[j] + surge[j] * d.product[j] for j in TOWNS)
    d.goal = pyo.Objective(expr=paid - sum(size[i] * d.rent[i] for i in SITES), sense=pyo.maximize)
    return optimum(d), [round(share.value) for share in d.share.values()]


def by_hand():
    """Add a copy of the last stage for each worst case, until none is worse than planned."""
    master, spent = first_stage()
    master.planned = pyo.Var(within=pyo.NonNegativeReals)
    master.goal = pyo.Objective(expr=spent + master.planned)
    master.case = pyo.Block(pyo.NonNegativeIntegers)
    while True:
        bound = optimum(master)
        worst, share = worst_case([size.value for size in master.size.values()])
        if worst <= master.planned.value + 1e-6 * bound:
            return bound
        case = master.case[len(master.case)]
        case.covered = pyo.Constraint(expr=shipping(case, master.size, share) <= master.planned)


record = pyo.SolverFactory("prox_adc").solve(m, gap=1e-6).adc
print(record)
print("Sizes:", {i: round(size.value) for i, size in m.size.items() if m.open[i].value})
surging = [j for j in TOWNS if nature.share[j].value > 0]
print(f"Towns {surging} surge, for the worst cost {record.objective:.0f}")
print(f"By the hand-written loop: {by_hand():.0f}")
