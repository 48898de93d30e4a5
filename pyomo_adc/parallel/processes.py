"""`workers=n`: this process and `n - 1` others, none of which needs a `__main__` guard.

On Linux a program with no other threads forks them, which takes no time. Otherwise loky starts
them afresh. This process does the share of any worker that is still starting or has died.
"""

from __future__ import annotations

import itertools
import multiprocessing
import sys
import threading
import uuid
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from typing import Any

from pyomo_adc.parallel.executors import KEPT, Token, forget, wait_for, work
from pyomo_adc.parallel.pool import Group, Held, Pool, groups
from pyomo_adc.watch import Watch

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
IGNORE_INTERRUPTS = "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"


def _can_fork() -> bool:
    return sys.platform == "linux" and threading.active_count() == 1


class Worker:
    def __init__(self, fork: bool, holds: set[Token]) -> None:
        setup: dict[str, Any] = {"initializer": exec, "initargs": (IGNORE_INTERRUPTS,)}
        self._fork = fork
        self.executor: Any
        if fork:
            self.executor = ProcessPoolExecutor(1, multiprocessing.get_context("fork"), **setup)
        else:
            import loky

            self.executor = loky.ProcessPoolExecutor(1, env=ONE_THREAD, **setup)
        with warnings.catch_warnings():  # the only threads are idle: BLAS's and the executors'
            warnings.simplefilter("ignore", DeprecationWarning)
            self._started = self.executor.submit(work, ("", 0), None, ())
        self._holds = holds

    def send(self, token: Token, share: Group, arguments: Any) -> Any:
        """A future for the share's results; None if the worker cannot take it now."""
        if not (self._fork or self._started.done()):
            return None
        held = token in self._holds
        self._holds.add(token)
        return self.submit(work, token, None if held else share, arguments)

    def stop(self) -> None:
        if not self._fork:
            self.executor.shutdown(wait=True, kill_workers=True)
            return
        for process in list(self.executor._processes.values()):
            process.kill()
        self.executor.shutdown(wait=True)

    def submit(self, *call: Any) -> Any:
        """A future; None if the worker is dead."""
        try:
            return self.executor.submit(*call)
        except BrokenExecutor:
            return None


class ProcessPool(Pool):
    def __init__(self, size: int, watch: Watch) -> None:
        from threadpoolctl import threadpool_limits

        super().__init__(watch)
        self.size, self._fork, self._limits = size, _can_fork(), threadpool_limits(1)
        self._run, self._numbers, self._turns = (
            uuid.uuid4().hex,
            itertools.count(),
            itertools.count(),
        )
        self._workers: list[Worker] = []
        if not self._fork:  # they start while the model is read
            self._start()

    def hold(self, jobs: Sequence[Callable[..., Any]]) -> Held:
        own, *others = groups(jobs, self.size)
        shares = {(self._run, next(self._numbers)): share for share in others}
        self._start(shares)

        def call(*arguments: Any) -> list[Any]:
            pairs = zip(self._workers, shares.items(), strict=False)
            sent = [worker.send(token, share, arguments) for worker, (token, share) in pairs]
            results = self.run_here(own.jobs, arguments)
            for future, share in zip(sent, others, strict=True):
                results += self._result(future, self.run_here, share.jobs, arguments)
            return results

        return call

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
        self._start()
        turn = next(self._turns) % self.size
        future = self._workers[turn].submit(function, *arguments) if turn < self.size - 1 else None
        return lambda: self._result(future, function, *arguments)

    def close(self) -> None:
        for worker in self._workers:
            worker.stop()
        self._limits.restore_original_limits()

    def _start(self, shares: dict[Token, Group] | None = None) -> None:
        """A forked worker inherits `shares`, so they need not be sent."""
        if not self._workers:
            KEPT.update(shares or {})
            try:
                self._workers += (
                    Worker(self._fork, set(shares or ())) for _ in range(self.size - 1)
                )
            finally:
                forget(self._run)

    def _result(self, future: Any, instead: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return instead(*arguments) if future is None else wait_for(future, self.watch)
        except BrokenExecutor:
            return instead(*arguments)
