"""Ipopt in process, through cyipopt, with exact sparse derivatives of the convex program."""

from __future__ import annotations

import contextlib
import threading
import time
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_adc.convex.affine import Affine, Vector, group_sum
from pyomo_adc.convex.full_rank import solve_at_full_rank
from pyomo_adc.convex.program import LINEAR_KINDS, PAIRED_KINDS, Kind, Program, Rows
from pyomo_adc.convex.solution import Solution, Status
from pyomo_adc.errors import ModelError

# Ipopt's ApplicationReturnStatus. 1 is "acceptable level", 3 "search direction too small", and
# 2 a point of least infeasibility, which proves infeasibility only because the program is convex.
STATUSES = {
    0: Status.OPTIMAL,
    1: Status.INACCURATE,
    2: Status.INFEASIBLE,
    3: Status.INACCURATE,
    4: Status.UNBOUNDED,
}
DEFAULTS = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-10,
    "acceptable_tol": 1e-7,
    "bound_relax_factor": 0.0,
    "mu_strategy": "adaptive",
    "max_iter": 500,
    "option_file_name": "",  # or an `ipopt.opt` in the working folder overrides all of these
}
WARM = {"warm_start_init_point": "yes", "warm_start_bound_push": 1e-4}
APEX = 1e-8  # a norm is rounded by this much where it has no derivative
EDGE = 1e-12  # below it a root or a log goes on as its tangent
ONE_AT_A_TIME = threading.RLock()  # Ipopt's default linear solver is not thread-safe


def import_cyipopt(needed_for: str) -> Any:
    try:
        import cyipopt
    except ImportError:
        raise ModelError(
            f"{needed_for} needs cyipopt, which is not installed. Run `conda install -c "
            "conda-forge cyipopt`, or on Debian `apt-get install coinor-libipopt-dev "
            "libamplsolver-dev pkg-config liblapack-dev libblas-dev` and then "
            "`pip install 'pyomo-adc[ipopt]'`."
        ) from None
    return cyipopt


class Ipopt:
    name = "cyipopt"

    def __init__(self, options: dict[str, Any] | None = None, needed_for: str = "") -> None:
        self._cyipopt = import_cyipopt(needed_for or "subsolver='cyipopt'")
        self._options = options or {}
        self._duals: dict[int, float] = {}
        self.seconds = 0.0

    def takes(self, kinds: set[Kind], quadratic_cost: bool) -> bool:
        return True

    def solve(self, program: Program, seconds: float) -> Solution:
        deadline = time.monotonic() + seconds
        return solve_at_full_rank(program, lambda regular: self._solve(regular, deadline))

    def _solve(self, program: Program, deadline: float) -> Solution:
        began = time.perf_counter()
        columns = program.columns
        callbacks = Callbacks(program, deadline)
        blocks = callbacks.blocks
        count = sum(map(len, callbacks.blocks))
        equal = np.repeat([b.kind is Kind.EQUAL for b in blocks], [len(b) for b in blocks])
        labels = [label for block in blocks for label in block.labels.tolist()]
        start = {}
        if self._duals:
            pushed = np.full(program.width, 1e-2)
            duals = [self._duals.get(label, 0.0) for label in labels]
            start = {"lagrange": duals, "zl": pushed, "zu": pushed}
        with ONE_AT_A_TIME:
            problem = self._cyipopt.Problem(
                *(program.width, count, callbacks, columns.lower, columns.upper),
                *(np.where(equal, 0.0, -np.inf), np.zeros(count)),
            )
            try:
                for name, value in (DEFAULTS | (WARM if start else {}) | self._options).items():
                    _set_option(problem, name, value)
                point, info = problem.solve(np.nan_to_num(columns.centre), **start)
            finally:
                problem.close()
        self.seconds += time.perf_counter() - began
        status = STATUSES.get(info["status"], Status.FAILED)
        solution = Solution(status, point, message=info["status_msg"].decode())
        duals = info["mult_g"]
        self._duals = dict(zip(labels, duals, strict=True)) if status is Status.OPTIMAL else {}
        for block in program.blocks:
            solution.multipliers[block] = duals[: len(block)]
            duals = duals[len(block) :]
        return solution


def _set_option(problem: Any, name: str, value: Any) -> None:
    """cyipopt goes by the value's exact type, so a whole number is also tried as a float."""
    value = value.item() if isinstance(value, np.generic) else value
    for form in (value, float(value)) if isinstance(value, int) else (value,):
        with contextlib.suppress(TypeError):
            problem.add_option(name, form)
            return
    raise ModelError(
        f"Ipopt refuses the option {name}={value!r}. Correct or remove it; "
        "`ipopt --print-options` lists the names and their values."
    )


class Callbacks:
    """Every row is `shape(arguments) + linear`, so the chain rule needs only the shapes'
    derivatives by their arguments."""

    def __init__(self, program: Program, deadline: float) -> None:
        self._program = program
        self._deadline = deadline
        width = program.width
        self.blocks = list(program.blocks)
        for block in program.blocks:
            if block.kind in (Kind.POWER, *PAIRED_KINDS):
                ids = 2 * block.ids[block.owners] + np.append(False, np.diff(block.owners) == 0)
                self.blocks.append(Rows("domain", Kind.LINEAR, ids, -block.arguments))
        self._cost = program.cost.transposed(np.ones(1), width)
        squares = program.squares.to_sparse(width)
        self._cost_hessian = 2 * (squares.T @ squares)
        self._arguments = [block.arguments.to_sparse(width) for block in self.blocks]
        entries = self._jacobian(np.zeros(width))
        keys = entries.rows.astype(np.int64) * width + entries.columns
        self._keys, self._places = np.unique(keys, return_inverse=True)
        if self.blocks and not len(keys):  # Ipopt refuses rows whose Jacobian has no entry
            self._keys = np.zeros(1, dtype=np.int64)
        pattern = abs(squares.T) @ abs(squares)
        for block, arguments in zip(self.blocks, self._arguments, strict=True):
            mixed = abs(arguments)
            if block.kind in (Kind.NORM, Kind.SMOOTH, *PAIRED_KINDS):
                mixed = _by_owner(block, np.ones(len(block.owners))) @ mixed
            pattern = pattern + mixed.T @ mixed
        self._pattern = sparse.tril(pattern + sparse.eye_array(width)).nonzero()

    def objective(self, point: Vector) -> float:
        return self._program.objective(point)

    def gradient(self, point: Vector) -> Vector:
        squares = self._program.squares
        return self._cost + squares.transposed(2 * squares(point), len(point))

    def constraints(self, point: Vector) -> Vector:
        bodies = [_shape(block, point)[0] + block.linear(point) for block in self.blocks]
        return np.concatenate([np.empty(0), *bodies])

    def jacobianstructure(self) -> tuple[Any, Any]:
        return np.divmod(self._keys, self._program.width)

    def jacobian(self, point: Vector) -> Vector:
        return group_sum(self._places, self._jacobian(point).values, len(self._keys))

    def hessianstructure(self) -> tuple[Any, Any]:
        return self._pattern

    def hessian(self, point: Vector, multipliers: Vector, cost_factor: float) -> Vector:
        total = cost_factor * self._cost_hessian
        for block, arguments in zip(self.blocks, self._arguments, strict=True):
            weights = multipliers[: len(block)]
            multipliers = multipliers[len(block) :]
            if block.kind not in LINEAR_KINDS:
                total = total + _curvature(block, point, weights, arguments)
        return np.asarray(sparse.csr_array(total)[self._pattern]).ravel()

    def intermediate(self, *progress: Any) -> bool:
        return time.monotonic() < self._deadline

    def _jacobian(self, point: Vector) -> Affine:
        return Affine.stack(
            [
                b.linear + (b.arguments * _shape(b, point)[1]).gathered(b.owners, len(b))
                for b in self.blocks
            ]
        )


def _by_owner(block: Rows, entries: Vector) -> sparse.csr_array:
    places = (block.owners, np.arange(len(entries)))
    return sparse.csr_array((entries, places), shape=(len(block), len(entries)))


def _shape(block: Rows, point: Vector) -> tuple[Vector, Vector, Any]:
    """Each row's shape; its derivative by each argument; the diagonal of its Hessian."""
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


def _paired_shape(block: Rows, inside: Vector) -> tuple[Vector, Vector, Any]:
    """Its Hessian is a weight times `(da / a - db / b)**2`. The last entry holds both factors."""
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


def _curvature(block: Rows, point: Vector, weights: Vector, arguments: Any) -> Any:
    values, slopes, second = _shape(block, point)
    if block.kind in PAIRED_KINDS:
        turns = _by_owner(block, second[1]) @ arguments
        return turns.T @ sparse.diags_array(weights * second[0]) @ turns
    if block.kind is Kind.SMOOTH:
        middle = sparse.block_diag([w * h for w, h in zip(weights, second, strict=True)])
    else:
        middle = sparse.diags_array(second * weights[block.owners])
    total = arguments.T @ middle @ arguments
    if block.kind is Kind.NORM:
        gradients = _by_owner(block, slopes) @ arguments
        total = total - gradients.T @ sparse.diags_array(weights / values) @ gradients
    return total
