"""What counts as rounding, and what as a solver's error in a point."""

from __future__ import annotations

from typing import TypeVar

import numpy as np
from scipy import sparse

from pyomo_adc.convex.affine import Vector

EPSILON = float(np.finfo(float).eps)
ROUNDING = 128 * EPSILON  # of a sum's absolute parts: what long sums and a factorisation leave
NOISE = 8 * EPSILON  # of the parts that determine a number: below it the number has no digit

FEASIBILITY = 1e-6  # the relative error that solvers allow; an origin may inflate numbers past 1
SOLVER_ERROR = 1e-8  # the relative error of a solver's point, however large it is
STEP_ROUNDING = 1e-12  # what steps of ordinary length leave of an input that should be zero

Entries = TypeVar("Entries", bound=np.ndarray | sparse.sparray)


def cleaned(sums: Entries, parts: Entries, share: float = ROUNDING) -> Entries:
    """Set to zero each sum with `|sum| <= share * parts`, since it is only rounding error."""
    return sums * (abs(sums) > share * parts)


def input_error(u: Vector) -> Vector:
    """How far an outer solver may have left each input from where it meant it to be.

    A whole number is no accident, and has no error. So a big-M on an integer excuses nothing.
    """
    size = np.abs(u)
    error = FEASIBILITY * np.minimum(size, 1.0) + SOLVER_ERROR * size + STEP_ROUNDING
    return np.where(u == np.round(u), NOISE * size, error)


def variable_error(y: Vector) -> Vector:
    """How far the rounding of a row's data may move each inner variable."""
    size = np.abs(y)
    return FEASIBILITY * np.minimum(size, 1.0) + ROUNDING * size
