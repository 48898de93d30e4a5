"""The errors that another solver leaves in the values at which users then fix variables."""

from __future__ import annotations

import numpy as np

from pyomo_adc.convex.affine import Vector

LARGEST = 1e3  # a value counts up to this size, so that a far origin excuses nothing
NOISE = 0.1  # of the tolerance: a solver's absolute error, where a variable's range is 1 or more


def relative_errors(values: Vector | float, tolerance: float) -> Vector:
    """The errors that go with the values' sizes."""
    return tolerance * np.minimum(np.abs(values), LARGEST)


def absolute_errors(widths: Vector | float, tolerance: float) -> Vector:
    """The errors that do not, for variables whose ranges have these widths.

    A variable may be in tiny units, for which these are far too large. So in no constraint may they
    add up to more than `tolerance`, which is what any solver would forgive.
    """
    return NOISE * tolerance * np.minimum(widths, 1.0)
