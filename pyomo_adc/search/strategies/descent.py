"""The local method on a continuous model, from its own values."""

from __future__ import annotations

from collections.abc import Iterator

from pyomo_adc.algorithm.descent import Aim
from pyomo_adc.algorithm.outcome import Ending, Stop
from pyomo_adc.search.strategy import FIRST, Strategy


class Descent(Strategy):
    """One full descent. If an opening strategy has found a feasible point, it begins there."""

    name = "descent"
    least_turns = 1

    def priority(self) -> float | None:
        return None if self.search.has_integers else FIRST

    def run(self) -> Iterator[None]:
        search = self.search
        aim = Aim.FULL if self.incumbents.feasible is None else Aim.POLISH
        outcome = search.descend(search.best_x, aim)
        if outcome.ending is Ending.FAILURE or (
            outcome.ending is Ending.INFEASIBLE and self.incumbents.feasible is None
        ):
            raise Stop(outcome.ending, outcome.detail)
        search.examined = self.incumbents.best, outcome
        yield
