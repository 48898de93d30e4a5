"""The errors that another solver leaves in the values at which users then fix variables."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from pyomo_adc.convex.affine import Vector
from pyomo_adc.graph.formula import compute

LARGEST = 1e3  # a value counts up to this size, so that a far origin excuses nothing
NOISE = 0.1  # of the tolerance: a solver's absolute error, where a variable's range is 1 or more
SHARE = 1e-4  # of a constraint's constant: more is no noise
PROPORTIONAL = 1.2  # twice the error changes even a root by this factor, but not a jump


def relative_errors(values: Vector | float, tolerance: float) -> Vector:
    """The errors that go with the values' sizes."""
    return tolerance * np.minimum(np.abs(values), LARGEST)


def absolute_errors(widths: Vector | float, unit: float, tolerance: float) -> Vector:
    """The errors that do not, for variables whose ranges have these widths. `unit` is the largest
    value in the model, up to 1."""
    return NOISE * tolerance * np.minimum(widths, unit)


def forgiven(absolute: Vector | float, constants: Vector | float, tolerance: float) -> Vector:
    """How much of the absolute errors counts in constraints with these constants.

    A variable may be in tiny units, for which those errors are far too large. So they count only as
    far as any solver would forgive them, and as they are small beside a constant.
    """
    most = np.where(constants == 0, tolerance, np.minimum(SHARE * np.abs(constants), tolerance))
    return np.minimum(absolute, most)


def change_by_error(name: str, arguments: Vector, at: int, error: float) -> float:
    """How far an operation changes when its argument number `at` has this error."""
    step = error * (np.arange(len(arguments)) == at)
    return smooth_change(lambda times: compute(name, arguments + times * step)) if error else 0.0


def smooth_change(function: Callable[[float], float]) -> float:
    """How far a function changes from 0 to 1 or to -1. A jump does not count, and nor does a side
    on which it has no value."""
    middle = function(0.0)
    for side in (1.0, -1.0):
        near = abs(function(side) - middle)
        if 0 < near * PROPORTIONAL <= abs(function(2 * side) - middle) < math.inf:
            return near
    return 0.0
