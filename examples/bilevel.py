"""A leader who foresees the follower's answer (BASBLib's cw_1990_02). The best value is 5."""

import pyomo.environ as pyo

import pyomo_adc  # noqa: F401

m = pyo.ConcreteModel()
m.x = pyo.Var(bounds=(0, 8))


@m.OptimalValue(expose=True)
def follower(b):
    b.y = pyo.Var(bounds=(0, 8))
    b.rows = pyo.ConstraintList()
    for row in (b.y <= 2 * m.x + 1, m.x - 2 * b.y <= -2, m.x + 2 * b.y <= 14):
        b.rows.add(row)
    b.cost = pyo.Objective(expr=(b.y - 5) ** 2)


m.cost = pyo.Objective(expr=(m.x - 3) ** 2 + (m.follower.y - 2) ** 2)

print(pyo.SolverFactory("prox_adc").solve(m, starts=10).adc)
print(f"x = {m.x.value:.4f}, y = {m.follower.y.value:.4f}")
