"""Shorter moves for variables whose own scale is far finer than the way that they came.

A variable that fell from 1 to 1e-12 is uncertain by a share of that move. In `1e12 x >= 1`, or
beside the pole of `log(x)`, so much uncertainty would excuse anything.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_adc.audit.limits import MET, Limits
from pyomo_adc.convex.affine import Affine, Mask, Vector, group_max, group_sum
from pyomo_adc.graph.evaluation import Evaluation
from pyomo_adc.graph.problem import Problem
from pyomo_adc.graph.sample import ROUNDING

SHARE = 1e-4  # of a row's own terms: the most that any uncertainty may add to it
SHORTER = 1e-3  # of a move, in one round
ROUNDS = 12  # they reach 1e-36, far past any data


def resolved(problem: Problem, point: Evaluation, limits: Limits) -> Limits:
    """The limits with moves so short that no row and no pole is blurred. No move gets shorter than
    its variable's value, which is then the scale."""
    sizes = np.abs(point.x)
    for _ in range(ROUNDS if point.is_finite else 0):
        is_small = limits.moved * SHORTER**0.5 > sizes
        if not is_small.any():
            break
        blurs = point.change(limits.activity(point.x))
        marks = point.at_poles(blurs)
        if len(problem.rows):
            near = MET * limits.feasibility_tolerance * point.change(limits.neighbourhood(point.x))
            marks |= _blurring(problem.rows, point.values, np.maximum(blurs, near))
        is_coarse = is_small & point.variables_behind(marks)
        if not is_coarse.any():
            break
        shorter = np.maximum(SHORTER * limits.moved, sizes)
        limits = replace(limits, travel=np.where(is_coarse, shorter, limits.travel))
    return limits


def _blurring(rows: Affine, values: Vector, blurs: Vector) -> Mask:
    """The slots whose blur decides whether some row binds, and is over `SHARE` of that row's size.

    Its size is that of its constant, or of its largest term that stands well clear of its own
    blur. A row of nothing but noise has none.
    """
    terms = np.abs(rows.values * values[rows.columns])
    parts = np.abs(rows.values) * blurs[rows.columns]
    sizes = group_max(rows.rows, terms * (SHARE * terms > parts), len(rows))
    sizes = np.maximum(sizes, np.abs(rows.constant))
    is_close = np.abs(rows(values)) <= group_sum(rows.rows, parts, len(rows))
    is_blurred = (is_close & (sizes > ROUNDING))[rows.rows] & (parts > SHARE * sizes[rows.rows])
    return np.bincount(rows.columns[is_blurred], minlength=len(values)) > 0
