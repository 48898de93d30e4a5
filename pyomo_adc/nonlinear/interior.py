"""Whether an inner problem has multipliers at every optimum, as an exact model needs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_adc.errors import ModelError
from pyomo_adc.graph.formula import Formula
from pyomo_adc.nonlinear.problem import Limit, Parametric
from pyomo_adc.nonlinear.solving import solved
from pyomo_adc.watch import Watch

INSIDE = 1e-6  # more than the error of the solve that finds the point


def require_interior(problem: Parametric) -> None:
    """Slater's condition: some point meets the nonlinear constraints strictly."""
    curved = [limit for limit in problem.limits if not limit.body.is_linear_in_inner]
    if not curved:
        return
    if all(slot < 0 for limit in problem.limits for slot in limit.body.slots):
        own = len(problem.lower)
        miss = Formula.linear(0.0, {~own: -1.0})
        limits = [
            limit._replace(body=Formula.combined("add", [limit.body, miss]))
            if limit in curved
            else limit
            for limit in problem.limits
        ]
        cost = Limit(Formula.linear(0.0, {~own: 1.0}), problem.name)
        bounds = {
            "lower": np.append(problem.lower, -1.0),
            "upper": np.append(problem.upper, np.inf),
        }
        widened = replace(problem, cost=cost, limits=limits, kinks=[], floors=[], **bounds)
        if solved(widened, {}, Watch()).value < -INSIDE:
            return
    raise ModelError(
        f"'{problem.name}' has the nonlinear constraint '{curved[0].name}', and no interior point "
        "that is proved for all outer values. So its optimality conditions may not be exact. Make "
        "that constraint linear, or keep the outer variables out of its constraints."
    )
