"""Descents from the slope between two plateaus of a nonlinear follower's answer."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_adc.algorithm.descent import Aim
from pyomo_adc.convex.affine import Vector
from pyomo_adc.nonlinear.response import NonlinearResponse
from pyomo_adc.search.starts import CYCLE
from pyomo_adc.search.strategy import FIRST, Strategy

FLAT = 1e-2  # answers count as equal within this share of their size, or of their whole change
HALVINGS = 20  # they find a slope that takes a millionth of the way
STEPS = 100  # of a descent, which starts where the follower's answer is smooth


class Plateaus(Strategy):
    """A follower ignores the leader where a limit is slack, or where a share is all but zero. No
    descent leaves such a plateau, and random starts seldom miss it. So this bisects the way from
    the best point to a start with another answer, until the answer is like neither."""

    name = "plateaus"
    patience = CYCLE

    def priority(self) -> float | None:
        self._slots = [
            slot
            for each in self.problem.responses
            if isinstance(each, NonlinearResponse) and each.is_exposed
            for slot in each.slots[: each.problem.first_kink]
        ]
        is_local = self.search.shared.context.exact and not self.problem.is_convex
        return FIRST if self._slots and is_local else None

    def run(self) -> Iterator[None]:
        search = self.search
        for number in range(1, CYCLE + 1):
            far = np.where(self.problem.integer, search.best_x, search.starts.numbered(number))
            slope = self._slope(search.best_x, far)
            if slope is not None:
                search.descend(slope, Aim.ROUGH, slope, STEPS)
                return  # more would take the work of the other starts
            yield

    def _slope(self, near: Vector, far: Vector) -> Vector | None:
        """A point between these two that lies on the plateau of neither, if one is found."""
        ends = [near, far]
        first, last = map(self._answered, ends)
        if first is None or last is None:
            return None
        answers = np.array([first[self._slots], last[self._slots]])
        change = np.ptp(answers, axis=0).max()
        if change <= FLAT * np.abs(answers).max():
            return None
        for _ in range(HALVINGS):
            middle = self._answered((ends[0] + ends[1]) / 2)
            if middle is None:
                break
            distances = np.abs(answers - middle[self._slots]).max(axis=1)
            if distances.min() > FLAT * change:
                return middle[self.problem.graph.variables]
            ends[distances.argmin()] = middle[self.problem.graph.variables]
        return None

    def _answered(self, x: Vector) -> Vector | None:
        """The values of the slots, with the followers' answers to `x`."""
        search = self.search
        if search.is_led:
            found = search.oracle.solve(self.problem.graph.by_slot(x))
            return None if found is None else found.reply.values
        point = search.run.answered(search.run.evaluate(x, 0.0))
        return None if point is None else point.values
