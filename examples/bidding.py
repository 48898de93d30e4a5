"""Strategic bidding: a power producer offers one price in four markets with different loads.

Each market buys the cheapest offers that meet its load, and pays all of them the clearing price,
which is the dual of its balance constraint. The producer foresees this, so the markets are the
followers of a bilevel program. Prints the solver's report, the bid and the profit, and as a check
the best profit that clearing the markets by merit order gives.
"""

import pyomo.environ as pyo

import pyomo_adc as adc

OWN_SIZE = 200  # the producer's capacity
OWN_COST = 20  # for each unit that it produces
RIVALS = {25: 100, 38: 80, 52: 120, 70: 90, 85: 150}  # the size offered at each price
LOADS = [150, 270, 420, 510]

m = pyo.ConcreteModel()
m.bid = pyo.Var(bounds=(0, 100))


# With expose=True, the producer's objective may use each market's variables and duals.
@m.OptimalValue(LOADS, expose=True)
def market(b, load):
    b.own = pyo.Var(bounds=(0, OWN_SIZE))
    b.rival = pyo.Var(list(RIVALS), bounds=lambda b, price: (0, RIVALS[price]))
    b.balance = pyo.Constraint(expr=b.own + sum(b.rival.values()) == load)
    b.cost = pyo.Objective(expr=m.bid * b.own + sum(price * b.rival[price] for price in RIVALS))


margins = ((adc.dual(b.balance) - OWN_COST) * b.own for b in m.market.values())
m.profit = pyo.Objective(expr=sum(margins), sense=pyo.maximize)


def by_merit_order(bid, load):
    """The profit in one market. Among equal offers the producer goes first."""
    offers = [(bid, False, OWN_SIZE)]
    offers += [(price, True, size) for price, size in RIVALS.items()]
    sold = 0
    for price, is_rival, size in sorted(offers):
        if not is_rival:
            sold = min(size, load)
        load -= size
        if load <= 0:
            return (price - OWN_COST) * sold


results = pyo.SolverFactory("prox_adc").solve(m)
print(results.adc)
print(f"bid {m.bid.value:.2f}, profit {pyo.value(m.profit):.0f}")
best = max(sum(by_merit_order(bid, load) for load in LOADS) for bid in [*RIVALS, 100])
print(f"The best of all rivals' prices as the bid: {best}")
