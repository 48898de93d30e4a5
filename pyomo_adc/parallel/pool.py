"""The pool of one worker, this process, and what the other pools share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from pyomo_adc.watch import Watch

#: Called with some arguments, it calls each held job with them and returns the results in order.
Held = Callable[..., list[Any]]


class Pool:
    size = 1

    def __init__(self, watch: Watch | None = None) -> None:
        self.watch = watch or Watch()

    def __enter__(self) -> Pool:
        return self

    def __exit__(self, *raised: object) -> None:
        self.close()

    def close(self) -> None:
        """Stop what this pool started, and take its data off the workers."""

    def hold(self, jobs: Sequence[Callable[..., Any]]) -> Held:
        """Place picklable jobs on the workers, where they stay with their hot starts."""
        return lambda *arguments: self.run_here(jobs, arguments)

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
        """Start a picklable call. What is returned waits for its result."""
        return lambda: function(*arguments)

    def run_here(self, jobs: Sequence[Callable[..., Any]], arguments: Sequence[Any]) -> list[Any]:
        results = []
        for done, job in enumerate(jobs):
            self.watch.check("batches of inner problems", done, len(jobs))
            results.append(job(*arguments, check=self.watch.check))
        return results


class Group:
    """The jobs that travel to one worker together."""

    def __init__(self, jobs: Sequence[Callable[..., Any]]) -> None:
        self.jobs = jobs

    def __call__(self, arguments: Sequence[Any]) -> list[Any]:
        with np.errstate(all="ignore"):
            return [job(*arguments) for job in self.jobs]


def groups(jobs: Sequence[Callable[..., Any]], count: int) -> list[Group]:
    """At most `count` runs of consecutive jobs, of nearly equal length."""
    cuts = np.linspace(0, len(jobs), min(count, len(jobs)) + 1).round().astype(int).tolist()
    return [Group(jobs[first:last]) for first, last in pairwise(cuts)]
