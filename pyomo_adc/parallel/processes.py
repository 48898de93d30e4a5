"""`workers=n`: this process and `n - 1` loky processes, which need no `__main__` guard.

This process does the share of any worker that is still starting or has died.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor
from typing import Any

from pyomo_adc.parallel.executors import wait_for, work
from pyomo_adc.parallel.pool import Held, Pool, groups
from pyomo_adc.watch import Watch

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
IGNORE_INTERRUPTS = "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"


class Worker:
    def __init__(self) -> None:
        import loky

        self.executor = loky.ProcessPoolExecutor(
            1, env=ONE_THREAD, initializer=exec, initargs=(IGNORE_INTERRUPTS,)
        )
        self.started = self.executor.submit(work, ("", 0), None, ())
        self.holds: set[int] = set()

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
        self._workers = [Worker() for _ in range(size - 1)]
        self._tokens, self._turns = itertools.count(), itertools.cycle([*self._workers, None])
        self._limits = threadpool_limits(1)

    def hold(self, jobs: Sequence[Callable[..., Any]]) -> Held:
        token, (own, *shares) = next(self._tokens), groups(jobs, self.size)

        def send(worker: Worker, share: Any, arguments: Any) -> Any:
            if not worker.started.done():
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
            worker.executor.shutdown(wait=True, kill_workers=True)
        self._limits.restore_original_limits()

    def _result(self, future: Any, instead: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return instead(*arguments) if future is None else wait_for(future, self.watch)
        except BrokenExecutor:
            return instead(*arguments)
