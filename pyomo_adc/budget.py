"""Work, counted from sizes so that equal seeds give equal results on every machine.

The unit is about a microsecond of the benchmark machine.
"""

from __future__ import annotations

import math

from pyomo_adc.watch import Watch

STEP = 2500.0  # Python's share of building and checking a subproblem
STEP_LAYER = 1500.0  # and that of each layer of the graph, with its second derivatives
STEP_ENTRY = 5.0  # of a subproblem's matrix
LAYER = 100.0  # to evaluate one layer of the graph, whatever its size
INNER = 1500.0  # to solve and check a batch of inner problems
INNER_ENTRY = 0.5  # of their matrices
DESCENT = 15_000.0  # to solve a small convex inner problem that is no LP or QP
CALL = 250.0  # of HiGHS, on an LP that it holds
PIVOT_ENTRY = 0.004  # of that LP's matrix, for each pivot
SETUP_PIVOTS = 10  # a solve that needs no pivot still costs as much as so many
MILP = 15_000.0  # to tighten, presolve and check a small MILP
MILP_PIVOT = 60.0  # with its share of cuts and heuristics; and as much again for each `MILP_ROWS`
MILP_ROWS = 2000


class Budget:
    """The work that has been `spent`, and what is `left`. A share's work counts for the whole."""

    def __init__(self, watch: Watch, work: float = math.inf, whole: Budget | None = None) -> None:
        self.watch = watch  # the one deadline
        self.spent = 0.0
        self.left = work
        self._whole = whole

    def share(self, work: float) -> Budget:
        """A budget for this much of the work."""
        return Budget(self.watch, min(work, self.left), self)

    def charge(self, work: float) -> None:
        """Count work that was done. Whoever holds a share stops when nothing is left."""
        self.spent += work
        self.left -= work
        if self._whole is not None:
            self._whole.charge(work)


def step_work(entries: int, layers: int) -> float:
    """The work of building and solving a subproblem with so many entries and layers."""
    return STEP + STEP_LAYER * max(layers - 1, 0) + STEP_ENTRY * entries


def simplex_work(entries: int, pivots: int) -> float:
    """The work of solving an LP with so many entries again."""
    return CALL + PIVOT_ENTRY * entries * (pivots + SETUP_PIVOTS)


def milp_work(height: int, pivots: int) -> float:
    """The work of solving a MILP with so many rows."""
    return MILP + MILP_PIVOT * pivots * (1 + height / MILP_ROWS)
