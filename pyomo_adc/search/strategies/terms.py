"""The searches that terms bring with them, such as that over the scenarios of a VaR."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

from pyomo_adc.algorithm.accelerated import FINE
from pyomo_adc.algorithm.descent import Aim, answered_start, entered, first_point
from pyomo_adc.algorithm.entry import Blocked
from pyomo_adc.algorithm.explorer import Explorer
from pyomo_adc.algorithm.run import Run
from pyomo_adc.algorithm.steps.cuts import Bundles
from pyomo_adc.audit.feasibility import GAIN, Point
from pyomo_adc.graph.protocols import searching
from pyomo_adc.search.strategies.smoothing import Smoothing
from pyomo_adc.search.strategy import LAST, USUAL, Strategy


class Terms(Strategy):
    """Each `Searching` evaluator looks around the best point, and from starts of its own. That is
    done once for each unit of effort, and for each best choice of the integers."""

    name = "terms"

    def priority(self) -> float | None:
        search = self.search
        self._evaluators = searching(search.shared.graph.evaluators)
        if not self._evaluators or self.problem.is_convex or not search.shared.context.exact:
            return None
        return LAST if search.has_integers else USUAL

    def run(self) -> Iterator[None]:
        search = self.search
        rounds: Counter[bytes] = Counter()
        while True:
            best = self.incumbents.best
            if best is not None and rounds[search.key(best.x)] < search.settings.effort:
                rounds[search.key(best.x)] += 1
                self._explore(best)
            yield

    def _explore(self, best: Point) -> None:
        search = self.search
        part = search.restriction(best.x)
        run = Run(search.shared, part.problem)
        run.k = FINE
        try:
            state = entered(run, answered_start(run, first_point(run, part.x)))
        except Blocked:
            return
        state.tighten()
        explorer = Explorer(state, Bundles(state.point), "search", True, search.starts.for_search)
        explorer.follows_smoothing = search.has_gained(Smoothing.name)
        explorer.step(state.point)  # it shows the evaluators which of their sides are in use
        for evaluator in self._evaluators:
            evaluator.search(explorer)
        if not explorer.adopt():
            return
        found = run.judge(state.point)
        gains = not best.feasible or found.objective < best.objective - GAIN * abs(best.objective)
        if gains and not found.feasible:
            if state.violated(tolerated=True).any():
                search.descend(state.point.x, Aim.ROUGH)
            else:  # a count forgives no rounding, and a rough descent would lose the point
                search.take(state.point.x)
