"""What is known of where the inner problems have optimal values."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_adc.convex.affine import Affine, Vector
from pyomo_adc.errors import ModelError
from pyomo_adc.graph.response import Obstacle
from pyomo_adc.inner.accuracy import ROUNDING
from pyomo_adc.inner.results import Cut

MOST_AT_ONCE = 50  # thousands of blocks can fail at one point, and a few rows cut it off


class _Candidate(NamedTuple):
    """A cut as a row whose largest slope is 1, and by how much the point violates that row."""

    depth: float
    row: Affine
    cut: Cut


class Domain:
    """A polyhedron `rows <= 0` that contains every point at which all the blocks have optimal
    values. It is built from the cuts of the blocks that failed."""

    def __init__(self) -> None:
        self.rows: list[Affine] = []  # functions of slots that are at most zero there
        self.sources: list[Obstacle] = []  # one for each row
        self._by_direction: dict[bytes, list[Affine]] = {}

    @property
    def names(self) -> list[str]:
        """For each row, the name of its inner problem."""
        return [source.name for source in self.sources]

    def learn(self, cuts: list[Cut], point: Vector) -> None:
        """Add the cut that is deepest at `point` in each direction, unless it is known already.

        A cut without slopes excludes every point, and raises `ModelError`.
        """
        deepest: dict[bytes, _Candidate] = {}
        for cut in cuts:
            if not cut.slopes.any():
                raise ModelError(
                    f"The inner problem '{cut.name}' is {cut.fault} whatever the outer variables "
                    "are. Change its constraints, its bounds or the variables that are fixed, so "
                    "that it has an optimal value."
                )
            length = float(np.abs(cut.slopes).max())
            row = Affine.matrix(cut.slopes[None] / length, cut.inputs, cut.constant / length)
            key = row.columns.tobytes() + row.values.astype(np.float32).tobytes()
            depth = float(row(point)[0])
            depth_to_beat = deepest[key].depth if key in deepest else -np.inf
            if not self._implies(key, row) and depth > depth_to_beat:
                deepest[key] = _Candidate(depth, row, cut)
        for key in sorted(deepest, key=lambda key: -deepest[key].depth)[:MOST_AT_ONCE]:
            _, row, cut = deepest[key]
            self.rows.append(row)
            self.sources.append(cut.obstacle)
            self._by_direction.setdefault(key, []).append(row)

    def _implies(self, key: bytes, row: Affine) -> bool:
        """Whether a known row has the same slopes and is at least as tight, up to rounding."""
        return any(
            np.allclose(known.values, row.values, ROUNDING, 0.0)
            and row.constant[0] - known.constant[0] <= ROUNDING * abs(row.constant[0])
            for known in self._by_direction.get(key, [])
        )
