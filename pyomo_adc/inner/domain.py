"""What is known of where the inner problems have optimal values."""

from __future__ import annotations

import numpy as np

from pyomo_adc.convex.affine import Affine, Vector
from pyomo_adc.errors import ModelError
from pyomo_adc.inner.results import Cut

MOST_AT_ONCE = 50


class Domain:
    def __init__(self, scales: Vector) -> None:
        self.rows: list[Affine] = []  # functions of slots that are at most zero there
        self._scales = scales

    def learn(self, cuts: list[Cut], point: Vector) -> None:
        """Keep the deepest of the cuts in each direction."""
        deepest: dict[bytes, tuple[float, Affine]] = {}
        for cut in cuts:
            length = float(np.linalg.norm(cut.slopes * self._scales[cut.inputs]))
            if length <= 1e-12 * abs(cut.constant):
                raise ModelError(
                    f"The inner problem '{cut.name}' is {cut.fault} whatever the outer variables "
                    "are. Mend its rows and bounds, so that it has an optimal value."
                )
            row = Affine.matrix(cut.slopes[None] / length, cut.inputs, cut.constant / length)
            key = row.columns.tobytes() + row.values.astype(np.float32).tobytes()
            depth = float(row(point)[0])
            if depth > deepest.get(key, (-np.inf,))[0]:
                deepest[key] = depth, row
        ranked = sorted(deepest.values(), key=lambda pair: -pair[0])
        self.rows += [row for _, row in ranked[:MOST_AT_ONCE]]
