"""The bounds that the variables' own and the rows imply, by interval arithmetic."""

from __future__ import annotations

import numpy as np

from pyomo_adc.convex.affine import Affine, Vector, group_sum
from pyomo_adc.graph.form import stack
from pyomo_adc.graph.problem import Role
from pyomo_adc.graph.sample import ROUNDING
from pyomo_adc.graph.statement import Statement

SWEEPS = 10  # bounds pass through so many rows in a chain
SAFETY = 1e3 * ROUNDING  # of a row's parts, so that rounding cuts off no point


def implied_bounds(statement: Statement) -> Vector:
    """A lower and an upper bound for each slot, which hold at every feasible point."""
    ends = np.array([node.interval for node in statement.builder.nodes], dtype=float).reshape(-1, 2)
    for slot, variable in statement.variables.items():
        ends[slot] = variable.lower, variable.upper
    equalities = stack([row.body for row in statement.rows if row.role is Role.EQUALITY])
    bodies = stack([row.body for row in statement.rows])
    return propagated(Affine.stack([bodies, -equalities]), ends)


def propagated(rows: Affine, ends: Vector) -> Vector:
    """Narrow each column's bounds `ends` by the rows `a'x + b <= 0`, which list no column twice.

    Each row gives `a_j x_j <= -b - sum of min(a_k x_k) over k != j`, where those minima are finite.
    """
    rows = rows.entries(rows.values != 0)
    ends = ends.copy()
    falls = (rows.values < 0).astype(np.intp)
    for _ in range(SWEEPS):
        least = rows.values * ends[rows.columns, falls]
        is_open = ~np.isfinite(least)
        least[is_open] = 0.0
        open_others = group_sum(rows.rows, is_open * 1.0, len(rows))[rows.rows] - is_open
        total = group_sum(rows.rows, least, len(rows)) + rows.constant
        parts = group_sum(rows.rows, np.abs(least), len(rows)) + np.abs(rows.constant)
        limits = (least - (total - SAFETY * parts)[rows.rows]) / rows.values
        before = ends.copy()
        for side, narrow in enumerate((np.maximum, np.minimum)):
            usable = (open_others == 0) & (falls != side)
            narrow.at(ends[:, side], rows.columns[usable], limits[usable])
        if np.array_equal(before, ends):
            break
    return ends
