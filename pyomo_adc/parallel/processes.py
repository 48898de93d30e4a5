"""`workers=n`: this process and `n - 1` others, none of which needs a `__main__` guard.

On Linux a program with no other threads forks them, which takes no time. Otherwise loky starts
them afresh. This process does the share of any worker that is still starting or has died.
"""

from __future__ import annotations

import itertools
import sys
import threading
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, Future
from contextlib import ExitStack

from pyomo_adc.parallel.blas import BLAS_LIMIT
from pyomo_adc.parallel.executors import KEPT, Token, forget, wait_for
from pyomo_adc.parallel.pool import Group, Held, Pool, Result, groups
from pyomo_adc.parallel.worker import Worker
from pyomo_adc.watch import Watch


def _can_fork() -> bool:
    """Whether a fork is safe: on Linux, with no other thread that might hold a lock."""
    return sys.platform == "linux" and threading.active_count() == 1


class ProcessPool(Pool):
    """This process and `size - 1` workers, which the pool starts and stops."""

    def __init__(self, size: int, watch: Watch) -> None:
        super().__init__(watch)
        self.size = size
        self._fork = _can_fork()
        self._run = uuid.uuid4().hex
        self._numbers = itertools.count()
        self._turns = itertools.count()
        self._workers: list[Worker] = []
        self._closing = ExitStack()
        try:
            self._closing.enter_context(BLAS_LIMIT.held())
            if not self._fork:  # they start while the model is read
                self._start({})
        except BaseException:
            self.close()
            raise

    def hold(self, jobs: Sequence[Callable[..., Result]]) -> Held[Result]:
        """This process keeps the first group of jobs, and each worker gets one of the others."""
        if not jobs:
            return super().hold(jobs)
        own, *others = groups(jobs, self.size)
        shares = {(self._run, next(self._numbers)): share for share in others}
        self._start(shares)
        placed = list(zip(self._workers, shares, others, strict=False))

        def call(*arguments: object) -> list[Result]:
            sent = [worker.send(token, share, arguments) for worker, token, share in placed]
            results = self.run_here(own.jobs, arguments)
            for future, (worker, token, share) in zip(sent, placed, strict=True):
                found = self._result(future, self.run_here, share.jobs, arguments)
                if found is None:  # a new process has taken the place of the one that held it
                    worker.lost(token)
                    found = self.run_here(share.jobs, arguments)
                results += found
            return results

        return call

    def submit(self, function: Callable[..., Result], *arguments: object) -> Callable[[], Result]:
        """The workers and this process take turns. A call that falls to this process runs only when
        its result is asked for."""
        self._start({})
        turn = next(self._turns) % self.size
        future = self._workers[turn].submit(function, *arguments) if turn < self.size - 1 else None
        return lambda: self._result(future, function, *arguments)

    def close(self) -> None:
        """Kill the workers, and give BLAS its threads back."""
        self._closing.close()

    def _start(self, shares: dict[Token, Group]) -> None:
        """Start the workers, unless they run already. A forked worker inherits `shares`, so they
        need not be sent."""
        if self._workers:
            return
        KEPT.update(shares)
        try:
            for _ in range(self.size - 1):
                self._workers.append(Worker(self._fork, set(shares)))
                self._closing.callback(self._workers[-1].stop)
        finally:
            forget(self._run)

    def _result(
        self, future: Future[Result] | None, instead: Callable[..., Result], *arguments: object
    ) -> Result:
        """The future's result, or `instead(*arguments)` if there is none or its worker has died."""
        try:
            return instead(*arguments) if future is None else wait_for(future, self.watch)
        except BrokenExecutor:
            return instead(*arguments)
