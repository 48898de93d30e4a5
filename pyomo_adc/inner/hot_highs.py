"""LPs that share one matrix, solved in turn by one HiGHS object, each from its own last basis.

HiGHS's numbers are good to its tolerances, and the test in `problems` asks for rounding. One step
of iterative refinement with HiGHS's own factors closes that gap (Skeel), at the cost of two solves.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import highspy
import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Vector
from pyomo_adc.convex.highs_backend import HOT, Lp
from pyomo_adc.convex.solution import Status


class Vertex(NamedTuple):
    """A basic solution."""

    point: Vector  # `y` and then `s`
    prices: Vector  # of `By = s`, positive where `s` is at its upper bound
    basic: Indices  # the places in `point` that are in the basis


@dataclass
class HotStart:
    """What the last solve of a block leaves for the next."""

    basis: highspy.HighsBasis | None = None
    sides: Vector | None = None  # of a QP's optimum
    nearby: Vector | None = None  # that optimum, or else an interior point near it


class HotHighs:
    """`min cost'(y, s)` subject to `By - s = 0` and bounds on `(y, s)`. Only the costs and the
    bounds change from one solve to the next. `rows` is `[B, -I]`, and `y` has `width` entries."""

    def __init__(self, rows: Affine, width: int) -> None:
        self._rows = rows
        self.lp = Lp(HOT)
        nothing: Vector = np.zeros(width + len(rows))
        self.lp.load(nothing, rows, np.ones(len(rows), dtype=bool), nothing, nothing)
        self._cost = self._lower = self._upper = nothing
        self._width = width
        self._basis: highspy.HighsBasis | None = None  # the one whose factors HiGHS holds

    def solve(
        self, cost: Vector, lower: Vector, upper: Vector, hot: HotStart, check: Callable[[], float]
    ) -> Vertex | Status:
        """The unchecked optimum, or the reason why there is none. A block that has no basis yet
        starts from that of the block before it."""
        highs = self.lp.highs
        changed = np.flatnonzero(cost != self._cost).astype(np.int32)
        highs.changeColsCost(len(changed), changed, cost[changed])
        changed = np.flatnonzero((lower != self._lower) | (upper != self._upper)).astype(np.int32)
        taken = highs.changeColsBounds(len(changed), changed, lower[changed], upper[changed])
        self._cost = cost
        if taken == highspy.HighsStatus.kError:
            return Status.FAILED
        self._lower, self._upper = lower.copy(), upper.copy()
        basis = hot.basis or self._basis or self._slack_basis()
        if basis is not self._basis:
            highs.setBasis(basis)
        self._basis = None
        status = self.lp.solve(check())
        if status is Status.FAILED:  # a basis can be too ill-conditioned to start from
            highs.clearSolver()
            status = self.lp.solve(check())
        if status not in (Status.OPTIMAL, Status.INFEASIBLE):
            return status
        hot.basis = self._basis = highs.getBasis()
        return self._refined(cost) if status is Status.OPTIMAL else status

    def rates(self, vertex: Vertex, tilts: Vector, drifts: Vector) -> Vertex:
        """How the last optimum changes within its basis, when the costs change at the rates `tilts`
        and both bounds at the rates `drifts`."""
        highs = self.lp.highs
        moves = drifts.copy()
        moves[vertex.basic] = 0.0
        if not len(self._rows):
            return Vertex(moves, np.zeros(0), vertex.basic)
        is_column = highs.getBasicVariables()[1] >= 0
        moves[vertex.basic] = -_solved(highs.getBasisSolve, self._rows(moves))[is_column]
        reduced = np.zeros(len(self._rows))
        reduced[is_column] = tilts[vertex.basic]
        return Vertex(moves, -_solved(highs.getBasisTransposeSolve, reduced), vertex.basic)

    def _refined(self, cost: Vector) -> Vertex:
        """HiGHS's point and the duals of its rows, each after a step of refinement."""
        highs = self.lp.highs
        point = self.lp.point
        duals = -self.lp.multipliers
        if not len(duals):  # without rows no simplex ran, and asking for its basis crashes HiGHS
            return Vertex(point, duals, np.arange(0))
        members = highs.getBasicVariables()[1]
        is_column = members >= 0  # the others are HiGHS's own slacks
        basic = members[is_column]
        point[basic] -= _solved(highs.getBasisSolve, self._rows(point))[is_column]
        reduced = np.zeros(len(duals))
        reduced[is_column] = (cost - self._rows.transposed(duals, len(cost)))[basic]
        return Vertex(point, -duals - _solved(highs.getBasisTransposeSolve, reduced), basic)

    def _slack_basis(self) -> highspy.HighsBasis:
        """The basis of `s`, with every variable at its lower bound."""
        at_lower = highspy.HighsBasisStatus.kLower
        rows = len(self._rows)
        basis = highspy.HighsBasis()
        basis.col_status = [at_lower] * self._width + [highspy.HighsBasisStatus.kBasic] * rows
        basis.row_status = [at_lower] * rows
        return basis


def _solved(solve: Callable[[Vector], tuple[object, Vector]], right: Vector) -> Vector:
    """A solve with HiGHS's factors. It drops tiny numbers, so `right` is brought to the size 1."""
    size = np.abs(right).max()
    if not 0 < size < np.inf:
        return np.zeros(len(right))
    status, solution = solve(right / size)
    return solution * size if status == highspy.HighsStatus.kOk else np.zeros(len(right))
