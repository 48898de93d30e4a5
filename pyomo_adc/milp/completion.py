"""The check of a solver's answer: the best point with its integers, from the rows as written."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_adc.convex.affine import Mask, Vector
from pyomo_adc.errors import SolverFailure
from pyomo_adc.inner.accuracy import ROUNDING
from pyomo_adc.inner.matrices import stored, zeros
from pyomo_adc.inner.problems import Check
from pyomo_adc.inner.shard import QuadraticShard
from pyomo_adc.inner.stack import Stack
from pyomo_adc.milp.model import Milp


class Completed(NamedTuple):
    """A feasible point whose continuous columns are optimal for its integers."""

    point: Vector
    objective: float
    #: By column. A move of the integers raises the objective by at least these times the move.
    slopes: Vector


class Completion:
    """The LP that is left once the integers are fixed. It is an inner problem with the integers as
    its inputs, so it is solved to rounding, in any units, from its last basis."""

    def __init__(self, milp: Milp, check: Check) -> None:
        self._milp = milp
        self._check = check
        is_mixed = milp.reading(~milp.integer)
        self._mixed = milp.with_rows(is_mixed)
        #: The rows that hold integers alone.
        self.whole = milp.with_rows(~is_mixed)
        self._shards: dict[bytes, QuadraticShard] = {}

    def __call__(self, near: Vector) -> Completed | None:
        """The best point with the integers nearest to those of `near`, or None if they allow none.

        Raises `SolverFailure` if it finds neither an optimum nor a conflict.
        """
        milp = self._milp
        point = milp.rounded(near)
        parts = self.whole.rows.magnitudes(np.abs(point))
        if (self.whole.misses(point) > ROUNDING * parts).any():
            return None
        slopes = milp.cost * milp.integer
        if not milp.integer.all():
            optima, gradient, _, _ = self._shard(point).solve(
                point[None, milp.integer], np.ones((1, 1)), np.zeros(1), self._check
            )
            if optima.value[0] == np.inf:
                return None
            if not np.isfinite(optima.value[0]):
                raise SolverFailure("The continuous part is unbounded.")
            point[~milp.integer] = optima.y[0]
            slopes[milp.integer] += gradient[0]
        return Completed(point, milp.objective(point), slopes)

    def _shard(self, point: Vector) -> QuadraticShard:
        """The LP in which the columns that the point's integers exclude are zero."""
        members, switches = self._milp.exclusions.T
        is_excluded = np.zeros(self._milp.width, dtype=bool)
        is_excluded[members[point[switches] == 1]] = True
        key = is_excluded.tobytes()
        if key not in self._shards:
            terms = np.zeros(1, dtype=np.intp)
            self._shards = {key: QuadraticShard(self._stack(is_excluded), terms, np.ones(1))}
        return self._shards[key]

    def _stack(self, is_excluded: Mask) -> Stack:
        milp = self._mixed
        matrix = milp.rows.to_sparse(milp.width)
        inputs = np.flatnonzero(milp.integer)
        own = np.flatnonzero(~milp.integer)
        lower, upper = np.where(is_excluded[:, None], 0.0, milp.ends)[own].T
        return Stack(
            names=["the continuous part"],
            inputs=inputs[None],
            c=milp.cost[None, own],
            C=zeros(len(own), len(inputs)),
            R=zeros(0, len(own)),
            A=stored(matrix[:, inputs]),
            B=stored(matrix[:, own]),
            lo=np.where(milp.equal, -milp.rows.constant, -np.inf)[None],
            hi=-milp.rows.constant[None],
            lower=lower[None],
            upper=upper[None],
            leeway=np.zeros((1, len(milp.rows))),
        )
