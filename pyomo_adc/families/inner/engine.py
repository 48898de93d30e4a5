"""The evaluator of a batch."""

from __future__ import annotations

import clarabel
import numpy as np
from scipy import sparse

from pyomo_adc.errors import SolverFailure
from pyomo_adc.families.inner.batch import Batch
from pyomo_adc.families.inner.results import Cut, Evaluation, Solution, Status
from pyomo_adc.families.inner.stack import Stack
from pyomo_adc.parallel import Pool
from pyomo_adc.watch import Watch


class Engine:
    """Evaluates f_gamma(x) = min_z f(x, z) + |(z - x) / scale|^2 / (2 gamma) for every block.

    In f(x, z) the cost sees x and the rows see z; gamma = 0 gives the true value. `gamma` is one
    number or one for each block, and `scale` has one entry for each input. An engine holds hot
    starts and belongs to one run. What it puts on workers is freed when the pool closes.
    """

    def __init__(self, batch: Batch, pool: Pool | None = None, watch: Watch | None = None) -> None:
        self.batch = batch
        self._watch = watch or Watch()

    def evaluate(
        self,
        x: np.ndarray,
        gamma: float | np.ndarray = 0.0,
        scale: np.ndarray | None = None,
        *,
        solutions: bool = False,
    ) -> Evaluation:
        """Block by block, laid out by `batch.pattern`. On request, a `Solution` for each stack."""
        scale = np.ones(len(x)) if scale is None else scale
        gammas = np.broadcast_to(gamma, self.batch.count)
        values, gradients, slopes, cuts, found = [], [], [], [], []
        for stack, first in zip(self.batch.stacks, self.batch.offsets, strict=False):
            points = []
            for i in range(stack.count):
                self._watch.check()
                one = _solve(stack.take(slice(i, i + 1)), first + i, x, gammas[first + i], scale)
                values.append(one[0])
                gradients.append(one[1])
                slopes.append(one[2])
                points.append(one[3])
                cuts += one[4]
            found.append(Solution(*map(np.array, zip(*points, strict=True))))
        cuts = sorted(cuts, key=lambda cut: -cut.violation)[:20]
        gradient = np.concatenate(gradients)
        return Evaluation(np.array(values), gradient, np.array(slopes), cuts, found * solutions)

    def totals(
        self, x: np.ndarray, gamma: float | np.ndarray = 0.0, scale: np.ndarray | None = None
    ) -> Evaluation:
        """Only the batch's weighted sums, laid out by `batch.sum_pattern`."""
        batch, each = self.batch, self.evaluate(x, gamma, scale)
        starts, columns = batch.sum_pattern
        summed = (batch.sums @ batch.pattern.matrix(each.gradient, batch.size)).toarray()
        gradient = summed[np.repeat(np.arange(len(starts) - 1), np.diff(starts)), columns]
        slopes = abs(batch.sums) @ each.slope_squared
        return Evaluation(batch.sums @ each.value, gradient, slopes, each.cuts)


def _solve(one: Stack, block: int, x: np.ndarray, gamma: float, scale: np.ndarray) -> tuple:
    C, Q, A, B = (
        m if sparse.issparse(m) else sparse.csr_array(m[0]) for m in (one.C, one.Q, one.A, one.B)
    )
    (n, d, rows), inputs = one.shape, one.inputs[0]
    u, metric = x[inputs], scale[inputs]
    cost, shift = one.c[0] + C @ u, np.r_[A @ u, np.zeros(d)]
    moved = A @ sparse.diags_array(np.sqrt(gamma) * metric) if n else A
    matrix = sparse.vstack([sparse.hstack([B, moved]), sparse.eye_array(d, d + n)]).tocsr()
    lo, hi = np.r_[one.lo[0], one.lower[0]], np.r_[one.hi[0], one.upper[0]]
    equal, above, below = lo == hi, (lo != hi) & (hi < np.inf), (lo != hi) & (lo > -np.inf)
    eye = sparse.eye_array(rows + d).tocsr()
    choose = sparse.vstack([eye[equal], eye[above], -eye[below]])
    sides = np.r_[hi[equal], hi[above], -lo[below]]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    cones = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(above.sum() + below.sum())]
    hessian = sparse.triu(sparse.block_diag([Q, sparse.eye_array(n)])).tocsc()
    result = clarabel.DefaultSolver(
        hessian, np.r_[cost, np.zeros(n)], (choose @ matrix).tocsc(), sides - choose @ shift, cones,
        settings,
    ).solve()  # fmt: skip
    status, point, dual = str(result.status), np.array(result.x), choose.T @ np.array(result.z)
    y, mu = point[:d], dual[:rows]
    if status.endswith("Solved"):
        solution = (y, mu, dual[rows:], (matrix @ point + shift)[:rows])
        return result.obj_val, C.T @ y + A.T @ mu, np.sum((metric * (A.T @ mu)) ** 2), solution, []
    if status.endswith("PrimalInfeasible"):
        kind, normal, bound = Status.INFEASIBLE, A.T @ mu, sides @ np.array(result.z)
    elif status.endswith("DualInfeasible"):
        kind, normal, bound = Status.UNBOUNDED, -(C.T @ y), one.c[0] @ y
    else:
        raise SolverFailure(f"{one.name}: {status}")
    length = np.linalg.norm(normal * metric)
    cut = Cut(block, kind, inputs[:0], normal[:0], -1.0, np.inf)
    if length > 1e-9 * abs(bound):
        cut = Cut(
            block, kind, inputs, normal / length, bound / length, (normal @ u - bound) / length
        )
    value = np.inf if kind == Status.INFEASIBLE else -np.inf
    return value, np.zeros(n), 0.0, (0 * y, 0 * mu, 0 * y, 0 * mu), [cut]
