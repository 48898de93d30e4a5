"""A Dask client. Jobs are scattered once; after that a step sends only its arguments."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Callable, Sequence
from typing import Any

from pyomo_adc.errors import ModelError, SolverFailure, TimeLimit
from pyomo_adc.parallel.executors import POLL_SECONDS
from pyomo_adc.parallel.pool import Group, Held, Pool, groups
from pyomo_adc.watch import Watch

ATTEMPTS = 4  # a lost worker costs one; as many in a row mean that the task kills them


class DaskPool(Pool):
    def __init__(self, client: Any, watch: Watch) -> None:
        super().__init__(watch)
        if getattr(client, "asynchronous", False):
            raise ValueError(
                "The executor is an asynchronous Dask client, and a solve blocks. Give a "
                "blocking one: Client(client.scheduler.address), opened in another thread."
            )
        self._client = client
        self._futures: dict[str, Any] = {}
        try:
            self.size = max(1, sum(client.nthreads().values()))
        except Exception:  # a closed client fails again at its first task, as a solver failure
            self.size = 1

    def hold(self, jobs: Sequence[Callable[..., Any]]) -> Held:
        shares = groups(jobs, self.size)
        placed: dict[int, Any] = {}

        def attempt(arguments: Any) -> list[Any]:
            missing = [at for at in range(len(shares)) if at not in placed]
            if missing:
                scattered = self._client.scatter([shares[at] for at in missing], hash=False)
                placed.update(zip(missing, map(self._own, scattered), strict=True))
            tasks = [self._start(Group.__call__, placed[at], arguments) for at in sorted(placed)]
            return [one for task in tasks for one in self._result(task, list(placed.values()))]

        def drop_lost() -> None:
            for at in [at for at, future in placed.items() if future.status != "finished"]:
                del placed[at]

        return lambda *arguments: self._persist(lambda: attempt(arguments), drop_lost)

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
        task = self._persist(lambda: self._start(function, *arguments))
        return lambda: self._persist(lambda: self._result(task, []))

    def close(self) -> None:
        with contextlib.suppress(Exception):
            self._client.cancel(list(self._futures.values()))
        self._futures.clear()

    def _own(self, future: Any) -> Any:
        self._futures[future.key] = future
        return future

    def _start(self, *call: Any) -> Any:
        return self._own(self._client.submit(*call, pure=False))

    def _result(self, task: Any, inputs: list[Any]) -> Any:
        while not task.done():
            self.watch.check("waiting for workers, seconds", int(self.watch.elapsed))
            if any(future.status != "finished" for future in inputs):
                raise ConnectionError("a worker was lost with its data")
            # `distributed.wait` would need a default client. Before Python 3.11 the two errors
            # are different classes.
            with contextlib.suppress(TimeoutError, asyncio.TimeoutError):
                task.exception(timeout=POLL_SECONDS)
        result = task.result()
        # Left to the garbage collector, it would stay on the cluster after the solve.
        self._futures.pop(task.key).release()
        return result

    def _persist(self, attempt: Callable[[], Any], mend: Callable[[], Any] = lambda: None) -> Any:
        for _ in range(ATTEMPTS):
            try:
                return attempt()
            except (ModelError, SolverFailure, TimeLimit):
                raise
            except Exception as error:
                reason = f"{type(error).__name__}: {error}"
                mend()
        raise SolverFailure(f"Dask failed with {reason}")
