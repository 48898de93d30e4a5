"""Guessed bounds, where a product or a big-M needs one that cannot be proved.

They may cut off the optimum, so the formulation then only finds points.
"""

from __future__ import annotations

import numpy as np

from pyomo_adc.convex.affine import Affine, Mask, Vector, group_max
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.exact.formulation import Formulation
from pyomo_adc.milp.model import Milp


def guess_bounds(formulation: Formulation, width: float) -> None:
    """Bound each factor of a product, and each column of an implication, at `width` times its
    likely size."""
    formulation.estimate()
    pairs = formulation.factors
    is_integer = formulation.program.columns.integer
    real = np.where(is_integer[pairs[:, 0]], pairs[:, 1], pairs[:, 0])
    widths = width * _sizes(Milp.of(formulation.built(relaxed=True)).rows, is_integer)
    open_ended = [
        each.body.take(np.flatnonzero(np.isinf(each.most))) for each in formulation.implications
    ]
    columns = np.unique(np.concatenate([real, *(body.columns for body in open_ended)]))
    ends = formulation.ends[columns]
    centres = np.clip(0.0, *ends.T)[:, None]
    guessed = centres + widths[columns, None] * [-1.0, 1.0]
    formulation.ends[columns] = np.where(np.isfinite(ends), ends, guessed)
    formulation.estimate()


def _sizes(rows: Affine, is_integer: Mask) -> Vector:
    """The likely size of each continuous column, in any units.

    It spreads out from the rows that have constants, as a price does from the costs. A column is as
    large as would alone balance the first rows to reach it.
    """
    sides = np.abs(rows.constant) * (rows.largest(is_integer * 1.0) == 0)
    entries = rows.entries(~is_integer[rows.columns] & (rows.values != 0)).magnitudes
    sizes = np.zeros(len(is_integer))
    while True:
        reached = group_max(entries.columns, sides[entries.rows] / entries.values, len(sizes))
        if not reached[sizes == 0].any():
            return positive(sizes)
        sizes = np.where(sizes > 0, sizes, reached)
        sides = np.where(sides > 0, sides, entries.largest(sizes))
