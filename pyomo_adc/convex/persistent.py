"""One LP that HiGHS keeps from solve to solve, while rows come and go."""

from __future__ import annotations

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Vector
from pyomo_adc.convex.conditioning import Conditioned, positive
from pyomo_adc.convex.highs_backend import ACCURATE, HOT, Lp
from pyomo_adc.convex.program import Program
from pyomo_adc.convex.solution import Status

PRIMAL = ACCURATE | {"simplex_strategy": 4}  # HiGHS's code for the primal simplex method


class PersistentLP:
    """The LP of a program's linear rows and cost. Its answers are not checked, so they only guide.

    Functions and points are in the program's own columns and units.
    """

    def __init__(
        self, program: Program, for_new_costs: bool = False, presolves: bool = False
    ) -> None:
        """`for_new_costs` chooses the primal simplex method and HiGHS's own scaling, for an LP
        whose cost changes and whose rows stay. If it `presolves`, it does so for its first
        solve."""
        self._conditioned = Conditioned(program, keeps_fixed=True)
        own = self._conditioned.program
        self.width = own.width
        self._cost = own.cost.transposed(np.ones(1), self.width)
        self._sides = np.empty(0)  # of the added rows
        self._sizes = np.empty(0)
        self._lp = Lp(PRIMAL if for_new_costs else HOT)
        self._lp.load_program(own)
        self._highs = self._lp.highs
        self._highs.setOptionValue("presolve", "on" if presolves else "off")
        self._fixed = self._highs.getNumRow()
        self.point: Vector = np.empty(0)
        #: In the conditioned cost's unit, and without its constant.
        self.objective = np.inf
        self.pivots = 0

    @property
    def height(self) -> int:
        """The number of rows: the program's and the added ones."""
        return self._fixed + len(self._sides)

    def add(self, body: Affine) -> None:
        """Add the rows `body <= 0`, which are numbered on from zero. Entries come row by row."""
        moved = self._conditioned.moved(body)
        sizes = positive(moved.largest())
        matrix = (moved * (1 / sizes)).to_sparse(self.width)
        sides = -moved.constant / sizes
        self._highs.addRows(
            *(len(body), np.full(len(body), -np.inf), sides, matrix.nnz),
            *(matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32), matrix.data),
        )
        self._sides = np.append(self._sides, sides)
        self._sizes = np.append(self._sizes, sizes)

    def switch(self, rows: Indices, on: bool) -> None:
        """Switch some added rows on or off."""
        for row in rows.tolist():
            side = self._sides[row] if on else np.inf
            self._highs.changeRowBounds(self._fixed + row, -np.inf, side)

    def remove(self, rows: Indices) -> None:
        """Delete some added rows. The later ones move up."""
        self._highs.deleteRows(len(rows), (self._fixed + rows).astype(np.int32))
        self._sides = np.delete(self._sides, rows)
        self._sizes = np.delete(self._sizes, rows)

    def bound(self, column: int, lower: float, upper: float) -> None:
        """Set the bounds of one column."""
        conditioned = self._conditioned
        ends = (np.array([lower, upper]) - conditioned.origin[column]) / conditioned.scale[column]
        self._highs.changeColBounds(column, *ends)

    def direction(self, slopes: Vector) -> Vector:
        """The cost `slopes @ z` in conditioned columns and of unit size, as `solve` takes it."""
        conditioned = self._conditioned.moved(Affine.of(np.arange(self.width), slopes)).values
        return conditioned / (np.abs(conditioned).max(initial=0.0) or 1.0)

    def solve(self, seconds: float, direction: Vector | None = None) -> Status:
        """Solve from the last basis, and set `point`, `objective` and `pivots`.

        A `direction` replaces the cost for this solve alone.
        """
        highs = self._highs
        columns = np.arange(self.width, dtype=np.int32)
        if direction is not None:
            highs.changeColsCost(self.width, columns, direction)
        status = self._lp.solve(seconds)
        self.pivots = self._lp.pivots
        if status is Status.OPTIMAL:
            self.point = self._conditioned.original_point(self._lp.point)
            self.objective = highs.getObjectiveValue()
        if direction is not None:
            highs.changeColsCost(self.width, columns, self._cost)
        return status

    def prices(self) -> Vector:
        """The multipliers of the added rows in the last solution, in the conditioned cost's
        unit."""
        return self._lp.multipliers[self._fixed :] / self._sizes
