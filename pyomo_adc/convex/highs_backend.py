"""HiGHS: the one wrapper around it, and the back end for LPs that is built on that.

It never gets a quadratic cost: its QP solver can corrupt the heap, and abort the process.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import highspy
import numpy as np

from pyomo_adc.convex.affine import Affine, Mask, Vector
from pyomo_adc.convex.highs_threads import scheduler
from pyomo_adc.convex.program import LINEAR_KINDS, Kind, Program, by_block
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
TOLERANCE = 1e-9  # of feasibility and optimality: a hundred times tighter than HiGHS's default
SMALLEST_ENTRY = 1e-12  # HiGHS drops smaller coefficients, and allows no lower setting
#: For each row and column. A solve needs a few, but HiGHS can cycle for ever on tiny entries.
MOST_PIVOTS = 20
#: The options of an LP, unless others are given.
ACCURATE: dict[str, float | str] = {
    "presolve": "off",
    "primal_feasibility_tolerance": TOLERANCE,
    "dual_feasibility_tolerance": TOLERANCE,
    "small_matrix_value": SMALLEST_ENTRY,
}
#: For LPs that come scaled and need few pivots, too few to repay exact edge weights.
HOT = ACCURATE | {"simplex_scale_strategy": 0, "simplex_dual_edge_weight_strategy": 1}


class Lp:
    """`min cost'z` subject to bounds and `rows <= 0`, or `== 0` where `equal`, held by HiGHS.

    Each solve starts from the last one's basis. Its answers are not checked.
    """

    def __init__(self, options: Mapping[str, float | str] = ACCURATE) -> None:
        # Untyped, since highspy's stubs lack some of its methods and refuse general float arrays.
        self.highs: Any = highspy.Highs()
        self.highs.setOptionValue("output_flag", False)
        for name, value in options.items():
            self.highs.setOptionValue(name, value)

    def load(self, cost: Vector, rows: Affine, equal: Mask, lower: Vector, upper: Vector) -> bool:
        """Replace the LP. Returns whether HiGHS took it. If not, the next solve fails."""
        starts, places, values = rows.compressed(len(cost))
        status = self.highs.passModel(
            *(len(cost), len(rows), len(values), COLUMNWISE, MINIMISE, 0.0, cost, lower, upper),
            *(np.where(equal, -rows.constant, -np.inf), -rows.constant),
            *(starts.astype(np.int32), places.astype(np.int32), values),
            np.zeros(len(cost), np.int32),
        )
        # HiGHS accepts NaN, and calls a point optimal. Some versions also solve a refused model.
        if status == highspy.HighsStatus.kError or np.isnan(values).any() or np.isnan(cost).any():
            self.highs.clearModel()
            return False
        return True

    def load_program(self, program: Program) -> bool:
        """The same for a program's linear cost and linear rows."""
        cost = program.cost.transposed(np.ones(1), program.width)
        columns = program.columns
        return self.load(cost, *program.linear_rows(), columns.lower, columns.upper)

    def start(self, columns: list[int], rows: list[int]) -> bool:
        """Start from these codes of a basis. HiGHS repairs one that is singular, or has too many or
        too few members. Returns whether it could."""
        basis = highspy.HighsBasis()
        basis.col_status = BASIS[columns].tolist()
        basis.row_status = BASIS[rows].tolist()
        basis.alien = True
        return self.highs.setBasis(basis) != highspy.HighsStatus.kError

    def solve(self, seconds: float) -> Status:
        """Solve within `seconds`. The properties describe the last optimum that was found."""
        highs = self.highs
        # The limit is on the object's clock, which runs on from solve to solve.
        highs.setOptionValue("time_limit", highs.getRunTime() + max(seconds, 0.0))
        size = highs.getNumRow() + highs.getNumCol()
        highs.setOptionValue("simplex_iteration_limit", MOST_PIVOTS * size)  # a MILP ignores it
        with scheduler() as threads:
            highs.setOptionValue("threads", threads)
            if highs.run() == highspy.HighsStatus.kError:
                return Status.FAILED
        status = STATUSES.get(highs.getModelStatus().name, Status.FAILED)
        if status is Status.OPTIMAL:
            self._optimum = highs.getSolution()
        return status

    @property
    def pivots(self) -> int:
        """How many the last solve took, whatever its status."""
        return max(self.highs.getInfo().simplex_iteration_count, 0)

    @property
    def point(self) -> Vector:
        return np.array(self._optimum.col_value)

    @property
    def multipliers(self) -> Vector:
        """By row, in the Lagrangian `cost + multipliers @ rows`."""
        return -np.array(self._optimum.row_dual)

    @property
    def reduced_costs(self) -> Vector:
        return np.array(self._optimum.col_dual)


class Highs:
    """The back end for LPs. It keeps the last one's basis by label."""

    name = "highs"

    def __init__(self) -> None:
        self._lp = Lp(HOT)
        self._basis: dict[int, int] = {}

    def takes(self, kinds: set[Kind], quadratic_cost: bool) -> bool:
        return kinds <= LINEAR_KINDS and not quadratic_cost

    def solve(self, program: Program, seconds: float) -> Solution:
        """Solve the LP, from the basis of the last one that was solved."""
        lp = self._lp
        if not lp.load_program(program):
            return Solution(Status.FAILED, message="it refused a huge or undefined number")
        # Row labels are negated so that they cannot meet a column's.
        columns = program.columns
        labels = np.concatenate([columns.labels, *(~b.labels for b in program.blocks)]).tolist()
        if self._basis:  # a new column is at its lower bound, and a new row is basic
            known = self._basis.get
            lp.start(
                [known(label, AT_LOWER) for label in labels[: program.width]],
                [known(label, BASIC) for label in labels[program.width :]],
            )
        solution = Solution(lp.solve(seconds), message=lp.highs.getModelStatus().name)
        self._basis = {}
        if solution.has_point:
            solution.point = lp.point
            solution.multipliers = by_block(program.blocks, lp.multipliers)
            solution.bound = lp.highs.getObjectiveValue() + program.objective(0 * solution.point)
            # Without entries no simplex ran, and asking for its basis crashes HiGHS.
            if lp.highs.getNumNz():
                self._remember(labels, solution.point >= columns.upper)
        return solution

    def _remember(self, labels: list[int], at_upper: Mask) -> None:
        """Keep the status of each column and row by its label."""
        width = len(at_upper)
        codes = np.full(len(labels), AT_UPPER)
        codes[:width] = np.where(at_upper, AT_UPPER, AT_LOWER)
        basic = self._lp.highs.getBasicVariables()[1]
        codes[np.where(basic >= 0, basic, width - 1 - basic)] = BASIC
        self._basis = dict(zip(labels, codes.tolist(), strict=True))
