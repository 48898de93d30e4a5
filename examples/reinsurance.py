"""Reinsurance: where two layers should attach, for the least premium plus the cost of capital.

A layer pays the part of a year's claims between its retention and that plus its width. The insurer
holds capital for the 99% VaR of what it keeps. Prints the solver's report, the retentions and the
cost, and as a check the least cost on a grid of retentions.
"""

import numpy as np
import pyomo.environ as pyo

import pyomo_adc as adc

YEARS = 5000
LEVEL = 0.99
CAPITAL_RATE = 0.1
HIGHEST = 120  # all amounts are in millions
WIDTHS = {"storm": 80, "fire": 50}
PRICES = {"storm": 9, "fire": 7}  # of a layer that attaches at zero
FADING = {"storm": 18, "fire": 14}  # a retention of this size cuts the price to a quarter

random = np.random.default_rng(0)
claims = {"storm": random.lognormal(2.3, 1.0, YEARS), "fire": random.lognormal(2.5, 0.7, YEARS)}


def premium(retention):
    return sum(PRICES[line] * (1 + retention[line] / FADING[line]) ** -2 for line in claims)


m = pyo.ConcreteModel()
m.retention = pyo.Var(list(claims), bounds=(0, HIGHEST), initialize=HIGHEST / 2)

# Each of these is a distribution over all the years, and stays an array.
excess = {line: adc.Sampled(-np.ones(YEARS), [m.retention[line]], claims[line]) for line in claims}
ceded = sum(adc.minimum(adc.maximum(excess[line], 0), WIDTHS[line]) for line in claims)
m.capital = adc.ValueAtRisk(loss=sum(claims.values()) - ceded, level=LEVEL)
m.cost = pyo.Objective(expr=premium(m.retention) + CAPITAL_RATE * m.capital.expr)


def by_sorting(**retention):
    """The cost of these retentions, by NumPy alone."""
    kept = sum(
        own - np.clip(own - retention[line], 0, WIDTHS[line]) for line, own in claims.items()
    )
    return premium(retention) + CAPITAL_RATE * np.quantile(kept, LEVEL, method="inverted_cdf")


record = pyo.SolverFactory("prox_adc").solve(m).adc
print(record)
storm, fire = (retention.value for retention in m.retention.values())
print(f"storm {storm:.1f}, fire {fire:.1f}, cost {record.objective:.3f}")
grid = np.linspace(0, HIGHEST, 61)
costs = np.array([[by_sorting(storm=across, fire=up) for across in grid] for up in grid])
print(f"The best of {costs.size:,} pairs on a grid: {costs.min():.3f}")
