"""Many small, dense, strictly convex QPs. The caller checks every answer.

DAQP finds each block's active sides `N y = b`. Where its answer is not exact, Newton's method on

    [R'R  N'] [y     ]   [-cost]
    [N    0 ] [lambda] = [b    ]

makes it so, for all such blocks at once.
"""

from __future__ import annotations

import daqp
import numpy as np

from pyomo_adc.convex.affine import Indices, Vector
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.convex.daqp_backend import EQUALITY, SOLVED
from pyomo_adc.convex.elimination import spectral_work
from pyomo_adc.inner.accuracy import NOISE, cleaned
from pyomo_adc.inner.matrices import Matrix, pick, row_maxima, tiled, times, transposed, widened
from pyomo_adc.inner.problems import Answer, Check, Problems
from pyomo_adc.watch import afford

TOLERANCE = 1e-13  # DAQP's, beside the size of the answer; moved origins leave few digits above it
DEFINITE = 1e-10  # the least eigenvalue, at a unit diagonal, at which a dual method is safe
NEWTON_STEPS = 2  # the second removes what the rounding of the inverse left


class ActiveSets:
    """The dual active-set method, for the blocks whose Hessian `R'R` is safely definite.

    Each Hessian is divided by its largest diagonal entry, and each point by the size of its data.
    """

    def __init__(self, B: Matrix, R: Matrix, count: int) -> None:
        width = B.shape[2]
        hessians = transposed(R) @ R
        diagonal = np.einsum("kjj->kj", hessians)
        norms = np.sqrt(positive(diagonal))
        afford(spectral_work(hessians))
        least = np.linalg.eigvalsh(hessians / norms[:, :, None] / norms[:, None, :])[:, 0]
        self._blocks = np.flatnonzero(widened(least > DEFINITE, (count,))).tolist()
        self._curvature = positive(row_maxima(diagonal))
        self._hessians = np.ascontiguousarray(hessians / self._curvature[:, :, None])
        self._B = np.ascontiguousarray(B)
        self._normals = tiled([[np.eye(width)[None]], [B]])
        self._duals: Vector = np.zeros((count, self._normals.shape[1]))

    def solve(self, problems: Problems, check: Check) -> Answer:
        """DAQP's answers for all blocks. One that it skips or fails on gets the origin."""
        cost = problems.cost / self._curvature
        needed = np.maximum(problems.lower, -problems.upper)
        size = positive(np.maximum(row_maxima(np.abs(cost)), row_maxima(needed)))
        cost = np.ascontiguousarray(cost / size)
        lower = np.ascontiguousarray(problems.lower / size)
        upper = np.ascontiguousarray(problems.upper / size)
        senses = (EQUALITY * (lower == upper)).astype(np.intc)
        y = np.zeros(cost.shape)
        duals = np.zeros(lower.shape)
        for block in self._blocks:
            check()
            hessian = self._hessians[block % len(self._hessians)]
            rows = self._B[block % len(self._B)]
            sides = upper[block], lower[block], senses[block]
            point, _, flag, info = daqp.solve(
                hessian, cost[block], rows, *sides, primal_tol=TOLERANCE
            )
            if flag == SOLVED:
                y[block] = point
                duals[block] = info["lam"]
        duals *= size * self._curvature
        self._duals = duals
        return self._answer(problems, y * size, duals)

    def polished(self, problems: Problems, blocks: Indices) -> Answer:
        """Solve the module's linear system on the active sides that `solve` last found.

        `problems` are those of `blocks`. Systems with fewer active sides are padded to one size.
        """
        width = problems.width
        duals = self._duals[blocks]
        each = np.arange(len(blocks))[:, None]
        most = int(np.count_nonzero(duals, axis=1).max())
        chosen = each, np.argsort(duals == 0, axis=1, kind="stable")[:, :most]
        used = duals[chosen] != 0
        normals = pick(self._normals, blocks)
        normals = widened(normals, (len(blocks), *normals.shape[1:]))[chosen] * used[:, :, None]
        unused = np.eye(most) * ~used[:, :, None]
        system = tiled([[pick(self._hessians, blocks), transposed(normals)], [normals, unused]])
        curvature = pick(self._curvature, blocks)
        sides = np.where(duals > 0, problems.upper, problems.lower)[chosen]
        right = np.hstack([-problems.cost / curvature, np.where(used, sides, 0.0)])
        afford(spectral_work(system))
        try:
            inverse = np.linalg.inv(system)
        except np.linalg.LinAlgError:
            return problems.origin()
        solution = times(inverse, right)
        for _ in range(NEWTON_STEPS):
            solution += times(inverse, right - times(system, solution))
        parts = times(np.abs(system), np.abs(solution)) + np.abs(right)
        solution = cleaned(solution, times(np.abs(inverse), parts), NOISE)
        duals[chosen] = solution[:, width:] * curvature * used
        return self._answer(problems, solution[:, :width], duals)

    @staticmethod
    def _answer(problems: Problems, y: Vector, duals: Vector) -> Answer:
        """Split `duals` into `nu` and `mu`, and put each variable with `nu != 0` on its bound."""
        nu = duals[:, : problems.width]
        y = np.where(nu > 0, np.inf, np.where(nu < 0, -np.inf, y))
        return Answer(problems.clipped(y), duals[:, problems.width :].copy())
