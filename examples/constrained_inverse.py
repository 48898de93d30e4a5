"""The paper's problem (41): fit eight optimal values, and hold three more within 10%."""

import pyomo.environ as pyo
from inverse_optimal_value import build

m, observed = build()
m.fit = pyo.Objective(expr=sum(abs(observed[p] - m.f[p].expr) for p in range(8)))


@m.Constraint(range(8, 11))
def close(m, p):
    return abs(m.f[p].expr - observed[p]) <= 0.1 * max(1, abs(observed[p]))


print(pyo.SolverFactory("prox_adc").solve(m).adc)
for p in m.close:
    print(f"observed {observed[p]:8.4f}, reached {pyo.value(m.f[p].expr):8.4f}")
