"""Ipopt in process, through cyipopt."""

from __future__ import annotations

import contextlib
import threading
import time
from collections.abc import Mapping
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from pyomo_adc.convex.full_rank import solve_at_full_rank
from pyomo_adc.convex.ipopt_callbacks import Callbacks
from pyomo_adc.convex.program import Kind, Program, by_block, equality_mask
from pyomo_adc.convex.solution import Solution, Status
from pyomo_adc.errors import ModelError

if TYPE_CHECKING:
    from cyipopt import Problem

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
WARM_BOUND_MULTIPLIER = 1e-2  # none are kept, and an interior-point method needs positive ones
ONE_AT_A_TIME = threading.RLock()  # Ipopt's default linear solver is not thread-safe


def import_cyipopt(needed_for: str) -> ModuleType:
    """The module, or a `ModelError` that says what it is `needed_for` and how to install it."""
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
    """The back end for any convex program. It starts from the last solve's multipliers, by
    label."""

    name = "cyipopt"

    def __init__(self, options: Mapping[str, object] | None = None, needed_for: str = "") -> None:
        self._cyipopt = import_cyipopt(needed_for or "subsolver='cyipopt'")
        self._options = dict(options or {})
        self._duals: dict[int, float] = {}

    def takes(self, kinds: set[Kind], quadratic_cost: bool) -> bool:
        return True

    def solve(self, program: Program, seconds: float) -> Solution:
        deadline = time.monotonic() + seconds
        return solve_at_full_rank(program, lambda regular: self._solve(regular, deadline))

    def _solve(self, program: Program, deadline: float) -> Solution:
        """One call of Ipopt, on a program whose equalities are independent."""
        columns = program.columns
        callbacks = Callbacks(program, deadline)
        blocks = callbacks.blocks
        count = sum(map(len, blocks))
        equal = equality_mask(blocks)
        labels = [label for block in blocks for label in block.labels.tolist()]
        start = {}
        if self._duals:
            pushed = np.full(program.width, WARM_BOUND_MULTIPLIER)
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
        status = STATUSES.get(info["status"], Status.FAILED)
        duals = info["mult_g"]
        self._duals = dict(zip(labels, duals, strict=True)) if status is Status.OPTIMAL else {}
        return Solution(status, point, by_block(program.blocks, duals), info["status_msg"].decode())


def _set_option(problem: Problem, name: str, value: object) -> None:
    """Set one option. cyipopt goes by the value's exact type, so an integer is also tried as a
    float."""
    value = value.item() if isinstance(value, np.generic) else value
    for form in (value, float(value)) if isinstance(value, int) else (value,):
        with contextlib.suppress(TypeError):
            problem.add_option(name, form)
            return
    raise ModelError(
        f"Ipopt refuses the option {name}={value!r}. Correct or remove it; "
        "`ipopt --print-options` lists the names and their values."
    )
