"""Any `concurrent.futures.Executor`. A worker keeps the jobs that it was sent, under a token."""

from __future__ import annotations

import contextlib
import os
import uuid
from collections.abc import Callable, Sequence
from concurrent import futures
from concurrent.futures import Executor, Future

from pyomo_adc.errors import SolverFailure
from pyomo_adc.parallel.pool import JOB_ERRORS, POLL_SECONDS, Group, Held, Pool, Result, groups
from pyomo_adc.watch import Watch

FORGETS_PER_WORKER = 4  # an executor cannot address one worker, so it is asked several times each
CLOSING_SECONDS = 0.5  # the longest that closing waits for a busy executor

Token = tuple[str, int]  # a run, and a group's number in it
KEPT: dict[Token, Group] = {}  # the groups that this process holds as a worker


def work(
    token: Token, group: Group[Result] | None, arguments: Sequence[object]
) -> list[Result] | None:
    """On a worker, keep `group` if it is given, and run the group that is kept under `token`.
    Returns None if there is none, which asks for it to be sent."""
    if group is not None:
        KEPT[token] = group
    return KEPT[token](arguments) if token in KEPT else None


def forget(run: str) -> None:
    """Drop the groups of one run from this process."""
    for token in list(KEPT):  # a copy, since other threads may change it
        if token[0] == run:
            KEPT.pop(token, None)


def wait_for(future: Future[Result], watch: Watch) -> Result:
    """The future's result. Raises `TimeLimit` if the run's time is spent first."""
    while not futures.wait([future], POLL_SECONDS).done and not future.cancelled():
        watch.check("waiting for workers, seconds", int(watch.elapsed))
    return future.result()


class ExecutorPool(Pool):
    """The user's executor, which stays open. Any of its workers may get any task."""

    def __init__(self, executor: Executor, watch: Watch) -> None:
        super().__init__(watch)
        self._executor = executor
        self._run = uuid.uuid4().hex
        self._tokens = 0
        self._futures: list[Future] = []
        stated = getattr(executor, "_max_workers", None) or getattr(executor, "num_workers", None)
        self.size = stated or os.cpu_count() or 1

    def hold(self, jobs: Sequence[Callable[..., Result]]) -> Held[Result]:
        """Each call sends only the tokens, and then the groups that their workers lacked."""
        first = self._tokens
        shares = groups(jobs, self.size)
        self._tokens += len(shares)

        tokens = [(self._run, first + at) for at in range(len(shares))]

        def call(*arguments: object) -> list[Result]:
            waits = [self.submit(work, token, None, arguments) for token in tokens]
            answers = [wait() for wait in waits]
            resent = {
                at: self.submit(work, tokens[at], shares[at], arguments)
                for at, answer in enumerate(answers)
                if answer is None
            }
            results: list[Result] = []
            for at, answer in enumerate(answers):
                found = resent[at]() if answer is None else answer
                assert found is not None
                results += found
            return results

        return call

    def submit(self, function: Callable[..., Result], *arguments: object) -> Callable[[], Result]:
        """Any failure of the executor itself is raised as `SolverFailure`."""
        try:
            future = self._executor.submit(function, *arguments)
        except Exception as error:
            raise _failure(error) from error
        self._futures = [*(other for other in self._futures if not other.done()), future]

        def result() -> Result:
            try:
                return wait_for(future, self.watch)
            except JOB_ERRORS:
                raise
            except Exception as error:
                raise _failure(error) from error

        return result

    def close(self) -> None:
        """Cancel what has not started, and ask the workers to drop this run's groups."""
        with contextlib.suppress(Exception):
            for future in self._futures:
                future.cancel()
            count = FORGETS_PER_WORKER * self.size if self._tokens else 0
            requests = [self._executor.submit(forget, self._run) for _ in range(count)]
            futures.wait(requests, CLOSING_SECONDS)
        forget(self._run)


def _failure(error: BaseException) -> SolverFailure:
    return SolverFailure(
        f"The executor failed with {type(error).__name__}: {str(error).rstrip('.')}. "
        "Give a new one, or solve without the option 'executor'."
    )
