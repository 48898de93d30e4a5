"""A MILP as its solver gets it: tightened, and in units in which its tolerances hide nothing."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_adc.convex.affine import Affine, Mask, Vector, group_max, group_mean, group_sum
from pyomo_adc.convex.conditioning import DUST, positive
from pyomo_adc.inner.accuracy import NOISE
from pyomo_adc.milp.lengths import lengths_of
from pyomo_adc.milp.model import FAR_ORIGIN, Milp
from pyomo_adc.milp.tightening import tightened

#: The solver's unit of cost is the gap that is asked for. It prunes a node that is 1e-6 below its
#: incumbent, so its bound may be too high by this.
OVERLOOKED = 2e-6
VISIBLE_COST = 1e-3  # in that unit: far above the 1e-7 that a solver takes for zero
LARGEST_COST = 1e12  # in that unit: beside a larger one, no digits are left for the gap
LARGEST_FIRST_COST = 1e8  # while no point gives the unit; larger ones stall the simplex method
RELEVANT = 1e-3  # of the gap: a column that can gain less may be overlooked
FAINT = 1e-9  # of a row's largest entry: a column that can add no more is left out of it
UNSEEN = 1e-8  # what they and rounding may add to a scaled row: well within a solver's tolerance
MARGIN = 1e-5  # of a row's largest weight: well beyond that tolerance


class View:
    """`scaled` is a MILP in the columns `(z - origin) / scales`, with its cost divided by `unit`.

    `spread` is the factor by which its big-Ms or its costs exceed what stands beside them. The
    larger that is, the less a solver's word is worth.
    """

    def __init__(self, given: Milp, narrow: Milp, best: Vector | None, room: float) -> None:
        """`narrow` is `given` within narrower bounds, `best` the best point so far, and `room` the
        error that is allowed in its objective. Without a point, `room` is the relative gap."""
        self._milp = milp = tightened(narrow)
        self._is_real = milp.is_free & ~milp.integer
        self.origin = _origin(milp)
        rounding = NOISE * narrow.rows.magnitudes(np.abs(self.origin))
        rows = replace(milp.rows, constant=milp.rows(self.origin) - rounding * ~milp.equal)
        #: By column, the size of its likely values.
        self.lengths = lengths_of(milp, self.origin, best)
        # A range that is only rounding is no scale: it would make that rounding look like data.
        blurs = (
            group_max(rows.columns, rounding[rows.rows] / np.abs(rows.values), milp.width) / UNSEEN
        )
        blurs = np.maximum(blurs, DUST * self.lengths)
        widths = milp.ends[:, 1] - milp.ends[:, 0]
        self.scales = np.where(
            self._is_real, np.minimum(self.lengths, np.maximum(widths, blurs)), 1.0
        )
        least_cost = _least(np.abs(milp.cost) * self.lengths)
        largest = LARGEST_COST if best is not None else LARGEST_FIRST_COST
        finest = np.abs(milp.cost * self.scales).max(initial=0.0) / largest
        wanted = room * least_cost if best is None else room
        self.unit = float(_power_of_two(max(wanted, finest)))
        self.scales = _power_of_two(np.maximum(self.scales, self._visible_scales(best)))
        costs = milp.cost * self.scales
        size = least_cost if best is None else max(abs(given.objective(best)), least_cost)
        self.spread = max(self._big_m_spread(), np.abs(costs).max(initial=0.0) / size)
        ends = (_loosened(given, milp) - self.origin[:, None]) / self.scales[:, None]
        scaled = replace(
            milp,
            cost=costs / self.unit,
            offset=milp.objective(self.origin) / self.unit,
            rows=_scaled_rows(rows, self.scales, widths, rounding),
            ends=ends,
        )
        is_read = milp.reading(milp.is_free)
        self.scaled = _with_margins(scaled.with_rows(is_read), milp.is_coarse[is_read])
        self.given = given

    def restored(self, point: Vector) -> Vector:
        """A solver's point in the program's own units, cleared of rounding noise."""
        point = self.origin + self.scales * point
        return point * (np.abs(point) > DUST * self.lengths)

    def shown(self, point: Vector) -> Vector:
        """A point in the solver's units."""
        return (point - self.origin) / self.scales

    def bound(self, claimed: float) -> float:
        """The bound that follows from a solver's, in the program's own unit."""
        return (claimed - OVERLOOKED) * self.unit

    def _visible_scales(self, best: Vector | None) -> Vector:
        """The least scale at which a solver sees a continuous column's cost, if much is to be
        gained from that column. Otherwise zero."""
        milp = self._milp
        cheapest = np.where(milp.cost > 0, milp.ends[:, 0], milp.ends[:, 1])
        reach = np.abs(cheapest - (self.origin if best is None else best))
        costs = np.abs(milp.cost) / self.unit
        matters = self._is_real & (costs > 0) & (costs * reach > RELEVANT)
        return np.where(matters, np.minimum(VISIBLE_COST / positive(costs), reach), 0.0)

    def _big_m_spread(self) -> float:
        """The largest ratio, in one row, of an integer's coefficient to the continuous terms."""
        rows = self._milp.rows
        real = rows.largest(np.maximum(self.lengths, self.scales) * self._is_real)
        whole = rows.largest(self._milp.integer * 1.0)
        return float((whole[real > 0] / real[real > 0]).max(initial=1.0))


def _origin(milp: Milp) -> Vector:
    """Zero, unless a column is fixed or stays far from there."""
    nearest = np.clip(milp.origin, *milp.ends.T)
    is_far = np.abs(nearest) >= FAR_ORIGIN * (milp.ends[:, 1] - milp.ends[:, 0])
    origin = np.where(is_far | (milp.origin != 0), nearest, 0.0)
    origin[milp.exclusions] = 0.0
    return np.where(milp.integer, np.round(origin), origin)


def _loosened(given: Milp, narrow: Milp) -> Vector:
    """The narrow bounds, with those of continuous columns moved out again by their width. A bound
    that the rows imply to within rounding would make every vertex on it nearly degenerate."""
    lower, upper = narrow.ends.T
    margin = np.where(narrow.integer, 0.0, upper - lower)
    return np.column_stack(
        [np.fmax(lower - margin, given.ends[:, 0]), np.fmin(upper + margin, given.ends[:, 1])]
    )


def _scaled_rows(rows: Affine, scales: Vector, widths: Vector, rounding: Vector) -> Affine:
    """The rows in the scaled columns, without faint entries. The others have a geometric mean of
    about 1, unless that would magnify the faint ones or the `rounding` of the constant."""
    reaches = np.abs(rows.values) * np.maximum(widths, scales)[rows.columns]
    is_faint: Mask = reaches <= FAINT * rows.largest(scales)[rows.rows]
    errors = rounding + group_sum(rows.rows[is_faint], reaches[is_faint], len(rows))
    kept = replace(rows, values=rows.values * scales[rows.columns]).entries(~is_faint)
    means = np.exp2(group_mean(kept.rows, np.log2(np.abs(kept.values)), len(rows)))
    return kept * (1 / _power_of_two(np.maximum(means, errors / UNSEEN)))


def _with_margins(milp: Milp, is_coarse: Mask) -> Milp:
    """The program with a margin in each row on integers alone, unless that row `is_coarse`.

    Large weights let a point miss such a row by about a solver's tolerance. The solver may then
    prune others for its sake, and reject it afterwards. With a margin it leaks, and is caught.
    """
    is_fine = ~is_coarse & ~milp.reading(~milp.integer)
    if not is_fine.any():
        return milp
    sides = milp.with_rows(is_fine).sides
    return milp.with_rows(~is_fine).with_more(sides - MARGIN * sides.largest())


def _least(sizes: Vector) -> float:
    """The least positive size, or 1 if there is none."""
    return float(sizes[sizes > 0].min()) if sizes.any() else 1.0


def _power_of_two(sizes: Vector | float) -> Vector:
    """The nearest powers of two, by which scaling rounds nothing."""
    return np.exp2(np.round(np.log2(positive(np.asarray(sizes)))))
