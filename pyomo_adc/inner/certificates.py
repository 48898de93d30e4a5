"""Why one block has no optimum, and the nearest block that has one.

Rows conflict if some prices `p` have `B'p + nu = 0` and `p'side + nu'bound < 0` (Farkas). The cost
is unbounded if it falls along a ray `d` of the feasible set with `Rd = 0`. Each is the answer of
an LP that always has one, and is refined to rounding like any other.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_adc.convex.affine import Vector
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.inner.hot_highs import HotStart
from pyomo_adc.inner.matrices import beside, identity, rescaled, tiled, times, zeros
from pyomo_adc.inner.problems import Check, Operator, Problems
from pyomo_adc.inner.refinement import refined


class Violation(NamedTuple):
    """The point whose rows are least violated in sum, with the Farkas multipliers `prices` of the
    rows and `nu` of the bounds. Each array has one row."""

    y: Vector
    misses: Vector  # by row: how far it is above its upper side, or minus how far below its lower
    prices: Vector
    nu: Vector

    @property
    def total(self) -> float:
        """`|misses|_1`, which is zero exactly when the block is feasible."""
        return float(np.abs(self.misses).sum())


def least_violation(
    problem: Problems, check: Check, start: Vector | None, most: Vector | None = None
) -> Violation | None:
    """Solve `min |v|_1` subject to the bounds, the rows' sides on `By - v`, and `|v| <= most`.

    The search begins at `start`. The result is None if no optimum is found.
    """
    rows = problem.B.height
    width = problem.width
    slacks = identity(rows)
    limit = np.full((1, rows), np.inf) if most is None else most
    cost = beside(1, np.zeros((1, width)), np.ones((1, 2 * rows)))
    elastic = Problems(
        Operator(tiled([[problem.B.matrix, -slacks, slacks]])),
        Operator(zeros(0, cost.shape[1])),
        cost,
        beside(1, problem.lower[:, :width], np.zeros((1, 2 * rows)), problem.lower[:, width:]),
        beside(1, problem.upper[:, :width], limit, limit, problem.upper[:, width:]),
        cost,
        problem.side_parts,
    )
    first = None if start is None else beside(1, start, np.zeros((1, 2 * rows)))
    answer = refined(elastic, HotStart(), check, first)
    if answer is None:
        return None
    y, over, under = np.split(answer.y, [width, width + rows], axis=1)
    nu = elastic.residuals(answer).valid_dual[:, :width]
    return Violation(y, over - under, answer.mu, nu)


def admitting(problem: Problems, violation: Violation) -> Problems:
    """The problem with each violated row's sides moved just far enough."""
    moves = beside(1, np.zeros(violation.y.shape), violation.misses)
    equal = problem.lower == problem.upper
    lower = problem.lower + np.where(equal, moves, np.minimum(moves, 0.0))
    upper = problem.upper + np.where(equal, moves, np.maximum(moves, 0.0))
    parts = problem.side_parts + np.abs(violation.misses)
    return replace(problem, lower=lower, upper=upper, side_parts=parts)


class Ray(NamedTuple):
    """The ray within a box along which the cost falls fastest. Each array has one row."""

    direction: Vector
    tilt: Vector  # the least change of the cost, weighted by the box, that leaves no such ray


def steepest_ray(problem: Problems, check: Check, box: Vector) -> Ray | None:
    """`min cost'd` over the rays with `|d| <= box`. The tilt is the multipliers of the box."""
    width = problem.width
    factors = 1 / positive(times(problem.R.sizes, np.ones((1, width))))
    squares = rescaled(problem.R.matrix, factors, np.ones((1, width)))
    flat = np.zeros((1, problem.R.height))
    lower = np.where(np.isinf(problem.lower), problem.lower, 0.0)
    upper = np.where(np.isinf(problem.upper), problem.upper, 0.0)
    cone = Problems(
        Operator(tiled([[problem.B.matrix], [squares]])),
        Operator(zeros(0, width)),
        problem.cost,
        beside(1, np.maximum(lower[:, :width], -box), lower[:, width:], flat),
        beside(1, np.minimum(upper[:, :width], box), upper[:, width:], flat),
        problem.cost_parts,
        np.zeros((1, problem.B.height + problem.R.height)),
    )
    answer = refined(cone, HotStart(), check)
    if answer is None:
        return None
    return Ray(answer.y, cone.residuals(answer).dual[:, :width] * (answer.y != 0))
