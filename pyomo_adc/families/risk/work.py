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
SETUP_PIVOTS = 10  # a solve that needs no pivot still costs as much as so many
BULK_STEP = 150.0  # Python's share of one step of the descent in bulk
BULK_LOSS = 0.006  # to rank and weigh one loss of one point
BULK_ENTRY = 0.0001  # of the two products that give the losses and their gradients


class Work:
    """The budget that a search has `left`. Each method deducts the cost of one operation."""

    def __init__(self, budget: float) -> None:
        self.left = budget

    def step(self, entries: int, slots: int) -> None:
        """A subproblem with so many `entries` was built and solved, and its point evaluated."""
        self.left -= STEP + STEP_ENTRY * entries + SLOT * slots

    def simplex(self, height: int, width: int, pivots: int) -> None:
        """The persistent LP, of this size, was solved again."""
        self.left -= CALL + PIVOT_ENTRY * height * width * (pivots + SETUP_PIVOTS)

    def losses(self, entries: int) -> None:
        """The losses were evaluated at one point, from matrices with so many `entries`."""
        self.left -= LOSS_ENTRY * entries

    def bulk(self, losses: int, corners: int) -> None:
        """So many `losses` and their gradients were interpolated between the `corners`."""
        self.left -= BULK_STEP + losses * (BULK_LOSS + BULK_ENTRY * corners)
