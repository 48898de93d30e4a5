"""The exact model with most of its integers fixed at the best point's."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from pyomo_adc.search.strategy import USUAL, Strategy

FIRST_FREE = 12  # integers; a MILP with so few is nearly always solved within its nodes
GROWTH = 1.4  # of their number after a MILP that was solved, and the reverse after any other


class Neighbourhoods(Strategy):
    """It frees a random set of the model's own integers, as many as HiGHS can handle in a few
    nodes. Half are drawn from those that are off their lower bounds, so that swaps are possible."""

    name = "neighbourhoods"
    patience = 10

    def priority(self) -> float | None:
        search = self.search
        applies = search.has_integers and search.shared.context.exact
        return USUAL if applies and not self.problem.is_convex else None

    def run(self) -> Iterator[None]:
        search = self.search
        model = search.linear_model
        if model is None:
            return
        program = model.formulation.built()
        columns = program.columns
        own = np.flatnonzero(columns.integer[: len(model.slots)])
        count = float(FIRST_FREE)
        while count < len(own):
            start = model.start(program.width)
            if start is not None:
                is_off = start[own] > columns.lower[own]
                weights = np.where(is_off, 1 / max(is_off.sum(), 1), 1 / max((~is_off).sum(), 1))
                free = search.random.choice(own, math.ceil(count), False, weights / weights.sum())
                is_easy = search.solve_part(model, program, np.setdiff1d(own, free), start)
                count *= GROWTH if is_easy else 1 / GROWTH
            yield
