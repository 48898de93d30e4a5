"""The search for better sets of scenarios to give up, once descent has stalled.

A stationary point of VaR is only the best for one such set. Windows that shrink from CVaR to VaR
choose the set by degrees, swaps exchange one scenario at a time, and seeded restarts do both anew.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_adc.convex.affine import NO_INDICES
from pyomo_adc.families.risk.scenarios import Losses
from pyomo_adc.families.risk.window import Window
from pyomo_adc.graph.evaluation import Evaluation

if TYPE_CHECKING:
    from pyomo_adc.families.risk.family import RiskEvaluator

Side = tuple[int, float]  # a term, and the sign of the loss that is bounded from above

#: How far a window reaches inside and outside the quantile. The last is the paper's.
SHAPES = ((1.0, 0.0), (1.0, 1.0), (0.0, 1.0))
REPEATS = 3  # of one width
RESTARTS = 22
EFFORT = 140  # over the root of the number of scenarios in a tail, it also limits the restarts
SWAPS = 8  # binding scenarios tried in one round
THOROUGH = 500  # scenarios in a tail, past which one scenario matters little


class Search:
    def __init__(self, evaluator: RiskEvaluator, probe: Any) -> None:
        self._evaluator, self._probe, risks = evaluator, probe, evaluator.risks
        self._tails = {
            (term, sign): risks[term].tail(sign)
            for term, sign in evaluator.rows
            if not risks[term].conditional
        }
        self._in_tail = max(t * risks[side[0]].scenarios.count for side, t in self._tails.items())
        self._swapped: set[float] = set()

    def run(self) -> None:
        probe = self._probe
        if all(
            tail < self._evaluator.risks[t].scenarios.least * (1 - 1e-6)
            for (t, _), tail in self._tails.items()
        ):
            return
        cautious = self._step(probe.best, self._windows(probe.best, 1.0, SHAPES[0]))
        found = [self._settle(cautious)]
        found += [self._shrink(cautious, shape, 0.5) for shape in SHAPES]
        restarts = min(len(probe.best.x) + 2, RESTARTS, int(EFFORT / self._in_tail**0.5))
        for turn in range(restarts):
            found.append(self._shrink(probe.start(turn), SHAPES[turn % 3], 0.5 ** (turn % 2 + 1)))
        for point in sorted(found, key=probe.merit)[: 1 + 3 * (self._in_tail < THOROUGH)]:
            self._swap(point)
        for turn in range(restarts):
            shape = probe.random.uniform(0, 1, 2) + np.array(SHAPES[turn % 3])
            near = self._shrink(
                self._shaken(probe.best), shape / shape.max(), 0.5 ** (turn % 3 + 1)
            )
            if turn % 3 == 2 or near is probe.best:
                self._swap(near)
        self._swap(probe.best)

    def _shaken(self, point: Evaluation) -> Evaluation:
        other, share = (
            self._probe.start(self._probe.random.integers(100)),
            self._probe.random.uniform(0, 0.4),
        )
        return self._probe.evaluate((1 - share) * point.x + share * other.x)

    def _shrink(self, point: Evaluation, shape: Any, share: float) -> Evaluation:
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

    def _settle(self, point: Evaluation) -> Evaluation:
        """Take majorizer steps until the scenarios given up stay the same."""
        for _ in range(20):
            before, point = self._given_up(point), self._step(point, {})
            if self._given_up(point) == before:
                break
        return point

    def _swap(self, point: Evaluation) -> None:
        """Also give up a binding scenario, then take back the one that is least missed."""
        probe = self._probe
        for _ in range(20):
            if round(probe.merit(point), 10) in self._swapped:
                return
            self._swapped.add(round(probe.merit(point), 10))
            point = self._step(point, {})
            binding = [
                (price, side, scenario)
                for side in self._tails
                for rows in [self._evaluator.rows[side]]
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
                    if probe.merit(other) < probe.merit(point) - 1e-9:
                        point = other

    def _windows(self, point: Evaluation, share: float, shape: Any) -> dict[Side, Window]:
        windows = {}
        for side, tail in self._tails.items():
            losses, width = self._losses(point, side), share * tail
            inner = tail - shape[0] * width
            dropped = losses.beyond(side[1], inner) if inner > 0 else NO_INDICES
            width = tail - losses.scenarios.probabilities[dropped].sum() + shape[1] * width
            windows[side] = Window.without(losses, side[1], dropped, width if width > 1e-9 else 0.0)
        return windows

    def _given_up(self, point: Evaluation) -> list[bytes]:
        return [
            np.sort(self._losses(point, side).beyond(side[1], tail)).tobytes()
            for side, tail in self._tails.items()
        ]

    def _losses(self, point: Evaluation, side: Side) -> Losses:
        return self._probe.sample(point, self._evaluator).losses[side[0]]

    def _step(self, point: Evaluation, plan: dict[Side, Window]) -> Evaluation:
        self._evaluator.plan = plan
        return self._probe.step(point)
