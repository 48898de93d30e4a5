"""A descent from beyond the nonconvex constraints."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_adc.algorithm.descent import Aim, descend
from pyomo_adc.algorithm.outcome import Outcome
from pyomo_adc.algorithm.radii import first_lengths
from pyomo_adc.algorithm.run import Run
from pyomo_adc.convex.affine import Vector
from pyomo_adc.graph.protocols import searching
from pyomo_adc.search.strategy import FIRST, Strategy

SPARE_STEPS = 40  # beyond those of the first descent


class Beyond(Strategy):
    """Steps tend to stay in one part of a nonconvex feasible set, and another may be better. So if
    a nonconvex row binds, it descends again from a solution without such rows."""

    name = "beyond"

    def priority(self) -> float | None:
        search = self.search
        has_own_search = searching(search.shared.graph.evaluators) or search.has_integers
        is_hemmed = search.shared.context.exact and not self.problem.convex_rows.all()
        return FIRST if is_hemmed and not has_own_search else None

    def run(self) -> Iterator[None]:
        search = self.search
        first = self.incumbents.certified
        if first is not None and first.point is not None and self._is_held_back(first):
            steps = len(search.history.entries) + SPARE_STEPS
            search.descend(self._relaxed(first.point.x, steps), Aim.ROUGH, steps=steps)
        yield

    def _is_held_back(self, outcome: Outcome) -> bool:
        assert outcome.multipliers is not None
        binding = np.array([outcome.multipliers > 0, outcome.multipliers < 0])
        return bool((binding & self.problem.sides & ~self.problem.convex_sides).any())

    def _relaxed(self, x: Vector, steps: int) -> Vector:
        """Roughly a minimum without the nonconvex rows, no further from `x` than that has come."""
        problem = self.problem
        extent = np.maximum(first_lengths(problem), np.abs(x - self.search.start))
        relaxation = replace(
            problem.with_only(np.flatnonzero(problem.convex_rows)),
            lower=np.maximum(problem.lower, x - extent),
            upper=np.minimum(problem.upper, x + extent),
            responses=(),
        )
        run = Run(self.search.shared, relaxation, steps=steps, offers=False)
        point = descend(run, x, Aim.ROUGH).point
        return x if point is None else point.x
