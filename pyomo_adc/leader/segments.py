"""LP followers along a line in the leader's space: one basis serves a whole segment of it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_adc.budget import Budget, simplex_work
from pyomo_adc.convex.affine import Affine, Vector, group_max
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.convex.highs_backend import TOLERANCE
from pyomo_adc.convex.solution import Status
from pyomo_adc.inner.hot_highs import HotHighs, HotStart
from pyomo_adc.leader.followers import Conditions

ENTRY_WORK = 0.1  # to take one entry of a solution from HiGHS, and to follow it along the line


class Segment(NamedTuple):
    """From `t = first` to `last`, the followers' unknowns at `u + t * direction` are
    `unknowns + t * slopes`."""

    first: float
    last: float
    unknowns: Vector
    slopes: Vector


class Segments:
    """All followers as one LP that HiGHS keeps. Its answers are not checked, so they only guide.

    Its columns are the limits, with the variables' own first, in the units of `Slopes.scales`.
    """

    def __init__(self, conditions: Conditions, sizes: Vector, budget: Budget) -> None:
        """`sizes` are those of the inputs."""
        followers = conditions.followers
        slopes = conditions.slopes
        self._budget = budget
        self._width = width = followers.width
        rows = np.setdiff1d(np.arange(len(followers.low)), followers.bounds)
        self._limits = limits = np.append(followers.bounds, rows)
        self._columns = slopes.scales[:width]
        self._factors = slopes.scales[width + limits]
        costs = np.abs(followers.equations.constant[:width]) + abs(slopes.by_inputs[:width]) @ sizes
        owners = followers.owners
        units = positive(group_max(owners[:width], costs * self._columns, len(followers.responses)))
        self._prices = self._factors * units[owners[width + limits]]
        #: The costs and then the shifts of the sides, as `constant + matrix @ inputs`.
        which = np.append(np.arange(width), width + limits)
        scaling = np.append(self._columns / units[owners[:width]], -self._factors)
        self._matrix = sparse.diags_array(scaling) @ slopes.by_inputs[which]
        self._constant = scaling * followers.equations.constant[which]
        self._low = followers.low[limits] * self._factors
        self._high = followers.high[limits] * self._factors
        normals = Affine.matrix(slopes.normals[rows] * self._columns, np.arange(width))
        own = Affine.of(width + np.arange(len(rows)))
        self._rows = normals * self._factors[width:] - own
        self._highs = HotHighs(self._rows, width)
        # HiGHS may then choose the primal simplex method where only the costs have changed.
        self._highs.lp.highs.setOptionValue("simplex_strategy", 0)
        self._hot = HotStart()

    def along(self, inputs: Vector, direction: Vector) -> Segment | None:
        """The segment through the `inputs`. None if a follower has no optimum there."""
        cost, shifts = self._split(self._constant + self._matrix @ inputs)
        lower, upper = self._low + shifts, self._high + shifts
        vertex = self._highs.solve(cost, lower, upper, self._hot, self._budget.watch.check)
        work = simplex_work(len(self._rows.values), self._highs.lp.pivots)
        self._budget.charge(work + ENTRY_WORK * len(cost))
        if isinstance(vertex, Status):
            return None
        tilts, drifts = self._split(self._matrix @ direction)
        rates = self._highs.rates(vertex, tilts, drifts)
        multipliers, turns = (
            -costs - self._rows.transposed(prices, len(costs))
            for costs, prices in ((cost, vertex.prices), (tilts, rates.prices))
        )
        multipliers[vertex.basic] = turns[vertex.basic] = 0.0
        point = vertex.point
        is_lowest, is_highest = (np.abs(point - side) <= TOLERANCE for side in (lower, upper))
        ends = [
            _interval(rates.point - drifts, lower - point, upper - point),
            _interval(
                turns,
                np.where(is_lowest, -np.inf, -multipliers),
                np.where(is_highest, np.inf, -multipliers),
            ),
        ]
        first, last = max(end[0] for end in ends), min(end[1] for end in ends)
        return Segment(
            first, last, self._unknowns(point, multipliers), self._unknowns(rates.point, turns)
        )

    def _split(self, both: Vector) -> tuple[Vector, Vector]:
        """The costs of all columns, and the shifts of their sides."""
        return np.append(both[: self._width], np.zeros(len(self._rows))), both[self._width :]

    def _unknowns(self, point: Vector, multipliers: Vector) -> Vector:
        unknowns = np.empty(self._width + len(self._limits))
        unknowns[: self._width] = point[: self._width] * self._columns
        unknowns[self._width + self._limits] = multipliers * self._prices
        return unknowns


def _interval(rates: Vector, below: Vector, above: Vector) -> tuple[float, float]:
    """The `t` around zero for which `below <= t * rates <= above`. Rates of noise do not count."""
    moving = np.flatnonzero(np.abs(rates) > TOLERANCE * np.abs(rates).max(initial=0.0))
    ends = (
        np.minimum(below[moving], 0.0) / rates[moving],
        np.maximum(above[moving], 0.0) / rates[moving],
    )
    return np.minimum(*ends).max(initial=-np.inf), np.maximum(*ends).min(initial=np.inf)
