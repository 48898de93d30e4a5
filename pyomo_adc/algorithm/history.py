"""The entries of `results.adc.history`, and the limit on their number."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from pyomo_adc.algorithm.outcome import Ending, Stop

Entry = dict[str, Any]
#: It is given each entry of the history. A true answer stops the run.
Observer = Callable[[Entry], object]


@dataclass
class History:
    """An entry for each call of a solver. Each is labelled with the state of the search."""

    limit: int
    observer: Observer = lambda entry: False
    start: int = 0
    strategy: str = "descent"
    bound: float | None = None  # in the user's sense
    entries: list[Entry] = field(default_factory=list)

    def check(self) -> None:
        """Raise `Stop` if there is no room for another entry."""
        if len(self.entries) >= self.limit:
            raise Stop(Ending.ITERATIONS)

    def add(self, entry: Entry) -> None:
        """Keep an entry, and show it to the observer."""
        entry = {"start": self.start, "strategy": self.strategy} | entry
        if self.bound is not None:
            entry["bound"] = self.bound
        self.entries.append(entry)
        if self.observer(entry):
            raise Stop(Ending.INTERRUPT, "The callback asked to stop.")
