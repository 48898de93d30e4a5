"""What a strategy is."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import ClassVar

from pyomo_adc.search.state import Search

#: Priorities. Work is shared out in their ratios, so each rank nearly waits for the one above.
OPENING = 1e6  # it begins from the model's own values, and is quicker than a descent from there
FIRST = 1e3
USUAL = 1.0
LAST = 1e-3


class Strategy(ABC):
    """One way to improve the best point or the bound of a search."""

    name: ClassVar[str]  # for the history, the log and the results
    #: At an effort of 1, how many turns it gets after each improvement of the best point.
    patience: ClassVar[float] = 1.0
    #: The turns that it gets in any case, whatever the effort and the work spent.
    least_turns: float = 0
    #: Whether it seeks a bound, and so goes on even if no better point is likely.
    proves: ClassVar[bool] = False

    def __init__(self, search: Search) -> None:
        self.search = search
        self.problem = search.problem
        self.incumbents = search.incumbents

    @abstractmethod
    def priority(self) -> float | None:
        """Its share of the work; None where it does not apply."""

    @abstractmethod
    def run(self) -> Iterator[None]:
        """Search, and yield after each turn. Other strategies may improve the best point between
        two turns."""

    def turns(self, effort: float) -> float:
        """How many turns in a row may gain nothing, before it waits for another's improvement."""
        return math.ceil(effort * self.patience)
