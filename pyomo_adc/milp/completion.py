"""The check of a solver's answer: the best point with its integers, on the rows as written."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_adc.convex.affine import Vector
from pyomo_adc.convex.highs_backend import Lp
from pyomo_adc.convex.solution import Status
from pyomo_adc.errors import SolverFailure
from pyomo_adc.inner.accuracy import ROUNDING
from pyomo_adc.inner.assembly import without_cost
from pyomo_adc.inner.problems import Check
from pyomo_adc.inner.shard import QuadraticShard
from pyomo_adc.inner.stack import Stack
from pyomo_adc.milp.model import Milp
from pyomo_adc.milp.view import View

MISS = 1e-9  # of a row's continuous terms: what an accurate LP leaves
DUST = 1e-3  # of a column's likely size: one at zero counts as this large


def holds(milp: Milp, point: Vector, lengths: Vector) -> bool:
    """Whether a point with whole integers meets the rows and the exclusions. A row may be missed
    by a share of its continuous terms, but only by the rounding of its integer ones."""
    sizes = np.abs(point)
    rows = milp.rows.magnitudes
    room = MISS * rows.along(np.maximum(sizes, DUST * lengths) * ~milp.integer)
    is_met = milp.misses(point) <= room + ROUNDING * rows(sizes)
    return bool(is_met.all() and not point[milp.exclusions].all(axis=1).any())


class Remainder:
    """The LP that is left of a view once its integers are fixed. It starts from its last basis, and
    its answers are not checked."""

    def __init__(self, view: View) -> None:
        self._view = view
        milp = view.scaled
        self._lp = Lp()
        self._lp.load(milp.cost, milp.rows, milp.equal, *milp.ends.T)
        #: After a solve, the objective's slope by each column, in the view's units.
        self.slopes: Vector = milp.cost

    def solve(self, point: Vector, seconds: float) -> Vector | None:
        """The best point with the integers of this one, or None if it finds none."""
        view = self._view
        columns = np.arange(view.scaled.width, dtype=np.int32)
        lower, upper = view.scaled.fixed_at(view.shown(point)).ends.T.copy()
        self._lp.highs.changeColsBounds(len(columns), columns, lower, upper)
        if self._lp.solve(seconds) is not Status.OPTIMAL:
            return None
        self.slopes = self._lp.reduced_costs
        return view.restored(np.clip(self._lp.point, lower, upper))


def exactly(milp: Milp, point: Vector, check: Check) -> Vector | None:
    """The best point with the integers of this one, or None if they are proved to allow none.

    The LP is solved as an inner problem with the integers as its inputs, so to rounding and in any
    units. That is slow. It raises `SolverFailure` if it finds neither an optimum nor a conflict.
    """
    # An exclusion fails if its column is a nonzero integer, or has bounds that rule out zero.
    nearest_zero = milp.rounded(np.where(milp.integer, point, 0.0))
    if not milp.admits(point) or nearest_zero[milp.exclusions].all(axis=1).any():
        return None
    if milp.integer.all():
        return point
    stack = _as_stack(milp.with_rows(milp.reading(~milp.integer)).fixed_at(point))
    optima, _ = QuadraticShard.of(stack).at(point, check)
    if optima.value[0] == np.inf:
        return None
    if not np.isfinite(optima.value[0]):
        raise SolverFailure("The continuous part is unbounded.")
    completed = point.copy()
    completed[~milp.integer] = optima.y[0]
    return completed


def _as_stack(milp: Milp) -> Stack:
    """The continuous columns as an inner problem, whose inputs are the integer ones."""
    own = np.flatnonzero(~milp.integer)
    slots = np.where(milp.integer, np.arange(milp.width), -np.cumsum(~milp.integer, dtype=np.intp))
    bounds = milp.ends[own, 0], milp.ends[own, 1]
    rows = without_cost("the continuous part", milp.rows.renumbered(slots), milp.equal, bounds)
    return replace(rows, c=milp.cost[None, own])
