"""`workers=n`: this process and `n - 1` others, none of which needs a `__main__` guard.

On Linux a program with no other threads forks them, which takes no time. Otherwise loky starts
them afresh. This process does the share of any worker that is still starting or has died.
"""

from __future__ import annotations

import itertools
import multiprocessing
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from typing import Any

from pyomo_adc.parallel.executors import wait_for, work
from pyomo_adc.parallel.pool import Held, Pool, groups
from pyomo_adc.watch import Watch

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
IGNORE_INTERRUPTS = "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"


def _can_fork() -> bool:
    return sys.platform == "linux" and threading.active_count() == 1


class Worker:
    def __init__(self, fork: bool) -> None:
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
            self.started = self.executor.submit(work, ("", 0), None, ())
        self.holds: set[int] = set()

    @property
    def is_ready(self) -> bool:
        return self._fork or self.started.done()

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
        self.size = size
        self._limits, fork = threadpool_limits(1), _can_fork()
        self._workers = [Worker(fork) for _ in range(size - 1)]
        self._tokens, self._turns = itertools.count(), itertools.cycle([*self._workers, None])

    def hold(self, jobs: Sequence[Callable[..., Any]]) -> Held:
        token, (own, *shares) = next(self._tokens), groups(jobs, self.size)

        def send(worker: Worker, share: Any, arguments: Any) -> Any:
            if not worker.is_ready:
                return None
            held = token in worker.holds
            worker.holds.add(token)
            return worker.submit(work, ("", token), None if held else share, arguments)

        def call(*arguments: Any) -> list[Any]:
            sent = [
                send(w, share, arguments) for w, share in zip(self._workers, shares, strict=False)
            ]
            results = self.run_here(own.jobs, arguments)
            for future, share in zip(sent, shares, strict=True):
                results += self._result(future, self.run_here, share.jobs, arguments)
            return results

        return call

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
        worker = next(self._turns)
        future = worker.submit(function, *arguments) if worker else None
        return lambda: self._result(future, function, *arguments)

    def close(self) -> None:
        for worker in self._workers:
            worker.stop()
        self._limits.restore_original_limits()

    def _result(self, future: Any, instead: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return instead(*arguments) if future is None else wait_for(future, self.watch)
        except BrokenExecutor:
            return instead(*arguments)
