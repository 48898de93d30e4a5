"""A Dask client. Jobs are scattered once; after that a step sends only its arguments."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

from pyomo_adc.errors import SolverFailure
from pyomo_adc.parallel.pool import JOB_ERRORS, POLL_SECONDS, Group, Held, Pool, Result, groups
from pyomo_adc.watch import Watch

ATTEMPTS = 4  # a lost worker costs one; as many in a row mean that the task kills them

_Value_co = TypeVar("_Value_co", covariant=True)


class DaskFuture(Protocol[_Value_co]):
    """The part of `distributed.Future` that is used. Dask is optional, and is never imported."""

    key: str
    status: str

    def done(self) -> bool: ...
    def result(self) -> _Value_co: ...
    def exception(self, timeout: float) -> BaseException | None: ...
    def release(self) -> None: ...


class DaskClient(Protocol):
    """The part of `distributed.Client` that is used."""

    def nthreads(self) -> dict[str, int]: ...
    def scatter(self, data: list[Result], hash: bool) -> list[DaskFuture[Result]]: ...
    def cancel(self, futures: list[DaskFuture[object]]) -> None: ...
    def submit(
        self, function: Callable[..., Result], *arguments: object, pure: bool
    ) -> DaskFuture[Result]: ...


class DaskPool(Pool):
    """The user's Dask client, which stays open. Each thread of its cluster counts as a worker."""

    def __init__(self, client: DaskClient, watch: Watch) -> None:
        super().__init__(watch)
        if getattr(client, "asynchronous", False):
            raise ValueError(
                "The executor is an asynchronous Dask client, and a solve blocks. Give a "
                "blocking one: Client(client.scheduler.address), opened in another thread."
            )
        self._client = client
        self._futures: dict[str, DaskFuture[object]] = {}
        try:
            self.size = max(1, sum(client.nthreads().values()))
        except Exception:  # a closed client fails again at its first task, as a solver failure
            self.size = 1

    def hold(self, jobs: Sequence[Callable[..., Result]]) -> Held[Result]:
        """The groups are scattered at the first call, and again if their worker is lost."""
        shares = groups(jobs, self.size)
        placed: dict[int, DaskFuture[Group[Result]]] = {}

        def attempt(arguments: Sequence[object]) -> list[Result]:
            held = {at for at, future in placed.items() if future.status == "finished"}
            missing = [at for at in range(len(shares)) if at not in held]
            if missing:
                scattered = self._client.scatter([shares[at] for at in missing], hash=False)
                placed.update(zip(missing, map(self._own, scattered), strict=True))
            tasks = [self._start(Group.__call__, placed[at], arguments) for at in sorted(placed)]
            return [one for task in tasks for one in self._result(task, list(placed.values()))]

        return lambda *arguments: _retried(lambda: attempt(arguments))

    def submit(self, function: Callable[..., Result], *arguments: object) -> Callable[[], Result]:
        task = _retried(lambda: self._start(function, *arguments))
        return lambda: _retried(lambda: self._result(task, []))

    def close(self) -> None:
        """Cancel this pool's tasks and scattered data, and nothing else of the client's."""
        with contextlib.suppress(Exception):
            self._client.cancel(list(self._futures.values()))
        self._futures.clear()

    def _own(self, future: DaskFuture[Result]) -> DaskFuture[Result]:
        """Record the future, so that `close` cancels it, and return it."""
        self._futures[future.key] = future
        return future

    def _start(self, function: Callable[..., Result], *arguments: object) -> DaskFuture[Result]:
        return self._own(self._client.submit(function, *arguments, pure=False))

    def _result(self, task: DaskFuture[Result], inputs: Sequence[DaskFuture[object]]) -> Result:
        """Wait for the task. Raises `ConnectionError` if one of its scattered `inputs` is lost."""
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


def _retried(attempt: Callable[[], Result]) -> Result:
    """The result of `attempt`, in up to `ATTEMPTS` tries."""
    for _ in range(ATTEMPTS):
        try:
            return attempt()
        except JOB_ERRORS:
            raise
        except Exception as error:
            reason = f"{type(error).__name__}: {error}"
    raise SolverFailure(
        f"Dask failed with {reason.rstrip('.')}. "
        "Give a client of a working cluster, or solve without the option 'executor'."
    )
