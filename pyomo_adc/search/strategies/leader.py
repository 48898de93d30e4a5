"""The search for the leader of linear and quadratic followers."""

from __future__ import annotations

from collections.abc import Iterator

from pyomo_adc.algorithm.descent import Aim, answered_start
from pyomo_adc.algorithm.entry import Blocked
from pyomo_adc.algorithm.run import Run
from pyomo_adc.convex.affine import Vector
from pyomo_adc.search.alternation import Alternation, followers_of
from pyomo_adc.search.strategy import LAST, OPENING, Strategy

STEPS = 60  # of a descent from one of its points, which is near a minimum already


class Leader(Strategy):
    """It runs an `Alternation` from the model's own values; or with integers, at each best choice
    of them. Where its LPs only approximate the leader's problem, descents follow."""

    name = "leader"

    def priority(self) -> float | None:
        if not self.search.shared.context.exact or not followers_of(self.problem):
            return None
        return LAST if self.search.has_integers else OPENING

    def run(self) -> Iterator[None]:
        search = self.search
        if not search.has_integers:
            self._search_from(search.start)
            return
        seen = set()
        while True:
            best = self.incumbents.best
            if best is not None and search.key(best.x) not in seen:
                seen.add(search.key(best.x))
                self._search_from(best.x)
            yield

    def _search_from(self, x: Vector) -> None:
        search = self.search
        effort = search.settings.effort
        part = search.restriction(x)
        run = Run(search.shared, part.problem)
        try:
            first = answered_start(run, run.evaluate(part.x, 0.0))
        except Blocked:
            return
        alternation = Alternation(run, first, search.starts.box)
        found = alternation.search(effort)
        best = self.incumbents.feasible
        if not alternation.is_whole:
            for start in [*found, first.x] if effort else ():
                search.descend(start, Aim.ROUGH, steps=STEPS)
        elif found and best is not None and not search.has_integers:
            self.incumbents.floor = max(self.incumbents.floor, best.objective)
