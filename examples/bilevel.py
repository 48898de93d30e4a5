"""A small bilevel program: a leader chooses x, and foresees the y with which a follower answers.

This is problem cw_1990_02 of the test library BASBLib, whose best value is 5. It has other local
minima, so the solver tries ten starts. Prints the solver's report, x and y.
"""

import pyomo.environ as pyo

import pyomo_adc  # noqa: F401 (registers m.OptimalValue and the solver)

m = pyo.ConcreteModel()
m.x = pyo.Var(bounds=(0, 8))


# With expose=True, the leader's objective may use the follower's optimal y.
@m.OptimalValue(expose=True)
def follower(b):
    b.y = pyo.Var(bounds=(0, 8))
    b.limits = pyo.ConstraintList()
    b.limits.add(b.y <= 2 * m.x + 1)
    b.limits.add(m.x - 2 * b.y <= -2)
    b.limits.add(m.x + 2 * b.y <= 14)
    b.cost = pyo.Objective(expr=(b.y - 5) ** 2)


m.cost = pyo.Objective(expr=(m.x - 3) ** 2 + (m.follower.y - 2) ** 2)

results = pyo.SolverFactory("prox_adc").solve(m, starts=10)
print(results.adc)
print(f"x = {m.x.value:.4f}, y = {m.follower.y.value:.4f}")
