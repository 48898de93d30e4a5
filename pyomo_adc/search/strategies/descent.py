"""The local method from the model's own values."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_adc.algorithm.descent import Aim
from pyomo_adc.algorithm.outcome import Ending, Stop
from pyomo_adc.graph.protocols import searching
from pyomo_adc.search.strategy import FIRST, OPENING, Strategy

MANY_VARIABLES = 200  # past these, finishing a point that a term's search will leave is too dear


class Descent(Strategy):
    """One full descent. If an opening strategy has found a feasible point, it begins there.

    A model with integers gets a rough one, if all of them have whole values. So does a large one
    whose terms have a search of their own.
    """

    name = "descent"
    least_turns = 1

    def priority(self) -> float | None:
        if not self.search.has_integers:
            return FIRST
        if self.problem.is_convex:
            return None
        given = self.problem.start[self.problem.integer]
        return OPENING if (given == np.round(given)).all() else None

    def run(self) -> Iterator[None]:
        search = self.search
        if search.has_integers:
            search.try_integers(search.start)
            return
        aim = Aim.FULL if self.incumbents.feasible is None else Aim.POLISH
        is_searched = search.settings.effort and searching(search.shared.graph.evaluators)
        if is_searched and search.shared.context.exact and len(search.start) > MANY_VARIABLES:
            aim = Aim.ROUGH
        outcome = search.descend(search.best_x, aim)
        if outcome.ending is Ending.FAILURE or (
            outcome.ending is Ending.INFEASIBLE and self.incumbents.feasible is None
        ):
            raise Stop(outcome.ending, outcome.detail)
        if not (outcome.is_certified or aim is Aim.ROUGH):
            search.examined = self.incumbents.best, outcome
        yield
