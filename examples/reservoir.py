"""A reservoir over three seasons: release water now, or keep it for prices that may be higher.

Each season is a term on the season before it, once for each weather, which makes a scenario tree.
The turbine is off or runs above a least flow, so every stage has a binary. Prints the solver's
report, the first two seasons' releases, and as a check the value by dynamic programming.
"""

import pyomo.environ as pyo

import pyomo_adc  # noqa: F401 (registers OptimalValue and the solver)

SEASONS = 3
FULL, START = 100, 60
LEAST, MOST = 20, 50  # flow through a running turbine
START_UP = 90
FIRST_PRICE = 14
WEATHER = {"dry": (0.3, 0, 26), "usual": (0.5, 20, 15), "wet": (0.2, 50, 6)}  # odds, inflow, price


def season(b, number, water, price):
    """Declare one season on a block, with all that may follow it."""
    b.runs = pyo.Var(within=pyo.Binary)
    b.released = pyo.Var(bounds=(0, MOST))
    b.kept = pyo.Var(bounds=(0, FULL))
    b.balance = pyo.Constraint(expr=b.released + b.kept <= water)  # the rest spills
    b.least = pyo.Constraint(expr=b.released >= LEAST * b.runs)
    b.most = pyo.Constraint(expr=b.released <= MOST * b.runs)
    revenue = price * b.released - START_UP * b.runs
    if number < SEASONS:

        @b.OptimalValue(list(WEATHER))
        def after(then, weather):
            _, inflow, later_price = WEATHER[weather]
            season(then, number + 1, b.kept + inflow, later_price)

        revenue += sum(odds * b.after[weather].expr for weather, (odds, _, _) in WEATHER.items())
    b.revenue = pyo.Objective(expr=revenue, sense=pyo.maximize)


def by_recursion(number, water, price):
    """The data are in tens, so some best releases are too."""
    if number > SEASONS:
        return 0
    revenues = []
    for released in [0, *range(LEAST, min(MOST, water) + 1, 10)]:
        kept = min(water - released, FULL)
        later = sum(o * by_recursion(number + 1, kept + more, p) for o, more, p in WEATHER.values())
        revenues.append(price * released - START_UP * (released > 0) + later)
    return max(revenues)


m = pyo.ConcreteModel()
season(m, 1, START, FIRST_PRICE)
record = pyo.SolverFactory("prox_adc").solve(m).adc
print(record)
print("Releases in the second season:", {w: round(b.released.value) for w, b in m.after.items()})
print(f"Release {m.released.value:.0f} now, for the expected revenue {record.objective:.1f}")
print(f"By dynamic programming: {by_recursion(1, START, FIRST_PRICE):.1f}")
