"""Reserves for four regions that must all suffice on 90% of days, also on days not yet seen.

A plan that is fitted to 200 days fails more often on others. So the level is raised until held-out
days show that the plan reaches 90%. Prints each level's cost and reliability, and then that of
the chosen plan on a third set of days.
"""

import numpy as np
import pyomo.environ as pyo

import pyomo_adc as adc

PRICE = {"north": 4, "east": 6, "south": 5, "west": 9}  # of a megawatt of reserve
SPREAD = [60, 40, 50, 30]  # of each region's forecast error, in megawatts
TARGET = 0.9
LEVELS = [0.9, 0.92, 0.94, 0.96, 0.98, 1]
random = np.random.default_rng(0)

m = pyo.ConcreteModel()
m.reserve = pyo.Var(list(PRICE), bounds=(0, 500))
m.cost = pyo.Objective(expr=sum(PRICE[r] * m.reserve[r] for r in PRICE))


def worst_shortfall(days):
    """The largest shortfall of any region on each of some new days. The regions share weather."""
    errors = SPREAD * (0.6 * random.normal(size=(days, 1)) + 0.8 * random.normal(size=(days, 4)))
    return adc.maximum(
        adc.Sampled(-np.ones(days), m.reserve[region], constant=error)
        for region, error in zip(PRICE, errors.T, strict=True)
    )


fitting, held_out, final = worst_shortfall(200), worst_shortfall(2000), worst_shortfall(20_000)
m.level = pyo.Param(initialize=TARGET, mutable=True)
m.covered = adc.Probability(loss=fitting)
m.reliable = pyo.Constraint(expr=m.covered.expr >= m.level)

tried = {}
for level in LEVELS:
    m.level = level
    pyo.SolverFactory("prox_adc").solve(m)
    found = tried[level] = m.covered.out_of_sample(loss=held_out)
    print(
        f"level {level:.2f}: cost {pyo.value(m.cost):.0f}, covers {found.value:.1%} of held-out "
        f"days ({found.lower:.1%} to {found.upper:.1%})"
    )
    if found.lower >= TARGET:
        break
else:
    raise SystemExit("No level is reliable enough. Fit the plan to more days.")

# The held-out days have now had a say in the plan, so other days give the figure to report.
print(f"Level {level:.2f} covers {m.covered.out_of_sample(loss=final).value:.1%} of fresh days.")
