"""A stack at one point, in units in which every number that matters is near 1."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_adc.convex.affine import Affine
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.convex.scales import estimate
from pyomo_adc.inner.single import Single, optimality_errors
from pyomo_adc.inner.stack import Stack, largest, one, times, transposed, widened


def _maxima(matrix: Any, axis: int) -> Any:
    if 0 in matrix.shape:
        return np.zeros(matrix.shape[1 - axis])
    found = matrix.max(axis=axis)
    return found.toarray().ravel() if sparse.issparse(found) else found


def rescaled(matrix: Any, rows: Any, columns: Any) -> Any:
    if sparse.issparse(matrix):
        return sparse.csr_array(sparse.diags_array(rows) @ matrix @ sparse.diags_array(columns))
    return matrix * rows[:, None] * columns


class Equilibrated:
    """Factors for the rows and the variables that all blocks of a stack share."""

    def __init__(self, stack: Stack) -> None:
        pattern = largest(stack.B)
        sides = np.abs(np.concatenate([stack.lo, stack.hi]))
        rows = Affine.matrix(
            pattern, np.arange(stack.shape[1]), np.where(np.isfinite(sides), sides, 0.0).max(axis=0)
        )
        # The entries of a square are of like size too.
        evidence = Affine.stack(
            [rows, Affine.matrix(_maxima(largest(stack.R), 0)[None], np.arange(stack.shape[1]))]
        )
        costs = np.maximum(np.abs(stack.c).max(axis=0), _maxima(largest(stack.C), 1))
        ends = stack.lower.min(axis=0), stack.upper.max(axis=0)
        self.columns = estimate(evidence, costs, *ends, np.zeros(len(costs)))
        self.rows = 1 / positive(rows.largest(self.columns))
        self.rows /= np.where(_maxima(pattern, 1) == 0, positive(_maxima(largest(stack.A), 1)), 1.0)
        self.B = rescaled(stack.B, self.rows, self.columns)
        self.R = rescaled(stack.R, np.ones(stack.shape[3]), self.columns)
        self.bend = float(_maxima(largest(self.R), 0).max(initial=0.0)) ** 2
        self.lower = np.concatenate(_both(stack.lower / self.columns, stack.lo * self.rows), axis=1)
        self.upper = np.concatenate(_both(stack.upper / self.columns, stack.hi * self.rows), axis=1)
        sides = np.abs(np.concatenate(_both(self.lower, self.upper), axis=1))
        nearest = np.where(sides > 0, sides, np.inf).min(axis=1, initial=np.inf)
        needed = np.maximum(self.lower, -self.upper).max(axis=1, initial=0.0)
        #: How large `y` must be, whatever the inputs; a far bound alone is no evidence.
        self.size = np.maximum(needed, np.where(np.isinf(nearest), 0.0, np.minimum(nearest, 1.0)))


def _both(first: Any, second: Any) -> list[Any]:
    count = max(len(first), len(second))
    return [widened(array, (count, array.shape[1])) for array in (first, second)]


@dataclass
class Scaled:
    """Block `b` is `min cost'y + bend |Ry|^2 / 2 + |w|^2 / 2` subject to bounds on `y` and then on
    `By + loose[b] * A (scale * w)`. Its `y` is in units of `size`, and its cost in `worth`."""

    base: Equilibrated
    size: Any
    worth: Any
    cost: Any
    bend: Any
    lower: Any
    upper: Any
    loose: Any
    A: Any
    scale: Any

    @staticmethod
    def at(stack: Stack, base: Equilibrated, u: Any, scale: Any, gamma: Any) -> Scaled:
        count, variables = stack.count, stack.shape[1]
        shift = times(stack.A, u) * base.rows
        cost = widened((stack.c + times(stack.C, u)) * base.columns, (count, variables))
        slope = np.abs(cost).max(axis=1, initial=0.0)
        size = np.maximum(base.size, np.abs(shift).max(axis=1, initial=0.0))
        lower, upper = (
            np.array(widened(side, (count, side.shape[1])), order="C")
            for side in (base.lower, base.upper)
        )
        lower[:, variables:] -= shift
        upper[:, variables:] -= shift
        # One loose row must not blunt the test of the others.
        sides = np.abs(np.concatenate([lower, upper], axis=1))
        size = np.clip(
            np.where(sides > 0, sides, np.inf).min(axis=1, initial=np.inf) * 10, size / 1e3, size
        )
        if base.bend:
            size = np.where(
                size > 0, np.maximum(size, np.minimum(slope / base.bend, 1.0)), slope / base.bend
            )
        size = positive(widened(size, (count,)))[:, None]
        worth = positive(np.maximum(slope[:, None] * size, base.bend * size**2))
        lower, upper = (
            np.divide(base.lower, size, order="C"),
            np.divide(base.upper, size, order="C"),
        )
        lower[:, variables:] -= shift / size
        upper[:, variables:] -= shift / size
        loose = np.sqrt(gamma[:, None] * worth) / size
        A = rescaled(stack.A, base.rows, np.ones(stack.shape[0])) if gamma.any() else None
        bend, scale = size**2 / worth, widened(scale, (count, stack.shape[0]))
        return Scaled(base, size, worth, cost * (size / worth), bend, lower, upper, loose, A, scale)

    def single(self, block: int) -> Single:
        """With an envelope its variables are `y` and then `w`."""
        variables, lower, upper = self.cost.shape[1], self.lower[block], self.upper[block]
        R, B = one(self.base.R, block) * self.bend[block, 0] ** 0.5, one(self.base.B, block)
        sides = lower[variables:], upper[variables:], lower[:variables], upper[:variables]
        problem = Single(self.cost[block], R, B, *sides)
        if not self.loose[block, 0]:
            return problem
        inputs = self.scale.shape[1]
        give = rescaled(
            one(self.A, block), np.ones(B.shape[0]), self.loose[block] * self.scale[block]
        )
        if any(map(sparse.issparse, (R, B, give))):
            R = sparse.block_diag([sparse.csr_array(R), sparse.eye_array(inputs)])
            B = sparse.hstack([sparse.csr_array(B), sparse.csr_array(give)])
        else:
            B, padded = np.concatenate([B, give], axis=1), np.zeros(np.add(R.shape, inputs))
            padded[: len(R), :variables], padded[len(R) :, variables:] = R, np.eye(inputs)
            R = padded
        free = np.full(inputs, np.inf)
        cost, lower, upper = (
            np.concatenate(pair)
            for pair in ((problem.cost, np.zeros(inputs)), (sides[2], -free), (sides[3], free))
        )
        return replace(problem, cost=cost, R=R, B=B, lower=lower, upper=upper)

    def errors(self, y: Any, mu: Any) -> Any:
        """By block, how far these are from meeting the optimality conditions."""
        base = self.base
        nu = -self.cost - times(transposed(base.B), mu)
        if base.bend:
            nu -= self.bend * times(transposed(base.R), times(base.R, y))
        activity = times(base.B, y)
        if self.A is not None:
            pull = (self.loose * self.scale) ** 2 * times(transposed(self.A), mu)
            activity = activity - times(self.A, pull)
        point, dual = np.concatenate([y, activity], axis=1), np.concatenate([nu, mu], axis=1)
        return optimality_errors(point, dual, self.lower, self.upper)
