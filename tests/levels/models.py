"""Small models with integer, nonconvex and nested inner problems, whose optima are known."""

import itertools

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import linprog

import pyomo_adc as adc


def moore_bard(leader=pyo.Integers, follower=pyo.Integers):
    """Moore and Bard's example: -22 at (2, 2) with integers, and -18 at (8, 1) without."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(within=leader, bounds=(0, 10))
    m.f = f = adc.OptimalValue(expose=True)
    f.y = pyo.Var(within=follower, bounds=(0, 5))
    f.rows = pyo.ConstraintList()
    for a, b, side in [(-25, 20, 30), (1, 2, 10), (2, -1, 15), (-2, -10, -15)]:
        f.rows.add(a * m.x + b * f.y <= side)
    f.cost = pyo.Objective(expr=f.y)
    m.cost = pyo.Objective(expr=-m.x - 10 * f.y)
    return m


DEMAND = np.array([206.0, 274, 220])
WAY = np.array([[22.0, 33, 24], [33, 23, 30], [20, 25, 27]])


def zeng_zhao():
    """Their robust location example, whose optimum is 33,680. Too little capacity is infeasible."""
    towns = range(3)
    m = pyo.ConcreteModel()
    m.open = pyo.Var(towns, within=pyo.Binary)
    m.size = pyo.Var(towns, bounds=(0, None))
    m.room = pyo.Constraint(towns, rule=lambda _, i: m.size[i] <= 800 * m.open[i])
    m.nature = a = adc.OptimalValue()
    a.g = pyo.Var(towns, bounds=(0, 1))
    a.all = pyo.Constraint(expr=sum(a.g.values()) <= 1.8)
    a.two = pyo.Constraint(expr=a.g[0] + a.g[1] <= 1.2)
    a.shipping = b = adc.OptimalValue()
    b.x = pyo.Var(towns, towns, bounds=(0, None))
    b.sent = pyo.Constraint(towns, rule=lambda _, i: sum(b.x[i, :]) <= m.size[i])
    b.met = pyo.Constraint(towns, rule=lambda _, j: sum(b.x[:, j]) >= DEMAND[j] + 40 * a.g[j])
    b.cost = pyo.Objective(expr=sum(WAY[key] * x for key, x in b.x.items()))
    a.worst = pyo.Objective(expr=b.expr, sense=pyo.maximize)
    first = np.dot([400, 414, 326], [*m.open.values()]) + np.dot([18, 25, 20], [*m.size.values()])
    m.cost = pyo.Objective(expr=first + a.expr)
    return m


def shipping_cost(sizes, surges):
    rows = np.vstack([np.kron(np.eye(3), np.ones(3)), -np.kron(np.ones(3), np.eye(3))])
    return linprog(WAY.ravel(), rows, np.append(sizes, -DEMAND - 40 * np.array(surges))).fun


def knapsack_data(seed, count):
    profits, weights, costs = np.random.default_rng(seed).integers(1, 30, (3, count))
    return profits, weights, costs, weights.sum() // 2, costs.sum() // 3


def knapsack(seed, count):
    """The leader removes items, and the follower packs the best of the rest."""
    profits, weights, costs, room, budget = knapsack_data(seed, count)
    items = range(count)
    m = pyo.ConcreteModel()
    m.removed = pyo.Var(items, within=pyo.Binary)
    m.budget = pyo.Constraint(expr=sum(costs[i] * m.removed[i] for i in items) <= budget)
    m.f = f = adc.OptimalValue()
    f.packed = pyo.Var(items, within=pyo.Binary)
    f.fits = pyo.Constraint(expr=sum(weights[i] * f.packed[i] for i in items) <= room)
    f.left = pyo.Constraint(items, rule=lambda _, i: f.packed[i] <= 1 - m.removed[i])
    f.profit = pyo.Objective(expr=sum(profits[i] * f.packed[i] for i in items), sense=pyo.maximize)
    m.cost = pyo.Objective(expr=f.expr)
    return m


def packed_profit(seed, count, removed):
    """By dynamic programming."""
    profits, weights, _, room, _ = knapsack_data(seed, count)
    best = np.zeros(room + 1)
    for profit, weight, is_removed in zip(profits, weights, removed, strict=True):
        if not is_removed and weight <= room:
            best[weight:] = np.maximum(best[weight:], best[:-weight] + profit)
    return best[-1]


def knapsack_optimum(seed, count):
    _, _, costs, _, budget = knapsack_data(seed, count)
    choices = (c for c in itertools.product([0, 1], repeat=count) if costs @ c <= budget)
    return min(packed_profit(seed, count, choice) for choice in choices)


NEEDS = [3, 8, 11, 14, 22]


def truck_cost(own, need):
    """Hired trucks carry five each and cost seven."""
    return 7 * np.ceil(max(need - own, 0) / 5)


def trucks(domain=pyo.Integers, needs=NEEDS):
    """It has no objective."""
    m = pyo.ConcreteModel()
    m.own = pyo.Var(within=domain, bounds=(0, 25))

    @m.OptimalValue(range(len(needs)))
    def day(b, s):
        b.hired = pyo.Var(within=pyo.NonNegativeIntegers)
        b.carried = pyo.Constraint(expr=m.own + 5 * b.hired >= needs[s])
        b.cost = pyo.Objective(expr=7 * b.hired)

    return m


def mean_trucks(domain=pyo.Integers):
    m = trucks(domain)
    m.cost = pyo.Objective(expr=0.6 * m.own + sum(b.expr for b in m.day.values()) / len(NEEDS))
    return m


MEAN_TRUCKS = min(0.6 * x + np.mean([truck_cost(x, n) for n in NEEDS]) for x in range(26))


def tree(depth, domain=pyo.Reals):
    """Buy at a price that doubles with each stage, for demands of 1 or 3 at each.

    Stock is free to keep, and the first price is 1.
    """

    def stage(b, stock, level):
        b.bought = pyo.Var(within=domain, bounds=(0, None))
        cost = 2**level * b.bought
        if level:
            b.met = pyo.Constraint(expr=stock + b.bought >= 0)
        if level < depth:
            b.next = adc.OptimalValue(
                [1, 3], rule=lambda c, d: stage(c, stock + b.bought - d, level + 1)
            )
            cost += sum(c.expr for c in b.next.values()) / 2
        b.cost = pyo.Objective(expr=cost)

    m = pyo.ConcreteModel()
    stage(m, 0, 0)
    return m


def worst_square():
    """The least worst `(x - u)**2` over `u` in [-1, 2] is 2.25, at 0.5."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-3, 3))
    m.f = f = adc.OptimalValue()
    f.u = pyo.Var(bounds=(-1, 2))
    f.worst = pyo.Objective(expr=(m.x - f.u) ** 2, sense=pyo.maximize)
    m.cost = pyo.Objective(expr=f.expr)
    return m
