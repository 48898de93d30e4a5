"""Any `concurrent.futures.Executor`. A worker keeps the jobs that it was sent, under a token."""

from __future__ import annotations

import contextlib
import os
import uuid
from collections.abc import Callable, Sequence
from concurrent import futures
from typing import Any

from pyomo_adc.errors import ModelError, SolverFailure, TimeLimit
from pyomo_adc.parallel.pool import Group, Held, Pool, groups
from pyomo_adc.watch import Watch

POLL_SECONDS = 0.05
Token = tuple[str, int]  # a run, and a group's number in it
KEPT: dict[Token, Group] = {}


def work(token: Token, group: Group | None, arguments: Sequence[Any]) -> list[Any] | None:
    """Runs on a worker. None asks for the group to be sent."""
    if group is not None:
        KEPT[token] = group
    return KEPT[token](arguments) if token in KEPT else None


def forget(run: str) -> None:
    for token in [token for token in list(KEPT) if token[0] == run]:
        KEPT.pop(token, None)


def wait_for(future: Any, watch: Watch) -> Any:
    while not futures.wait([future], POLL_SECONDS).done and not future.cancelled():
        watch.check("waiting for workers, seconds", int(watch.elapsed))
    return future.result()


class ExecutorPool(Pool):
    def __init__(self, executor: Any, watch: Watch) -> None:
        super().__init__(watch)
        self._executor = executor
        self._run = uuid.uuid4().hex
        self._tokens = 0
        self._futures: list[Any] = []
        stated = getattr(executor, "_max_workers", None) or getattr(executor, "num_workers", None)
        self.size = stated or os.cpu_count() or 1

    def hold(self, jobs: Sequence[Callable[..., Any]]) -> Held:
        first = self._tokens
        shares = groups(jobs, self.size)
        self._tokens += len(shares)

        def call(*arguments: Any) -> list[Any]:
            tokens = [(self._run, first + at) for at in range(len(shares))]
            results = [wait() for wait in [self.submit(work, t, None, arguments) for t in tokens]]
            again = {
                at: self.submit(work, tokens[at], shares[at], arguments)
                for at, result in enumerate(results)
                if result is None
            }
            return [
                one for at, r in enumerate(results) for one in (again[at]() if r is None else r)
            ]

        return call

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
        try:
            future = self._executor.submit(function, *arguments)
        except Exception as error:
            raise _failure(error) from error
        self._futures = [*(other for other in self._futures if not other.done()), future]

        def result() -> Any:
            try:
                return wait_for(future, self.watch)
            except (ModelError, SolverFailure, TimeLimit):
                raise
            except Exception as error:
                raise _failure(error) from error

        return result

    def close(self) -> None:
        # An executor cannot address one worker, so the request is sent often enough to reach all.
        with contextlib.suppress(Exception):
            for future in self._futures:
                future.cancel()
            count = 4 * self.size if self._tokens else 0
            futures.wait([self._executor.submit(forget, self._run) for _ in range(count)], 0.5)
        forget(self._run)


def _failure(error: BaseException) -> SolverFailure:
    return SolverFailure(f"the executor failed with {type(error).__name__}: {error}")
