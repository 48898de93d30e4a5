"""The search for a piece with descent, as a MILP over the cone of directions.

Multipliers `y` that pass the test on one piece give `c'd = -y'Jd` for every direction `d`. So the
MILP minimises that, with a binary for each row that a choice may assume. Costs that equalities
balance are gone from this form, however large they are. A box on `d` makes its big-Ms valid.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_adc.audit.balance import Balance
from pyomo_adc.audit.pieces import core_of
from pyomo_adc.audit.system import System
from pyomo_adc.convex.affine import Affine, Indices, Vector, group_max, padded
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.convex.equilibration import geometric_scales
from pyomo_adc.convex.nonnegative import row_maxima
from pyomo_adc.convex.program import Program

#: HiGHS resolves this range among a row's entries, and among the costs.
WIDEST = 1e6
#: Its tolerance on the rows blurs 1e-6 of the largest gain. That is then a tenth of the least.
WIDEST_GAINS = 1e5
#: Dependent rows get multipliers of about this share of each column that they touch.
NOISE = 1e-10


def add_directions(
    program: Program, system: System, lengths: Vector, found: Balance, chosen: Indices
) -> bool:
    """Add a direction and its cost to a program whose first columns say which of the `chosen` rows
    are assumed. Each independent part has its own unit of cost: the least gain from leaving one row
    that the multipliers need.

    Returns whether the numbers are so close in size that a solver will miss no descent.
    """
    equal, optional = system.rows.equal, system.rows.optional
    multipliers = padded(found.multipliers, len(equal))
    shares = np.abs(multipliers) * row_maxima(system.sizes, 1 / positive(found.contributions))
    rows, factors = _scaled(system, lengths)
    weights = multipliers / factors * ((shares > NOISE) & ~equal)
    gains = np.abs(weights) * core_of(system, found)
    least, most = _range_by_part(rows, gains, system.width)
    # A loss that is cut short can only make descent appear.
    weights = np.minimum(weights / np.maximum(least, most / WIDEST_GAINS), WIDEST)

    rows = rows.renumbered(program.add_columns("direction", system.width, -1.0, 1.0))
    program.add_cost(rows * -weights)
    program.zero("equal", rows.take(np.flatnonzero(equal & ~optional)))
    program.nonpositive("held", rows.take(np.flatnonzero(~equal & ~optional)))
    assumed = rows.take(chosen) * np.where(optional[chosen], 1.0, -1.0)
    reach = assumed.magnitudes.along(np.ones(program.width))
    program.nonpositive("assumed", assumed + Affine.of(np.arange(len(chosen)), reach, -reach))
    return bool((most <= WIDEST_GAINS * least).all() and (WIDEST * np.abs(rows.values) >= 1).all())


def _scaled(system: System, lengths: Vector) -> tuple[Affine, Vector]:
    """The Jacobian in its own units, with 1 as each row's largest entry; and the rows' factors."""
    rows = Affine.matrix(system.jacobian, np.arange(system.width))
    rows = rows.entries(rows.values != 0)
    rows = replace(rows, values=rows.values * lengths[rows.columns])
    scales = geometric_scales(rows, np.full(system.width, np.nan))[1]
    rows = replace(rows, values=rows.values * scales[rows.columns])
    factors = 1 / positive(rows.largest())
    return rows * factors, factors


def _range_by_part(rows: Affine, gains: Vector, width: int) -> tuple[Vector, Vector]:
    """For each row, the least and the largest positive gain among those that columns link it to."""
    size = len(rows) + width
    parts = rows.components(width)[width:]
    least = -group_max(parts, np.where(gains > 0, -gains, -np.inf), size, -np.inf)
    return least[parts], group_max(parts, gains, size)[parts]
