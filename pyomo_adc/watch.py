"""The clock of a run: its deadline, and progress notes on long tasks."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

from pyomo_adc.errors import TimeLimit

SECONDS_BETWEEN_NOTES = 2.0  # often enough to show life, and rarely enough not to flood the log
#: A share of the limit, and some seconds: half of what a run may overrun it by.
OVERTIME = 0.05
OVERTIME_SECONDS = 0.25
AFTER_INTERRUPT = 2.0  # seconds: enough to evaluate most models once
WORK_PER_SECOND = 1e9  # multiplications: half of what SuperLU does on a slow core
BRIEF_WORK = 1e6  # no longer than the Python around it, so it may always begin

_RUNNING: ContextVar[Watch | None] = ContextVar("running", default=None)


def affordable_work() -> float:
    """The multiplications for which the present run has time; infinite outside a run."""
    watch = _RUNNING.get()
    return math.inf if watch is None else max(WORK_PER_SECOND * watch.remaining, BRIEF_WORK)


def afford(work: float) -> None:
    """Raise `TimeLimit` unless the present run has time for so many multiplications. Whatever
    cannot be interrupted, such as a factorisation, asks this before it begins."""
    if work > affordable_work():
        raise TimeLimit


class Watch:
    """Long loops call `check` often. It raises `TimeLimit` once the time is spent."""

    def __init__(
        self, limit: float | None = None, write: Callable[[str], None] | None = None
    ) -> None:
        """`limit` is in seconds from now, and `write` takes the progress notes."""
        self._began = self._last_note = time.monotonic()
        self._limit = math.inf if limit is None else limit
        self._write = write
        self.is_interrupted = False

    @property
    def elapsed(self) -> float:
        """Seconds since the run began."""
        return time.monotonic() - self._began

    @property
    def remaining(self) -> float:
        """Seconds left; infinite without a limit."""
        return self._limit - self.elapsed

    def check(self, task: str = "", done: int = 0, total: int = 0) -> float:
        """Enforce the limit, and return the seconds left.

        If the log has been silent for long, also write that `task` has finished `done` of `total`.
        """
        now = time.monotonic()
        if now - self._began >= self._limit:
            raise TimeLimit
        if task and self._write and now - self._last_note >= SECONDS_BETWEEN_NOTES:
            self._last_note = now
            self._write(f"  {task}: {done:,}" + (f" of {total:,}" if total else ""))
        return self._limit - (now - self._began)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Make this the clock that `afford` reads, in this thread."""
        token = _RUNNING.set(self)
        try:
            yield
        finally:
            _RUNNING.reset(token)

    def interrupt(self) -> None:
        """Note that Ctrl-C has stopped a solver. A little time is left to take over its point."""
        self.is_interrupted = True
        self._limit = min(self._limit, self.elapsed + AFTER_INTERRUPT)

    def waiting(self, task: str) -> None:
        """Say that a solver, which minds the limit itself, is still at work."""
        if self._write is not None:
            with self.paused():
                self.check(f"{task}, seconds", int(self.elapsed))

    def paused(self) -> AbstractContextManager[None]:
        """Lift the limit, for work that must be finished."""
        return self._limited_to(math.inf)

    def overtime(self) -> AbstractContextManager[None]:
        """Allow a little more than the limit, for what completes the report of a point."""
        return self._limited_to(self._limit * (1 + OVERTIME) + OVERTIME_SECONDS)

    def share(self, fraction: float) -> AbstractContextManager[None]:
        """Allow only this fraction of the time that is left."""
        elapsed = self.elapsed
        return self._limited_to(elapsed + fraction * (self._limit - elapsed))

    @contextmanager
    def _limited_to(self, seconds: float) -> Iterator[None]:
        limit = self._limit
        self._limit = seconds
        try:
            yield
        finally:
            self._limit = limit

    def __getstate__(self) -> dict[str, float]:
        """A worker's copy is silent. It goes by calendar time, as monotonic clocks may differ."""
        return {"limit": self._limit, "began": time.time() - self.elapsed}

    def __setstate__(self, state: dict[str, float]) -> None:
        self._began = self._last_note = time.monotonic() - (time.time() - state["began"])
        self._limit = state["limit"]
        self._write = None
        self.is_interrupted = False

    def heard(self) -> None:
        """The log has just shown something, so no note is due."""
        self._last_note = time.monotonic()
