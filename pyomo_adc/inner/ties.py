"""The other optimal solutions and multipliers of an LP or a QP."""

from __future__ import annotations

import numpy as np

from pyomo_adc.convex.affine import Affine, Vector
from pyomo_adc.convex.persistent import PersistentLP
from pyomo_adc.convex.program import Program
from pyomo_adc.convex.solution import Status

TIED = 1e-9  # of a cost's or a limit's parts: a difference that a solver's error explains
MOVED = 1e-6  # of the largest entry: a smaller step is only that error's doing


def longest_step(
    slopes: Vector, bounds: tuple[Vector, Vector], equalities: Affine, inequalities: Affine
) -> Vector:
    """Maximise `slopes @ step` within the bounds, with `equalities == 0` and `inequalities <= 0`.
    The step is infinite if that LP is unbounded, and zero if it fails."""
    program = Program()
    program.add_columns("step", len(slopes), *bounds)
    program.zero("equal", equalities)
    program.nonpositive("limit", inequalities)
    lp = PersistentLP(program, for_new_costs=True)
    status = lp.solve(np.inf, lp.direction(-slopes))
    if status is Status.OPTIMAL:
        return lp.point
    return np.full(len(slopes), np.inf if status is Status.UNBOUNDED else 0.0)


def is_step(step: Vector, slopes: Vector, start: Vector, error: float = MOVED) -> bool:
    """Whether `step` is infinite, or `slopes @ step > error * max|slopes| * max|start|`: it gains
    more than a solver's error in `start` would."""
    if not np.isfinite(step).all():
        return True
    return bool(slopes @ step > error * np.abs(slopes).max() * np.abs(start).max(initial=0.0))
