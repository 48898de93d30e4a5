"""The search in the full space, for a leader who limits the replies of LP followers."""

from __future__ import annotations

from collections.abc import Iterator

from pyomo_adc.algorithm.descent import answered_start
from pyomo_adc.algorithm.entry import Blocked
from pyomo_adc.algorithm.run import Run
from pyomo_adc.convex.affine import Vector
from pyomo_adc.leader.alternation import Alternation
from pyomo_adc.search.strategy import LAST, OPENING, Strategy


class FullSpace(Strategy):
    """It runs an `Alternation` from the model's own values; or with integers, at each best choice
    of them. It moves all variables at once, where scans would soon leave the followers' domain.
    And it splits ties to meet the leader's rows, where scans see only the followers' vertices."""

    name = "full space"

    def priority(self) -> float | None:
        space = self.search.job.leader
        if space is None or not space.limits_replies:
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
        space = search.job.leader
        assert space is not None
        part = search.restriction(x)
        run = Run(search.shared, part.problem)
        try:
            first = answered_start(run, run.evaluate(part.x, 0.0))
        except Blocked:
            return
        Alternation(run, space.programs, first, search.starts.box).search(search.settings.effort)
