"""Tolls on a road network where each trip takes its cheapest route, beside a hand-written MILP."""

import pyomo.environ as pyo

import pyomo_adc  # noqa: F401

ROADS = {"AB": 2, "BC": 2, "CD": 1, "AC": 9, "BD": 8, "AD": 14}  # the cost of driving each
TOLLED = ["AB", "BC", "CD"]
TRIPS = {"AD": 30, "AC": 50, "BD": 20}  # the drivers from one town to another
HIGHEST = 20


def add_route(b, trip):
    b.flow = pyo.Var(list(ROADS), within=pyo.NonNegativeReals)

    @b.Constraint(list("ABCD"))
    def balance(b, town):
        leaving = sum(b.flow[r] * ((r[0] == town) - (r[1] == town)) for r in ROADS)
        return leaving == (town == trip[0]) - (town == trip[1])


def tagged():
    m = pyo.ConcreteModel()
    m.toll = pyo.Var(TOLLED, bounds=(0, HIGHEST))

    @m.OptimalValue(list(TRIPS), expose=True)
    def route(b, trip):
        add_route(b, trip)
        b.paid = pyo.Expression(expr=sum(m.toll[r] * b.flow[r] for r in TOLLED))
        b.cost = pyo.Objective(expr=pyo.sum_product(ROADS, b.flow) + b.paid)

    m.revenue = pyo.Objective(expr=sum(n * m.route[t].paid for t, n in TRIPS.items()), sense=-1)
    return m


def by_hand():
    """Each route's dual, strong duality, and big-M constraints for toll times flow."""
    m = pyo.ConcreteModel()
    m.toll = pyo.Var(TOLLED, bounds=(0, HIGHEST))

    @m.Block(list(TRIPS))
    def route(b, trip):
        add_route(b, trip)
        b.flow.domain = pyo.Binary
        b.distance = pyo.Var(list("ABCD"))
        b.paid = pyo.Var(TOLLED, bounds=(0, HIGHEST))
        b.rules = pyo.ConstraintList()
        for r, cost in ROADS.items():
            toll = m.toll[r] if r in TOLLED else 0
            b.rules.add(b.distance[r[0]] - b.distance[r[1]] <= cost + toll)
        for r in TOLLED:
            b.rules.add(b.paid[r] >= m.toll[r] - HIGHEST * (1 - b.flow[r]))
            b.rules.add(b.paid[r] <= m.toll[r])
            b.rules.add(b.paid[r] <= HIGHEST * b.flow[r])
        cost = pyo.sum_product(ROADS, b.flow) + sum(b.paid.values())
        b.rules.add(cost == b.distance[trip[0]] - b.distance[trip[1]])

    takings = (n * m.route[t].paid[r] for t, n in TRIPS.items() for r in TOLLED)
    m.revenue = pyo.Objective(expr=sum(takings), sense=pyo.maximize)
    return m


m = tagged()
print(pyo.SolverFactory("prox_adc").solve(m).adc)
print({road: round(toll.value, 2) for road, toll in m.toll.items()})
print(f"revenue {pyo.value(m.revenue):.0f}")
milp = by_hand()
pyo.SolverFactory("highs").solve(milp)
print(f"The hand-written MILP: {pyo.value(milp.revenue):.0f}")
