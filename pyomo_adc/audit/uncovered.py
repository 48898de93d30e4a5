"""The pieces that are left to test, and the MILP that picks the next.

Multipliers for one piece rest on only some of the rows that it assumes: their *core*. They serve
for every piece that assumes those. So each piece that is left lacks some row of every core.
"""

from __future__ import annotations

import numpy as np

from pyomo_adc.audit.balance import Balance
from pyomo_adc.audit.directions import add_directions
from pyomo_adc.audit.pieces import Pieces
from pyomo_adc.audit.system import System
from pyomo_adc.convex.affine import Affine, Vector
from pyomo_adc.convex.program import Program
from pyomo_adc.convex.solution import Solution, Status
from pyomo_adc.milp.highs import Request, solve_by_highs

#: It sees no descent below this, in its unit of cost: HiGHS's own absolute tolerance.
FLAT = 1e-6
#: Nearly any descent will do, since the bounds on it are weak.
SEARCH = Request(gap=1e3, is_one_of_many=True)
WORK = 5e6  # nodes times the matrix's entries: a few seconds
NODES = (1_000, 10_000)  # the fewest and the most


class Uncovered:
    """The pieces that no multipliers serve yet, as the solutions of a MILP. It has a binary for
    each row that a choice may assume."""

    def __init__(self, pieces: Pieces, system: System) -> None:
        self._pieces = pieces
        self._watch = system.local.watch
        self._rows = np.concatenate([choice.rows for choice in pieces.choices])
        self._columns = np.zeros(system.local.height, dtype=np.intp)
        self._columns[self._rows] = np.arange(len(self._rows))
        self._program = Program()
        self._program.add_columns("assumed", len(self._rows), 0.0, 1.0, integer=True)
        for choice in pieces.choices:
            self._watch.check()
            choice.require(self._program, self._columns[choice.rows])

    def exclude(self, core: list[int]) -> None:
        """Leave out the pieces that assume all of these rows."""
        self._program.nonpositive("core", self._count(core) - (len(core) - 1.0))

    def steepest(self, system: System, lengths: Vector, first: Balance) -> Solution:
        """A piece with descent. It is `INFEASIBLE` only if the solver can be believed that there is
        none, and `FAILED` if it just saw none."""
        program = self._program.copy()
        is_resolved = add_directions(program, system, lengths, first, self._rows)
        nodes = int(np.clip(WORK / system.jacobian.size, *NODES))
        request = SEARCH._replace(cutoff=-FLAT, nodes=nodes)
        found = solve_by_highs(program, request, self._watch.check())
        if found.has_point and program.objective(found.point) < -FLAT:
            return found
        is_flat = found.bound is not None and found.bound >= -2 * FLAT
        is_ended = is_flat or found.status is Status.INFEASIBLE
        return Solution(Status.INFEASIBLE if is_ended and is_resolved else Status.FAILED)

    def any(self) -> Solution:
        """Some piece, with descent or without."""
        program = self._program.copy()
        program.add_cost(Affine.of(np.arange(len(self._rows)), -1.0))
        return solve_by_highs(program, SEARCH._replace(nodes=NODES[1]), self._watch.check())

    def assumed(self, found: Solution) -> frozenset[int] | None:
        """The rows of a piece that a solution allows. A choice's rows in the MILP may be loose, so
        there may be none. Then that solution is ruled out."""
        forbidden = frozenset(self._rows[found.point[: len(self._rows)].round() == 0].tolist())
        assumed = self._pieces.assumed(forbidden)
        for choice in self._pieces.choices if assumed is None else ():
            needed = forbidden.intersection(choice.rows.tolist())
            if choice.select(needed) is None:
                for row in sorted(needed):
                    if choice.select(needed - {row}) is None:
                        needed -= {row}
                self._program.nonpositive("needed", -self._count(sorted(needed)) + 1.0)
        return assumed

    def _count(self, rows: list[int]) -> Affine:
        """How many of these rows are assumed."""
        return Affine.of(self._columns[rows]).total()
