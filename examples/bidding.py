"""One bid for several electricity markets, each of which pays its clearing price."""

import pyomo.environ as pyo

import pyomo_adc as adc

OWN_SIZE = 200
OWN_COST = 20
RIVALS = {25: 100, 38: 80, 52: 120, 70: 90, 85: 150}  # the size offered at each price
LOADS = [150, 270, 420, 510]

m = pyo.ConcreteModel()
m.bid = pyo.Var(bounds=(0, 100))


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
    sold = 0
    for price, is_rival, size in sorted([(bid, 0, OWN_SIZE), *((p, 1, RIVALS[p]) for p in RIVALS)]):
        sold += 0 if is_rival else min(size, load)
        load -= size
        if load <= 0:
            return (price - OWN_COST) * sold


print(pyo.SolverFactory("prox_adc").solve(m).adc)
print(f"bid {m.bid.value:.2f}, profit {pyo.value(m.profit):.0f}")
best = max(sum(by_merit_order(bid, load) for load in LOADS) for bid in [*RIVALS, 100])
print(f"The best of all rivals' prices as the bid: {best}")
