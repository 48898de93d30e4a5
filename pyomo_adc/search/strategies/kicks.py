"""Mixed-integer steps from random centres, where concave terms show other pieces."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from pyomo_adc.search.integers import Proposals, is_combinatorial
from pyomo_adc.search.strategy import USUAL, Strategy

REDRAWN = (0.1, 0.4, 1.0)  # the shares of the best point's variables that are redrawn, in turns
PATIENCE = 3
COMBINATORIAL_PATIENCE = 60  # where a step is only a small MILP, and needs no descent


class Kicks(Strategy):
    """It redraws a share of the best point, and follows steps from there."""

    name = "kicks"

    def priority(self) -> float | None:
        return USUAL if self.search.has_integers and not self.problem.is_convex else None

    def turns(self, effort: float) -> float:
        patience = COMBINATORIAL_PATIENCE if is_combinatorial(self.problem) else PATIENCE
        return math.ceil(effort * patience)

    def run(self) -> Iterator[None]:
        search = self.search
        steps = Proposals(search)
        for share in itertools.cycle(REDRAWN):
            is_redrawn = search.random.random(len(search.start)) < share
            x = np.where(is_redrawn, search.starts.anywhere(), search.best_x)
            steps.follow(steps.proposal(self.problem, x))
            yield
