"""DAQP: small quadratic programs by an active-set method, where an interior point has failed."""

from __future__ import annotations

import daqp
import numpy as np

from pyomo_adc.convex.affine import Affine
from pyomo_adc.convex.program import LINEAR_KINDS, Kind, Program, equality_mask
from pyomo_adc.convex.solution import Solution, Status

EQUALITY = 5  # DAQP's code for a constraint that is always active
SOLVED = 1  # its exit flag at an optimum
TOLERANCE = 1e-9  # of feasibility, as for HiGHS
PROXIMAL = 1e-4  # the weight of the proximal iterations by which it takes a singular Hessian
MOST_ENTRIES = 200_000  # of its dense matrices; up to here it ends within a fraction of a second


class Daqp:
    """The back end for dense quadratic programs. It has no time limit, so it refuses large ones."""

    name = "daqp"

    def takes(self, kinds: set[Kind], quadratic_cost: bool) -> bool:
        return kinds <= LINEAR_KINDS

    def solve(self, program: Program, seconds: float) -> Solution:
        """Solve `min q'z + z'Pz / 2` over the bounds and the linear rows."""
        width = program.width
        blocks = program.blocks
        rows = Affine.stack([block.linear for block in blocks])
        if width * (width + len(rows)) > MOST_ENTRIES:
            return Solution(Status.FAILED, message="the program is too large")
        cost, triangle = program.quadratic_cost()
        hessian = triangle.to_sparse(width).toarray()
        columns = program.columns
        upper = np.append(columns.upper, -rows.constant)
        lower = np.append(columns.lower, np.where(equality_mask(blocks), -rows.constant, -np.inf))
        point, _, flag, info = daqp.solve(
            hessian + np.triu(hessian, 1).T,
            cost,
            rows.to_sparse(width).toarray(),
            upper,
            lower,
            np.where(lower == upper, EQUALITY, 0).astype(np.intc),
            primal_tol=TOLERANCE,
            eps_prox=PROXIMAL,
        )
        if flag != SOLVED:
            return Solution(Status.FAILED, message=f"exit flag {flag}")
        multipliers = program.by_block(np.array(info["lam"])[width:])
        return Solution(Status.OPTIMAL, np.array(point), multipliers)
