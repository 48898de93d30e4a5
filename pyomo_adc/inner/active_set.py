"""Many small, dense, convex QPs, solved by DAQP. The caller checks every answer."""

from __future__ import annotations

import daqp
import numpy as np

from pyomo_adc.convex.conditioning import positive
from pyomo_adc.convex.elimination import spectral_work
from pyomo_adc.inner.matrices import Matrix, row_maxima, transposed, widened
from pyomo_adc.inner.problems import Answer, Check, Problems
from pyomo_adc.watch import afford

TOLERANCE = 1e-13  # DAQP's, beside the size of the answer; moved origins leave few digits above it
DEFINITE = 1e-10  # the least eigenvalue, at a unit diagonal, at which a dual method is safe
#: The weight of DAQP's proximal steps where a Hessian is singular. Less would cost digits, and more
#: would cost steps. The sign asks for it in the flat directions only.
PROXIMAL = -1e-2
SETTLED = 1e-15  # a proximal step this short is rounding, which is what the caller's test allows
STEPS_PER_SIDE = 100  # past these, the block is unbounded or is better solved alone
EQUALITY = 5  # DAQP's code for a constraint that is always active
SOLVED = 1  # its exit flag at an optimum


class ActiveSets:
    """The dual active-set method, in proximal steps unless the Hessian `R'R` is safely definite.

    Each Hessian is divided by its largest diagonal entry, and each point by the size of its data.
    """

    def __init__(self, B: Matrix, R: Matrix, count: int) -> None:
        hessians = transposed(R) @ R
        diagonal = np.einsum("kjj->kj", hessians)
        norms = np.sqrt(positive(diagonal))
        afford(spectral_work(hessians))
        least = np.linalg.eigvalsh(hessians / norms[:, :, None] / norms[:, None, :])[:, 0]
        self._proximal = np.where(widened(least > DEFINITE, (count,)), 0.0, PROXIMAL).tolist()
        self._curvature = positive(row_maxima(diagonal))
        self._hessians = np.ascontiguousarray(hessians / self._curvature[:, :, None])
        self._B = np.ascontiguousarray(B)

    def solve(self, problems: Problems, check: Check) -> Answer:
        """DAQP's answers for all blocks. One that it fails on gets the origin."""
        cost = problems.cost / self._curvature
        needed = np.maximum(problems.lower, -problems.upper)
        size = positive(np.maximum(row_maxima(np.abs(cost)), row_maxima(needed)))
        cost = np.ascontiguousarray(cost / size)
        lower = np.ascontiguousarray(problems.lower / size)
        upper = np.ascontiguousarray(problems.upper / size)
        senses = (EQUALITY * (lower == upper)).astype(np.intc)
        y = np.zeros(cost.shape)
        duals = np.zeros(lower.shape)
        steps = STEPS_PER_SIDE * lower.shape[1]
        for block, proximal in enumerate(self._proximal):
            check()
            hessian = self._hessians[block % len(self._hessians)]
            rows = self._B[block % len(self._B)]
            sides = upper[block], lower[block], senses[block]
            point, _, flag, info = daqp.solve(
                hessian,
                cost[block],
                rows,
                *sides,
                primal_tol=TOLERANCE,
                eps_prox=proximal,
                eta_prox=SETTLED,
                iter_limit=steps,
            )
            if flag == SOLVED:
                y[block] = point
                duals[block] = info["lam"]
        duals *= size * self._curvature
        nu, mu = np.hsplit(duals, [problems.width])
        on_bounds = np.where(nu == 0, y * size, np.copysign(np.inf, nu))
        return Answer(problems.clipped(on_bounds), mu)
