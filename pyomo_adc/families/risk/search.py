"""The search for better sets of scenarios to give up, once descent has stalled.

A stationary point of VaR is only the best for one such set. Windows that shrink from CVaR to VaR
choose the set by degrees, swaps exchange one scenario at a time, and seeded restarts do both anew.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_adc.convex.affine import NO_INDICES
from pyomo_adc.families.risk.scenarios import Losses
from pyomo_adc.families.risk.window import Window
from pyomo_adc.families.risk.writer import Side, Writer
from pyomo_adc.graph.family import Evaluator
from pyomo_adc.graph.protocols import Explorer, Visited

#: How far a window reaches inside and outside the quantile. The last is the paper's.
SHAPES = ((1.0, 0.0), (1.0, 1.0), (0.0, 1.0))
REPEATS = 3  # of one width
RESTARTS = 22
EFFORT = 140  # over the root of the number of scenarios in a tail, it also limits the restarts
SWAPS = 8  # binding scenarios tried in one round
THOROUGH = 500  # scenarios in a tail, past which one scenario matters little


class Search:
    def __init__(self, evaluator: Evaluator, writer: Writer, explorer: Explorer) -> None:
        self._evaluator = evaluator
        self._writer = writer
        self._explorer = explorer
        risks = writer.risks
        self._tails = {
            (term, sign): risks[term].tail(sign)
            for term, sign in writer.rows
            if not risks[term].conditional
        }
        self._in_tail = max(t * risks[side[0]].scenarios.count for side, t in self._tails.items())
        self._swapped: set[float] = set()

    def run(self) -> None:
        explorer = self._explorer
        if all(
            tail < self._writer.risks[t].scenarios.least * (1 - 1e-6)
            for (t, _), tail in self._tails.items()
        ):
            return
        cautious = self._step(explorer.best, self._windows(explorer.best, 1.0, SHAPES[0]))
        found = [self._settle(cautious)]
        found += [self._shrink(cautious, shape, 0.5) for shape in SHAPES]
        restarts = min(len(explorer.best.x) + 2, RESTARTS, int(EFFORT / self._in_tail**0.5))
        for turn in range(restarts):
            found.append(
                self._shrink(explorer.start(turn), SHAPES[turn % 3], 0.5 ** (turn % 2 + 1))
            )
        for point in sorted(found, key=explorer.merit)[: 1 + 3 * (self._in_tail < THOROUGH)]:
            self._swap(point)
        for turn in range(restarts):
            shape = explorer.random.uniform(0, 1, 2) + np.array(SHAPES[turn % 3])
            near = self._shrink(
                self._shaken(explorer.best), shape / shape.max(), 0.5 ** (turn % 3 + 1)
            )
            if turn % 3 == 2 or near is explorer.best:
                self._swap(near)
        self._swap(explorer.best)

    def _shaken(self, point: Visited) -> Visited:
        other, share = (
            self._explorer.start(int(self._explorer.random.integers(100))),
            self._explorer.random.uniform(0, 0.4),
        )
        return self._explorer.evaluate((1 - share) * point.x + share * other.x)

    def _shrink(self, point: Visited, shape: Any, share: float) -> Visited:
        """Halve the window from `share` of the tail down to one scenario."""
        while True:
            last = None
            for _ in range(REPEATS):
                windows = self._windows(point, share, shape)
                dropped = [np.sort(window.dropped).tobytes() for window in windows.values()]
                if dropped == last:
                    break
                point, last = self._step(point, windows), dropped
            share /= 2
            if share * self._in_tail < 1:
                return self._settle(point)

    def _settle(self, point: Visited) -> Visited:
        """Take majorizer steps until the scenarios given up stay the same."""
        for _ in range(20):
            before, point = self._given_up(point), self._step(point, {})
            if self._given_up(point) == before:
                break
        return point

    def _swap(self, point: Visited) -> None:
        """Also give up a binding scenario, then take back the one that is least missed."""
        explorer = self._explorer
        for _ in range(20):
            if round(explorer.merit(point), 10) in self._swapped:
                return
            self._swapped.add(round(explorer.merit(point), 10))
            point = self._step(point, {})
            binding = [
                (price, side, scenario)
                for side in self._tails
                for rows in [self._writer.rows[side]]
                for price, scenario in zip(rows.prices, rows.binding, strict=True)
            ]
            for _, side, scenario in sorted(binding, reverse=True)[:SWAPS]:
                losses = self._losses(point, side)
                dropped = np.union1d(losses.beyond(side[1], self._tails[side]), [scenario])
                if len(dropped) == losses.scenarios.count:
                    continue
                loose = self._step(point, {side: Window.without(losses, side[1], dropped, 0.0)})
                if self._given_up(loose) != self._given_up(point):
                    other = self._settle(loose)
                    if explorer.merit(other) < explorer.merit(point) - 1e-9:
                        point = other

    def _windows(self, point: Visited, share: float, shape: Any) -> dict[Side, Window]:
        windows = {}
        for side, tail in self._tails.items():
            losses, width = self._losses(point, side), share * tail
            inner = tail - shape[0] * width
            dropped = losses.beyond(side[1], inner) if inner > 0 else NO_INDICES
            width = tail - losses.scenarios.probabilities[dropped].sum() + shape[1] * width
            windows[side] = Window.without(losses, side[1], dropped, width if width > 1e-9 else 0.0)
        return windows

    def _given_up(self, point: Visited) -> list[bytes]:
        return [
            np.sort(self._losses(point, side).beyond(side[1], tail)).tobytes()
            for side, tail in self._tails.items()
        ]

    def _losses(self, point: Visited, side: Side) -> Losses:
        return point.sample_of(self._evaluator).losses[side[0]]

    def _step(self, point: Visited, plan: dict[Side, Window]) -> Visited:
        return self._explorer.step(point, {self._evaluator: self._writer.through(plan)})
