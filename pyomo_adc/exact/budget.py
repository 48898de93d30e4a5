"""The largest value of a linear function over a box and one row: a continuous knapsack."""

from __future__ import annotations

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Vector
from pyomo_adc.convex.propagation import largest

ROUNDED = 1e-6  # of the budget: a variable whose room is short of it by less can take it all


class Budget:
    """A box and one row, `weights @ x <= total` or `==`, where a greedy choice is optimal."""

    def __init__(
        self, equalities: Affine, inequalities: Affine, columns: Indices, ends: Vector
    ) -> None:
        """Choose the row with the most positive entries, and no negative one, in these
        `columns`."""
        self._columns = columns
        self._weights = np.zeros(len(columns))
        self._total = np.inf
        self._is_equality = False
        for is_equality, rows in ((True, equalities), (True, -equalities), (False, inequalities)):
            inside = rows.to_sparse(len(ends))[:, columns]
            has_no_negative = (inside < 0).sum(axis=1) == 0
            covers = np.asarray((inside > 0).sum(axis=1) * has_no_negative).ravel()
            if covers.max(initial=0) > max(np.count_nonzero(self._weights), 1):
                row = rows.take(np.array([covers.argmax()]))
                others = row.entries(~np.isin(row.columns, columns))
                self._weights = inside[[covers.argmax()]].toarray().ravel()
                self._total = float(largest(-others, ends)[0])
                self._is_equality = is_equality and not others.values.any()

    def largest(self, slopes: Vector, ends: Vector) -> Vector:
        """The largest value of each `slopes[..., :] @ x`, with `x` within `ends` and the row.

        From the lower bounds, the budget goes to the variables in the order of slope per weight.
        """
        low, high = ends[self._columns].T
        is_weighted = self._weights > 0
        held = is_weighted & np.isfinite(self._total) & np.isfinite(low[is_weighted]).all()
        free = slopes[..., ~held]
        best_ends = np.where(free > 0, high[~held], low[~held])
        total = np.where(free == 0, 0.0, free * best_ends).sum(axis=-1)
        if not held.any():
            return total
        weights = self._weights[held]
        left = self._total - weights @ low[held]
        rooms = np.minimum(weights * (high - low)[held], left)
        ratios = slopes[..., held] / weights
        ratios = ratios if self._is_equality else np.maximum(ratios, 0.0)
        total = total + slopes[..., held] @ low[held]
        if (rooms >= (1 - ROUNDED) * left).all():
            return total + left * ratios.max(axis=-1)
        order = np.argsort(-ratios, axis=-1)
        filled = np.diff(np.minimum(np.cumsum(rooms[order], axis=-1), left), axis=-1, prepend=0.0)
        return total + (filled * np.take_along_axis(ratios, order, axis=-1)).sum(axis=-1)
