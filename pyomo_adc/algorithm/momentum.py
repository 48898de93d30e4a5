"""Where to centre the models so that a slow sequence of majorizer steps gets there sooner.

A majorizer that is built at any point still lies above the function, so a wrong guess costs one
subproblem and nothing else.
"""

from __future__ import annotations

import numpy as np

from pyomo_adc.convex.affine import Vector

MEMORY = 6


class Momentum:
    """Anderson's extrapolation; or a doubling stride, where the steps do not shrink."""

    def __init__(self) -> None:
        self._centres: list[Vector] = []
        self._steps: list[Vector] = []
        self._stride = 1.0

    def note(self, centre: Vector, new: Vector) -> None:
        self._centres = [*self._centres[-MEMORY:], centre]
        self._steps = [*self._steps[-MEMORY:], new - centre]

    def failed(self) -> None:
        self._centres, self._steps = self._centres[-1:], self._steps[-1:]
        self._stride = max(1.0, self._stride / 8)

    def guess(self, lengths: Vector) -> Vector | None:
        if len(self._steps) < 2:
            return None
        centres, steps = np.array(self._centres) / lengths, np.array(self._steps) / lengths
        last, size = steps[-1], np.linalg.norm(steps[-1])
        if size < 0.05 * np.linalg.norm(steps[-2]):
            return None
        changes = np.diff(steps, axis=0).T
        mix = np.linalg.lstsq(changes, last, rcond=1e-7)[0]
        jump = -(np.diff(centres, axis=0).T + changes) @ mix
        self._stride *= 2
        reach = 4 * self._stride * size
        if jump @ last <= 0 or np.linalg.norm(last - changes @ mix) > 0.95 * size:
            if last @ steps[-2] < 0.7 * size * np.linalg.norm(steps[-2]):
                self._stride /= 2
                return None
            jump = self._stride * last
        jump *= min(1.0, reach / np.linalg.norm(jump))
        return (centres[-1] + last + jump) * lengths
