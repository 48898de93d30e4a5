"""`max(-price, -slack)`, which a follower's optimality conditions hold at zero."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_adc.convex.affine import Vector
from pyomo_adc.graph.atoms.maximum import Maximum

ROUNDS = 20


class Complementarity(Maximum):
    """Where multipliers are not unique, a price that could be zero pins its row for no reason.
    So at a stall each positive price is held at zero in turn."""

    noun = "complementarity"
    _released: int | None = None

    def linearise(self, arguments: Vector, values: Vector) -> tuple[Vector, Vector]:
        shares, offsets = super().linearise(arguments, values)
        if self._released is not None:
            at = self._released
            shares[2 * at : 2 * at + 2], offsets[at] = (1.0, 0.0), arguments[2 * at] - values[at]
        return shares, offsets

    def search(self, probe: Any) -> None:
        for _ in range(ROUNDS):
            before = probe.best
            prices, slacks = -probe.sample(before, self).arguments.reshape(-1, 2).T
            for at in np.flatnonzero(prices > slacks)[:100].tolist():
                self._released = at
                try:
                    centre = probe.evaluate(probe.best.x)
                finally:
                    self._released = None
                probe.step(centre, weight=1e-6)
            if probe.best is before:
                return
