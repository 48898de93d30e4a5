"""Whether an inner problem has multipliers at every optimum, as an exact model needs."""

from __future__ import annotations

import numpy as np

from pyomo_adc.errors import ModelError
from pyomo_adc.graph.formula import Formula
from pyomo_adc.nonlinear.problem import Limit, Parametric
from pyomo_adc.nonlinear.solving import solved
from pyomo_adc.watch import Watch

INSIDE = 1e-6  # more than the error of the solve that finds the point


def require_interior(problem: Parametric) -> None:
    """Raise `ModelError` unless Slater's condition is proved: some point meets the nonlinear
    constraints strictly. It is tested only where no constraint depends on the inputs."""
    curved = [limit for limit in problem.limits if not limit.body.is_linear_in_inner]
    if not curved:
        return
    if not problem.moves_limits and _least_excess(problem, curved) < -INSIDE:
        return
    raise ModelError(
        f"'{problem.name}' has the nonlinear constraint '{curved[0].name}', and no interior point "
        "that is proved for all outer values. So its optimality conditions may not be exact. Make "
        "that constraint linear, or keep the outer variables out of its constraints."
    )


def _least_excess(problem: Parametric, curved: list[Limit]) -> float:
    """The least `t >= -1` with `body <= t` for the `curved` limits, where the others hold."""
    slot = ~len(problem.lower)
    minus_t = Formula.linear(0.0, {slot: -1.0})
    limits = [
        limit._replace(body=Formula.combined("add", [limit.body, minus_t]))
        if limit in curved
        else limit
        for limit in problem.limits
    ]
    relaxed = Parametric(
        problem.name,
        Limit(Formula.linear(0.0, {slot: 1.0}), problem.name),
        limits,
        np.append(problem.lower, -1.0),
        np.append(problem.upper, np.inf),
    )
    return solved(relaxed, {}, Watch()).value
