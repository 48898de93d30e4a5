"""The pool of one worker: this process."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any


class Pool:
    """Runs everything here. `Pool()` needs no closing."""

    size = 1

    def __enter__(self) -> Pool:
        return self

    def __exit__(self, *raised: object) -> None:
        self.close()

    def close(self) -> None:
        """Stop what this pool started, and take its data off the workers."""

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """`function(item)` for each item, in order. Both must be picklable."""
        return (function(item) for item in items)
