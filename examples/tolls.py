"""Toll setting: the tolls that earn most when every driver takes the cheapest route.

Three of six one-way roads carry a toll. Each trip is a follower that solves a shortest-path LP.
Prints the solver's report, the tolls and the revenue, and as a check the revenue of the usual
hand-written MILP.
"""

import pyomo.environ as pyo

import pyomo_adc  # noqa: F401 (registers m.OptimalValue and the solver)

ROADS = {"AB": 2, "BC": 2, "CD": 1, "AC": 9, "BD": 8, "AD": 14}  # the cost of driving each
TOLLED = ["AB", "BC", "CD"]
TRIPS = {"AD": 30, "AC": 50, "BD": 20}  # the drivers from one town to another
HIGHEST_TOLL = 20


def add_route(b, trip):
    """Give block b one unit of flow from the trip's first town to its second."""
    b.flow = pyo.Var(list(ROADS), within=pyo.NonNegativeReals)

    @b.Constraint(list("ABCD"))
    def balance(b, town):
        leaving = sum(b.flow[road] for road in ROADS if road[0] == town)
        arriving = sum(b.flow[road] for road in ROADS if road[1] == town)
        return leaving - arriving == (town == trip[0]) - (town == trip[1])


def bilevel_model():
    """The problem as it is stated. With expose=True, the revenue may use the followers' flows."""
    m = pyo.ConcreteModel()
    m.toll = pyo.Var(TOLLED, bounds=(0, HIGHEST_TOLL))

    @m.OptimalValue(list(TRIPS), expose=True)
    def route(b, trip):
        add_route(b, trip)
        b.payment = pyo.Expression(expr=sum(m.toll[road] * b.flow[road] for road in TOLLED))
        b.cost = pyo.Objective(expr=pyo.sum_product(ROADS, b.flow) + b.payment)

    takings = (drivers * m.route[trip].payment for trip, drivers in TRIPS.items())
    m.revenue = pyo.Objective(expr=sum(takings), sense=pyo.maximize)
    return m


def milp_by_hand():
    """Each route's dual, strong duality, and big-M constraints for toll times flow."""
    m = pyo.ConcreteModel()
    m.toll = pyo.Var(TOLLED, bounds=(0, HIGHEST_TOLL))

    @m.Block(list(TRIPS))
    def route(b, trip):
        add_route(b, trip)
        b.flow.domain = pyo.Binary
        b.distance = pyo.Var(list("ABCD"))
        b.payment = pyo.Var(TOLLED, bounds=(0, HIGHEST_TOLL))
        b.conditions = pyo.ConstraintList()
        for road, cost in ROADS.items():
            toll = m.toll[road] if road in TOLLED else 0
            b.conditions.add(b.distance[road[0]] - b.distance[road[1]] <= cost + toll)
        for road in TOLLED:
            b.conditions.add(b.payment[road] >= m.toll[road] - HIGHEST_TOLL * (1 - b.flow[road]))
            b.conditions.add(b.payment[road] <= m.toll[road])
            b.conditions.add(b.payment[road] <= HIGHEST_TOLL * b.flow[road])
        cost = pyo.sum_product(ROADS, b.flow) + sum(b.payment.values())
        b.conditions.add(cost == b.distance[trip[0]] - b.distance[trip[1]])

    takings = (TRIPS[trip] * m.route[trip].payment[road] for trip in TRIPS for road in TOLLED)
    m.revenue = pyo.Objective(expr=sum(takings), sense=pyo.maximize)
    return m


m = bilevel_model()
results = pyo.SolverFactory("prox_adc").solve(m)
print(results.adc)
print({road: round(toll.value, 2) for road, toll in m.toll.items()})
print(f"revenue {pyo.value(m.revenue):.0f}")
milp = milp_by_hand()
pyo.SolverFactory("highs").solve(milp)
print(f"The hand-written MILP: {pyo.value(milp.revenue):.0f}")
