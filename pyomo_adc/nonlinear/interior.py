"""Whether an inner problem has an interior, so that its optima have multipliers."""

from __future__ import annotations

import numpy as np

from pyomo_adc.convex.affine import Vector
from pyomo_adc.errors import ModelError
from pyomo_adc.graph.formula import Formula
from pyomo_adc.inner.probes import probes
from pyomo_adc.nonlinear.problem import Limit, Parametric, by_inner_slot
from pyomo_adc.nonlinear.solving import Answer, solved
from pyomo_adc.watch import Watch

INSIDE = 1e-6  # more than the error of the solve that finds the point


def require_interior(problem: Parametric) -> None:
    """Raise `ModelError` unless Slater's condition is proved: some point meets the nonlinear
    constraints strictly. It is tested only where no constraint depends on the inputs."""
    curved = _curved(problem)
    if not curved:
        return
    if not problem.moves_limits and _least_excess(problem, curved, {}).value < -INSIDE:
        return
    raise ModelError(
        f"'{problem.name}' has the nonlinear constraint '{curved[0].name}', and no interior point "
        "that is proved for all outer values. So its optimality conditions may not be exact. Make "
        "that constraint linear, or keep the outer variables out of its constraints."
    )


def refuse_flat(problem: Parametric, ranges: Vector) -> None:
    """Raise `ModelError` if the nonlinear constraints can hold, but never strictly, at a seeded
    point of the inputs' `ranges`. The problem then has no multipliers at most inputs."""
    curved = _curved(problem)
    if not (curved and problem.moves_limits):
        return
    inputs = dict(zip(problem.inputs, probes(*ranges.T)[0].tolist(), strict=True))
    least = _least_excess(problem, curved, inputs)
    if not abs(least.value) <= INSIDE:
        return
    known = inputs | by_inner_slot(least.y)
    for limit in curved:
        # The exact sign tells a constraint in tiny units from one that is never slack.
        is_tight = limit.body.value_at(known) >= 0
        if is_tight and solved(problem, inputs, Watch()).value != np.inf:
            raise ModelError(
                f"The nonlinear constraint '{limit.name}' can never hold strictly, so "
                f"'{problem.name}' has no optimality conditions. Write what it implies as linear "
                "equalities."
            )


def _curved(problem: Parametric) -> list[Limit]:
    """The limits that are not linear in the inner variables."""
    return [limit for limit in problem.limits if not limit.body.is_linear_in_inner]


def _least_excess(problem: Parametric, curved: list[Limit], inputs: dict[int, float]) -> Answer:
    """The least `t >= -1` with `body <= t` for the `curved` limits, where the others hold."""
    slot = ~len(problem.lower)
    minus_t = Formula.linear(0.0, {slot: -1.0})
    limits = [
        limit._replace(body=Formula.of("add", limit.body, minus_t)) if limit in curved else limit
        for limit in problem.limits
    ]
    relaxed = Parametric(
        problem.name,
        Limit(Formula.linear(0.0, {slot: 1.0}), problem.name),
        limits,
        np.append(problem.lower, -1.0),
        np.append(problem.upper, np.inf),
    )
    return solved(relaxed, {slot: inputs[slot] for slot in relaxed.inputs}, Watch())
