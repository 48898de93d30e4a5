"""One local worker process: the parent's handle on it, and what runs inside it."""

from __future__ import annotations

import math
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any

from pyomo_adc.parallel.executors import Token, work
from pyomo_adc.parallel.pool import Group, Result

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
ORPHAN_SECONDS = 0.2  # between looks at whether the parent lives
#: Text, so that Ctrl-C is left to the parent even during the slow import of this package.
SETUP = """
import signal
signal.signal(signal.SIGINT, signal.SIG_IGN)
from pyomo_adc.parallel.worker import settle
settle({parent})
"""

_job_thread: ThreadPoolExecutor  # exists only in a worker


class Worker:
    """A forked process, or one that loky starts afresh. `holds` are the tokens of the groups that a
    fork inherits."""

    def __init__(self, fork: bool, holds: set[Token]) -> None:
        self._fork = fork
        self._holds = holds
        setup: tuple[str, dict[str, object]] = SETUP.format(parent=os.getpid()), {}
        self._dumps: Callable[[object], bytes] = pickle.dumps
        if fork:
            context = multiprocessing.get_context("fork")
            self._executor = ProcessPoolExecutor(1, context, initializer=exec, initargs=setup)
            with warnings.catch_warnings():  # the only threads are idle: BLAS's and the executors'
                warnings.simplefilter("ignore", DeprecationWarning)
                self._started = self.submit(os.getpid)
        else:
            import loky
            from loky.backend.reduction import dumps

            self._dumps = dumps
            self._executor = loky.ProcessPoolExecutor(
                1, env=ONE_THREAD, initializer=exec, initargs=setup
            )
            self._started = self.submit(os.getpid)

    def send(
        self, token: Token, share: Group[Result], arguments: Sequence[object]
    ) -> Future[list[Result] | None] | None:
        """Run `share` on the worker, sending the share itself only the first time. Returns a future
        of what `work` returns, or None if the worker cannot take it now."""
        if self._started is None or not (self._fork or self._started.done()):
            return None
        held = token in self._holds
        self._holds.add(token)
        return self.submit(work, token, None if held else share, arguments)

    def lost(self, token: Token) -> None:
        """Record that the process does not have this share, so that the next `send` carries it."""
        self._holds.discard(token)

    def submit(self, function: Callable[..., Result], *arguments: object) -> Future[Result] | None:
        """Start a call on the worker. Returns its future, or None if the process is dead or the
        system refuses to start it."""
        # The executor would pickle on a thread of its own, while this one changes the arguments.
        call = bytes(self._dumps((function, arguments)))
        try:
            return self._executor.submit(_on_job_thread, call)
        except RuntimeError:  # the executor is broken, or was stopped
            return None
        except OSError:
            self.stop()
            return None

    def stop(self) -> None:
        """End the process at once, whatever it is doing."""
        if not self._fork:  # loky's executor has a keyword for this
            self._executor.shutdown(wait=True, kill_workers=True)  # type: ignore[call-arg]
            return
        for process in list((self._executor._processes or {}).values()):
            process.kill()
        self._executor.shutdown(wait=True)


def settle(parent: int) -> None:
    """Prepare this process as a worker of the process `parent`."""
    global _job_thread
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # a fork inherits the user's handler
    if "loky.process_executor" in sys.modules:
        # loky takes a worker that has grown by 300 MB for leaky, and replaces it. Ours hold data.
        vars(sys.modules["loky.process_executor"])["_MAX_MEMORY_LEAK_SIZE"] = math.inf
    threading.Thread(target=_exit_after, args=(parent,), daemon=True).start()
    _job_thread = ThreadPoolExecutor(1)


def _on_job_thread(call: bytes) -> Any:
    """Make a pickled call on a thread that was started in this process.

    HiGHS and OpenMP keep a pool of threads for each calling thread. A fork inherits the main
    thread's pools without their threads, and would wait for them for ever.
    """
    function, arguments = pickle.loads(call)
    return _job_thread.submit(function, *arguments).result()


def _exit_after(parent: int) -> None:
    """End this process once `parent` has ended. A parent that is killed cannot stop its workers,
    and neither executor notices its end."""
    if sys.platform == "win32":  # where an orphan keeps its parent's id
        import _winapi

        handle = _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent)
        _winapi.WaitForSingleObject(handle, _winapi.INFINITE)
    else:
        while os.getppid() == parent:
            time.sleep(ORPHAN_SECONDS)
    os._exit(1)
