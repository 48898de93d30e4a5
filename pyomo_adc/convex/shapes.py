"""The derivatives of the nonlinear parts of a program's rows, by their arguments."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_adc.convex.affine import Vector, group_sum
from pyomo_adc.convex.program import PAIRED_KINDS, Kind, Rows

APEX = 1e-8  # a norm is rounded by this much where it has no derivative
EDGE = 1e-12  # below it a root or a log goes on as its tangent


def differentiated(block: Rows, point: Vector) -> tuple[Vector, Vector, Any]:
    """Each row's shape, its derivative by each argument, and its second derivatives.

    Those are one matrix per row for a smooth block, the factors of `_paired_shape` for a paired
    one, and a diagonal otherwise. A norm's Hessian also has a part of rank one, which is left
    out.
    """
    inside = block.arguments(point)
    if block.kind is Kind.SMOOTH:
        jets = [f.derivatives(a) for f, a in zip(block.functions, block.split(inside), strict=True)]
        values, slopes, hessians = zip(*jets, strict=True)
        return np.array(values), np.concatenate(slopes), hessians
    if block.kind in PAIRED_KINDS:
        return _paired_shape(block, inside)
    values = block.shape(point)
    if block.kind is Kind.NORM:
        values = np.hypot(values, APEX)
        return values, inside / values[block.owners], 1 / values[block.owners]
    if block.kind is Kind.EXP:
        return values, values, values
    if block.kind is Kind.POWER:
        # Left of `at` the power goes on as its tangent, so that any trial point has a value.
        p = block.exponents
        at = np.maximum(inside, EDGE)
        value = np.where((p > 0) & (p < 1), -1.0, 1.0) * at**p
        slope = p * value / at
        return value + slope * (inside - at), slope, (p - 1) * slope / at * (inside >= at)
    return values, 2 * inside, np.full(len(inside), 2.0)


def _paired_shape(block: Rows, inside: Vector) -> tuple[Vector, Vector, tuple[Vector, Vector]]:
    """The same for two arguments `a` and `b`. The Hessian is the form `w (da / a - db / b)**2`, and
    is given as `w` by row and `(1 / a, -1 / b)` by argument."""
    at = np.maximum(inside, EDGE)
    a, b = at.reshape(-1, 2).T
    if block.kind is Kind.ENTROPY:
        slopes = np.column_stack([np.log(a / b) + 1, -a / b]).ravel()
        weights = a
    else:
        p = block.exponents
        mean = a**p * b ** (1 - p)
        slopes = -np.column_stack([p * mean / a, (1 - p) * mean / b]).ravel()
        weights = p * (1 - p) * mean
    values = group_sum(block.owners, slopes * inside, len(block))  # it is homogeneous
    return values, slopes, (weights, np.tile([1.0, -1.0], len(block)) / at)
