"""HiGHS: linear programs, each started from the last one's basis.

It never gets a quadratic cost: its QP solver can corrupt the heap, and abort the process.
"""

from __future__ import annotations

import time
from typing import Any

import highspy
import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector
from pyomo_adc.convex.highs_threads import scheduler
from pyomo_adc.convex.program import LINEAR_KINDS, Kind, Program, equality_mask
from pyomo_adc.convex.solution import Solution, Status

# kUnboundedOrInfeasible, the limits and the errors prove nothing.
STATUSES = {
    "kOptimal": Status.OPTIMAL,
    "kInfeasible": Status.INFEASIBLE,
    "kUnbounded": Status.UNBOUNDED,
}
#: HiGHS's codes for the status of a column or a row in a basis.
AT_LOWER = 0
BASIC = 1
AT_UPPER = 2
BASIS = np.array(
    [highspy.HighsBasisStatus(code) for code in (AT_LOWER, BASIC, AT_UPPER)], dtype=object
)
COLUMNWISE = MINIMISE = 1  # HiGHS's codes for a matrix and a sense
PRIMAL_SIMPLEX = 4  # its code for that strategy
TOLERANCE = 1e-9  # of feasibility and optimality: a hundred times tighter than HiGHS's default
SMALLEST_ENTRY = 1e-12  # HiGHS drops smaller coefficients, and allows no lower setting
Compressed = tuple[Indices, Indices, Vector]


def quiet_highs() -> Any:
    """A silent and accurate HiGHS. Solve with `run`, which minds its threads.

    It is untyped, since highspy's stubs lack some of its methods and refuse general float arrays.
    """
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("presolve", "off")
    highs.setOptionValue("primal_feasibility_tolerance", TOLERANCE)
    highs.setOptionValue("dual_feasibility_tolerance", TOLERANCE)
    highs.setOptionValue("small_matrix_value", SMALLEST_ENTRY)
    return highs


def hot_highs() -> Any:
    """A HiGHS for LPs that come scaled and need few pivots, too few to repay exact edge weights."""
    highs = quiet_highs()
    highs.setOptionValue("simplex_scale_strategy", 0)
    highs.setOptionValue("simplex_dual_edge_weight_strategy", 1)
    return highs


def primal_highs() -> Any:
    """A HiGHS for an LP whose cost alone changes, so that its last basis stays feasible."""
    highs = quiet_highs()
    highs.setOptionValue("simplex_strategy", PRIMAL_SIMPLEX)
    return highs


def load(highs: Any, cost: Vector, matrix: Compressed, *limits: Vector) -> bool:
    """Give HiGHS an LP. `limits` are the columns' lower and upper bounds, then the rows'.

    Returns whether it was taken. If not, HiGHS holds no model, and the next `run` fails.
    """
    starts, rows, values = matrix
    status = highs.passModel(
        *(len(cost), len(limits[2]), len(values), COLUMNWISE, MINIMISE, 0.0, cost, *limits),
        *(starts.astype(np.int32), rows.astype(np.int32), values, np.zeros(len(cost), np.int32)),
    )
    # HiGHS accepts NaN, and calls a point optimal. Some versions also solve a model they refused.
    if status == highspy.HighsStatus.kError or np.isnan(values).any() or np.isnan(cost).any():
        highs.clearModel()
        return False
    return True


def run(highs: highspy.Highs, seconds: float) -> Status:
    """Solve the model that HiGHS holds, within `seconds`."""
    # The limit is on the object's clock, which runs on from solve to solve.
    highs.setOptionValue("time_limit", highs.getRunTime() + max(seconds, 0.0))
    with scheduler() as threads:
        highs.setOptionValue("threads", threads)
        if highs.run() == highspy.HighsStatus.kError:
            return Status.FAILED
    return STATUSES.get(highs.getModelStatus().name, Status.FAILED)


class Highs:
    """The back end for LPs. It keeps the last one's basis by label."""

    name = "highs"

    def __init__(self) -> None:
        self._highs = hot_highs()
        self._basis: dict[int, int] = {}
        self.seconds = 0.0

    def takes(self, kinds: set[Kind], quadratic_cost: bool) -> bool:
        return kinds <= LINEAR_KINDS and not quadratic_cost

    def solve(self, program: Program, seconds: float) -> Solution:
        """Solve the LP, from the basis of the last one that was solved."""
        highs = self._highs
        columns = program.columns
        blocks = program.blocks
        rows = Affine.stack([block.linear for block in blocks])
        equal = equality_mask(blocks)
        cost = program.cost.transposed(np.ones(1), program.width)
        sides = np.where(equal, -rows.constant, -np.inf), -rows.constant
        matrix = rows.compressed(program.width)
        if not load(highs, cost, matrix, columns.lower, columns.upper, *sides):
            return Solution(Status.FAILED, message="it refused a huge or undefined number")
        # Row labels are negated so that they cannot meet a column's.
        labels = np.concatenate([columns.labels, *(~block.labels for block in blocks)]).tolist()
        if self._basis:
            self._start(labels, program.width)
        began = time.perf_counter()
        solution = Solution(run(highs, seconds), message=highs.getModelStatus().name)
        self.seconds += time.perf_counter() - began
        self._basis = {}
        if solution.has_point:
            found = highs.getSolution()
            solution.point = np.array(found.col_value)
            duals = -np.array(found.row_dual)
            solution.bound = highs.getObjectiveValue() + program.objective(np.zeros(program.width))
            for block in blocks:
                solution.multipliers[block] = duals[: len(block)]
                duals = duals[len(block) :]
            # Without entries no simplex ran, and asking for its basis crashes HiGHS.
            if highs.getNumNz():
                self._remember(labels, solution.point >= columns.upper)
        return solution

    def _start(self, labels: list[int], width: int) -> None:
        """Give HiGHS the remembered basis. A new column is at its lower bound, and a new row is
        basic."""
        known = self._basis.get
        basis = highspy.HighsBasis()
        basis.col_status = BASIS[[known(label, AT_LOWER) for label in labels[:width]]].tolist()
        basis.row_status = BASIS[[known(label, BASIC) for label in labels[width:]]].tolist()
        basis.alien = True  # HiGHS then repairs a basis with too many or too few members
        self._highs.setBasis(basis)

    def _remember(self, labels: list[int], at_upper: Mask) -> None:
        """Keep the status of each column and row by its label."""
        width = len(at_upper)
        codes = np.full(len(labels), AT_UPPER)
        codes[:width] = np.where(at_upper, AT_UPPER, AT_LOWER)
        basic = self._highs.getBasicVariables()[1]
        codes[np.where(basic >= 0, basic, width - 1 - basic)] = BASIC
        self._basis = dict(zip(labels, codes.tolist(), strict=True))
