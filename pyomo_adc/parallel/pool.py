"""The pool of one worker, this process, and what the other pools share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Generic, TypeVar

import numpy as np

from pyomo_adc.errors import ModelError, SolverFailure, TimeLimit
from pyomo_adc.watch import Watch

Result = TypeVar("Result")
#: Called with some arguments, it calls each held job with them and returns the results in order.
Held = Callable[..., list[Result]]

#: What a job raises on purpose. Any other error from a worker is a failure of the pool.
JOB_ERRORS = (ModelError, SolverFailure, TimeLimit)
POLL_SECONDS = 0.05  # between looks at the time limit while a worker is awaited


class Pool:
    """Runs every job in this process. Subclasses share the jobs among `size` workers."""

    size = 1

    def __init__(self, watch: Watch | None = None) -> None:
        self.watch = watch or Watch()

    def __enter__(self) -> Pool:
        return self

    def __exit__(self, *raised: object) -> None:
        self.close()

    def close(self) -> None:
        """Stop what this pool started, and take its data off the workers."""

    def hold(self, jobs: Sequence[Callable[..., Result]]) -> Held[Result]:
        """Place picklable jobs on the workers, where they stay with their hot starts. Returns a
        function that runs them all."""
        return lambda *arguments: self.run_here(jobs, arguments)

    def submit(self, function: Callable[..., Result], *arguments: object) -> Callable[[], Result]:
        """Start a picklable call. Returns a function that waits for its result."""
        return lambda: function(*arguments)

    def run_here(
        self, jobs: Sequence[Callable[..., Result]], arguments: Sequence[object]
    ) -> list[Result]:
        """Run the jobs in this process. Only here do they get `check`, for the time limit."""
        results = []
        for done, job in enumerate(jobs):
            self.watch.check("batches of inner problems", done, len(jobs))
            results.append(job(*arguments, check=self.watch.check))
        return results


class Group(Generic[Result]):
    """The jobs that travel to one worker together."""

    def __init__(self, jobs: Sequence[Callable[..., Result]]) -> None:
        self.jobs = jobs

    def __call__(self, arguments: Sequence[object]) -> list[Result]:
        """Run each job, with NumPy's warnings off as they are in the process that solves."""
        with np.errstate(all="ignore"):
            return [job(*arguments) for job in self.jobs]


def groups(jobs: Sequence[Callable[..., Result]], count: int) -> list[Group[Result]]:
    """At most `count` runs of consecutive jobs, of nearly equal length."""
    cuts = np.linspace(0, len(jobs), min(count, len(jobs)) + 1).round().astype(int).tolist()
    return [Group(jobs[first:last]) for first, last in pairwise(cuts)]
