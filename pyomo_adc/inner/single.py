"""One inner problem at a time: HiGHS and Clarabel, and the reason when there is no optimum."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_adc.convex import highs_backend
from pyomo_adc.convex.affine import Affine, Vector
from pyomo_adc.convex.clarabel_backend import Clarabel
from pyomo_adc.convex.program import Program
from pyomo_adc.convex.solution import Status
from pyomo_adc.convex.subsolver import CAUTIOUS

Answer = tuple[Vector, Vector]  # the point and the rows' multipliers


def optimality_errors(point: Any, dual: Any, lower: Any, upper: Any) -> Any:
    """The worst infeasibility or complementarity along the last axis, for stationary `dual`."""
    size = np.abs(point / 1e3).max(axis=-1, initial=1.0, keepdims=True)
    below, above = (upper - point) / size, (point - lower) / size
    slack = np.minimum(np.where(dual > 0, below, above), 1.0)
    errors = np.maximum(np.abs(dual) * slack, -np.minimum(below, above)).max(axis=-1, initial=0.0)
    return np.nan_to_num(errors, nan=np.inf)


@dataclass
class Single:
    """`min cost'y + |Ry|^2 / 2` subject to `lo <= By <= hi` and `lower <= y <= upper`."""

    cost: Vector
    R: Any
    B: Any
    lo: Vector
    hi: Vector
    lower: Vector
    upper: Vector

    def error(self, y: Vector, mu: Vector) -> float:
        nu = -self.cost - self.B.T @ mu - self.R.T @ (self.R @ y)
        limits = np.r_[self.lower, self.lo], np.r_[self.upper, self.hi]
        return float(optimality_errors(np.r_[y, self.B @ y], np.r_[nu, mu], *limits))

    def by_highs(self, bases: dict[int, Any] | None = None, key: int = 0) -> Answer | None:
        """For LPs. `bases` keeps hot starts under `key`."""
        highs, width = highs_backend.quiet_highs(), len(self.cost)
        matrix = Affine.matrix(self.B, np.arange(width)).compressed(width)
        highs_backend.load(highs, self.cost, matrix, self.lower, self.upper, self.lo, self.hi)
        if bases and key in bases:
            highs.setBasis(bases[key])
        if highs_backend.run(highs, np.inf) is not Status.OPTIMAL:
            return None
        if bases is not None:
            bases[key] = highs.getBasis()
        found = highs.getSolution()
        return np.array(found.col_value), -np.array(found.row_dual)

    def by_clarabel(self, cautious: bool = False) -> Answer | None:
        program = Program()
        y = program.add_columns("y", len(self.cost), self.lower, self.upper)
        program.add_cost(Affine.of(y, self.cost))
        program.add_squared_cost(Affine.matrix(self.R, y) * 0.5**0.5)
        rows, equal = Affine.matrix(self.B, y), self.lo == self.hi
        sides = []
        for add, sign, side, wanted in (
            (program.zero, 1.0, self.hi, equal),
            (program.nonpositive, 1.0, self.hi, ~equal),
            (program.nonpositive, -1.0, self.lo, ~equal),
        ):
            at = np.flatnonzero(wanted & np.isfinite(side))
            factor = sign / np.maximum(1.0, sign * side[at] / 100)
            sides.append((at, factor, add("", (rows.take(at) - side[at]) * factor)))
        tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-12)
        solution = Clarabel(CAUTIOUS if cautious else tight).solve(program, np.inf)
        if not solution.has_point:
            return None
        mu = np.zeros(len(self.lo))
        for at, factor, block in sides:
            mu[at] += factor * solution.multiplier(block)
        return solution.point, mu

    def least_violation(self) -> tuple[float, Vector] | None:
        """The least total violation of the rows, and its derivative by a shift of each row."""
        rows, width = len(self.lo), len(self.cost)
        slacks = sparse.eye_array(rows)
        answer = replace(
            self,
            cost=np.r_[np.zeros(width), np.ones(2 * rows)],
            B=sparse.hstack([sparse.csr_array(self.B), slacks, -slacks]),
            lower=np.r_[self.lower, np.zeros(2 * rows)],
            upper=np.r_[self.upper, np.full(2 * rows, np.inf)],
        ).by_highs()
        return None if answer is None else (float(answer[0][width:].sum()), answer[1])

    def steepest_ray(self) -> Vector | None:
        """The direction of unlimited travel along which the cost falls fastest."""
        flat = np.zeros(self.R.shape[0])
        answer = replace(
            self,
            B=sparse.vstack([sparse.csr_array(self.B), sparse.csr_array(self.R)]),
            lo=np.r_[np.where(np.isinf(self.lo), self.lo, 0.0), flat],
            hi=np.r_[np.where(np.isinf(self.hi), self.hi, 0.0), flat],
            lower=-1.0 * np.isinf(self.lower),
            upper=1.0 * np.isinf(self.upper),
        ).by_highs()
        return None if answer is None else answer[0]
