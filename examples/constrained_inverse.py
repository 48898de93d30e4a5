"""An inverse optimal value problem with optimal values in its constraints too.

Of the 11 quadratic programs of inverse_optimal_value.py, eight are fitted to their observed optimal
values. The other three must come within 10% of theirs. This is problem (41) in Li and Cui's paper.
Prints the solver's report, and the observed and the fitted value of those three.
"""

import pyomo.environ as pyo
from inverse_optimal_value import build

m, observed = build()
m.fit = pyo.Objective(expr=sum(abs(observed[p] - m.f[p].expr) for p in range(8)))


@m.Constraint(range(8, 11))
def close(m, p):
    return abs(m.f[p].expr - observed[p]) <= 0.1 * max(1, abs(observed[p]))


results = pyo.SolverFactory("prox_adc").solve(m)
print(results.adc)
for p in m.close:
    print(f"observed {observed[p]:8.4f}, reached {pyo.value(m.f[p].expr):8.4f}")
