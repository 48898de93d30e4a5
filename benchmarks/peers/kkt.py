"""The inverse problem through each block's KKT conditions, in Pyomo, with Ipopt.

Complementarity is relaxed to `mu * slack <= t`, and `t` is tightened over warm-started solves.
"""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo

from ..instances.inverse import Inverse, dot

RELAXATIONS = (1e-1, 1e-2, 1e-3, 1e-5, 1e-7, 1e-9)
WARM = {
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-9,
    "warm_start_mult_bound_push": 1e-9,
}


def model(instance: Inverse) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(instance.start)), bounds=(-1, 1), initialize=instance.start.tolist())
    m.t = pyo.Param(initialize=1.0, mutable=True)

    @m.Block(range(len(instance.blocks)))
    def inner(b, p):
        data = instance.blocks[p]
        rows = range(len(data.b))
        ys = range(len(data.c))
        y, mu = data.optimum(instance.start)
        slack = np.maximum(data.b - data.A @ instance.start - data.B @ y, 0)
        residual = data.value(instance.start) - instance.observed[p]
        b.y = pyo.Var(ys, initialize=y.tolist())
        b.mu = pyo.Var(rows, bounds=(0, None), initialize=mu.tolist())
        b.slack = pyo.Var(rows, bounds=(0, None), initialize=slack.tolist())
        b.error = pyo.Var(
            [1, -1], bounds=(0, None), initialize={s: max(s * residual, 0) for s in (1, -1)}
        )
        b.feasible = pyo.Constraint(
            rows,
            rule=lambda b, i: dot(data.A[i], m.x) + dot(data.B[i], b.y) + b.slack[i] == data.b[i],
        )
        b.stationary = pyo.Constraint(
            ys,
            rule=lambda b, j: (
                dot(data.C[j], m.x) + dot(data.Q[j], b.y) + dot(data.B[:, j], b.mu) == -data.c[j]
            ),
        )
        b.complementary = pyo.Constraint(rows, rule=lambda b, i: b.mu[i] * b.slack[i] <= m.t)
        b.fit = pyo.Constraint(
            expr=data.cost(m.x, b.y) - b.error[1] + b.error[-1] == instance.observed[p]
        )

    m.cost = pyo.Objective(expr=sum(b.error[1] + b.error[-1] for b in m.inner.values()))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT)
    for side in "LU":
        m.add_component(f"ipopt_z{side}_out", pyo.Suffix(direction=pyo.Suffix.IMPORT))
        m.add_component(f"ipopt_z{side}_in", pyo.Suffix(direction=pyo.Suffix.EXPORT))
    return m


def solve(m: pyo.ConcreteModel) -> None:
    ipopt = pyo.SolverFactory("ipopt")
    for turn, relaxation in enumerate(RELAXATIONS):
        m.t = relaxation
        options = WARM | {"mu_init": relaxation} if turn else {}
        results = ipopt.solve(m, options=options | {"max_iter": 500}, load_solutions=False)
        if pyo.check_optimal_termination(results):
            m.solutions.load_from(results)
            m.ipopt_zL_in.update(m.ipopt_zL_out)
            m.ipopt_zU_in.update(m.ipopt_zU_out)
