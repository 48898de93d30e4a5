"""A unit of length for each variable, from the model's own numbers.

It changes in proportion when the user changes a variable's units, so tolerances do not.
"""

from __future__ import annotations

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Vector, group_max
from pyomo_adc.expressions.graph import Graph

PLAUSIBLE = 100.0  # alone, a bound beyond this may be a mere stand-in for infinity


def estimate(evidence: Affine, graph: Graph, lower: Vector, upper: Vector, start: Vector) -> Vector:
    """`evidence` holds functions of slots whose parts are presumably of like size."""
    count = len(graph.variables)
    place = np.full(graph.size, -1)
    place[graph.variables] = np.arange(count)
    kept = (place[evidence.columns] >= 0) & (evidence.values != 0)
    rows, columns = evidence.rows[kept], place[evidence.columns[kept]]
    weights = np.abs(evidence.values[kept])
    implied = _lower_medians(columns, np.abs(evidence.constant)[rows] / weights, count)
    ends = np.abs([lower, upper])
    bound = np.where(np.isfinite(ends), ends, 0.0).max(axis=0, initial=0.0)
    boxed = np.isfinite(ends).all(axis=0) & (bound > 0)
    scales = np.where(boxed & (implied > 0), np.minimum(implied, bound), implied)
    # A tiny constant, as in `x - y >= 1e-6`, says less than a plausible box.
    scales = np.where(boxed & (bound <= PLAUSIBLE) & (scales < 1e-3 * bound), bound, scales)
    for _ in range(3):
        if scales.all():
            break
        others = group_max(rows, weights * scales[columns], len(evidence))
        implied = _lower_medians(columns, others[rows] / weights, count)
        scales = np.where(scales > 0, scales, np.where(boxed, np.minimum(implied, bound), implied))
    given = np.nan_to_num(np.abs(start))
    guess = np.where(bound > 0, bound, np.where((given > 1e-9) & (given < 1e-3), given, 1.0))
    guess = np.where(guess > PLAUSIBLE, np.clip(given, 1.0, guess), guess)
    guess = np.where(~boxed & (given > 1e3 * guess), np.minimum(given, 1.0), guess)
    return np.where(scales > 0, scales, guess)


def _lower_medians(groups: Indices, values: Vector, count: int) -> Vector:
    """Of each group's positive values; zero where it has none."""
    kept = (values > 0) & np.isfinite(values)
    groups, values = groups[kept], values[kept]
    sizes = np.bincount(groups, minlength=count)
    ordered = np.append(values[np.lexsort((values, groups))], 0.0)
    return ordered[np.where(sizes > 0, np.cumsum(sizes) - sizes + (sizes - 1) // 2, -1)]
