"""What a search has spent, counted from sizes and so the same on every machine.

The unit is about a microsecond of the benchmark machine.
"""

from __future__ import annotations

STEP = 2500.0  # Python's share of building and checking a subproblem
STEP_ENTRY = 5.0  # of a subproblem's matrix
SLOT = 10.0  # to evaluate a node, which may be an inner problem
CALL = 250.0  # of HiGHS, on an LP that it holds
PIVOT_ENTRY = 0.004  # of that LP's matrix, for each pivot
LOSS_ENTRY = 0.002  # of a product with the scenarios' matrix, and its share of the sorting
BULK_STEP = 150.0
BULK_LOSS = 0.006  # to rank and weigh one loss of one point
BULK_ENTRY = 0.0001  # of the two products that give the losses and their gradients


class Work:
    def __init__(self, budget: float) -> None:
        self.left = budget

    def step(self, entries: int, slots: int) -> None:
        self.left -= STEP + STEP_ENTRY * entries + SLOT * slots

    def simplex(self, height: int, width: int, pivots: int) -> None:
        self.left -= CALL + PIVOT_ENTRY * height * width * (pivots + 10)

    def losses(self, entries: int) -> None:
        self.left -= LOSS_ENTRY * entries

    def bulk(self, losses: int, corners: int) -> None:
        self.left -= BULK_STEP + losses * (BULK_LOSS + BULK_ENTRY * corners)
