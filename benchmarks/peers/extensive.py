"""Power planning as one nonlinear program, in Pyomo, with Ipopt."""

from __future__ import annotations

import pyomo.environ as pyo

from ..instances.inverse import dot
from ..instances.power import PLANTS, Power


def model(instance: Power) -> pyo.ConcreteModel:
    """Each scenario's margin gets a variable, which keeps the Hessian at 5 entries a scenario."""
    m = instance.first_stage()

    @m.Block(range(instance.scenarios))
    def scenario(b, s):
        margin = instance.declare_flows(b, s, m)
        for (_, city), flow in b.y.items():
            flow.value = instance.d[s, city] / PLANTS
        b.margin = pyo.Var(initialize=pyo.value(margin))
        b.total = pyo.Constraint(expr=b.margin == margin)

    mean = (
        sum(dot(instance.p[s], m.w) * b.margin for s, b in m.scenario.items()) / instance.scenarios
    )
    m.cost = pyo.Objective(expr=instance.first_stage_cost(m) + mean)
    return m


def solve(m: pyo.ConcreteModel) -> None:
    """The objective is scaled up to undo the mean, so that Ipopt's tolerance holds by scenario."""
    options = {"obj_scaling_factor": len(m.scenario), "mu_strategy": "adaptive", "tol": 1e-6}
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt").solve(m, options=options))
