"""Local workers beside the rest of a program: its memory, its end, and its process-wide state."""

import os
import subprocess
import sys
import textwrap
import time

import psutil
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from pyomo_adc.parallel import open_pool, processes, worker
from pyomo_adc.parallel.executors import KEPT
from pyomo_adc.watch import Watch
from tests.parallel.test_pools import ENVIRONMENT, run_script

PATIENCE = 200  # seconds before a hang counts as a failure
either_start = pytest.mark.parametrize("beside_a_thread", [False, True], ids=["forked", "spawned"])


class Job:
    """A job whose result is the id of the process that runs it."""

    def __call__(self, check=None):
        return os.getpid()


def grow():
    """Hold more memory, and last until loky next looks at a worker's size."""
    import loky.process_executor as loky

    KEPT["ballast", 0] = b"x" * 320_000_000
    time.sleep(1.1 * loky._MEMORY_LEAK_CHECK_DELAY)
    return os.getpid()


@pytest.mark.heavy
def test_a_call_has_its_arguments_as_they_were_when_it_was_submitted():
    fresh = worker.Worker(fork=False, holds=set())
    growing = []
    try:
        futures = []
        for count in range(20):  # more than the executor takes into its queue at once
            futures.append(fresh.submit(len, growing))
            growing.append(count)
        assert [future.result(PATIENCE) for future in futures] == list(range(20))
    finally:
        fresh.stop()


@pytest.mark.heavy
def test_loky_keeps_a_worker_that_has_grown():
    fresh = worker.Worker(fork=False, holds=set())
    try:
        first = fresh.submit(grow).result(PATIENCE)
        assert fresh.submit(os.getpid).result(PATIENCE) == first
    finally:
        fresh.stop()


@pytest.mark.heavy
def test_a_share_is_sent_again_to_a_process_that_lacks_it(monkeypatch):
    monkeypatch.setattr(processes, "_can_fork", lambda: False)
    with open_pool(2, None, Watch()) as pool:
        other = pool.submit(os.getpid)()
        call = pool.hold([Job(), Job()])
        assert call() == [os.getpid(), other]
        pool.submit(int)  # this process's turn
        pool.submit(exec, "from pyomo_adc.parallel.executors import KEPT; KEPT.clear()")()
        assert call() == [os.getpid(), os.getpid()]
        assert call() == [os.getpid(), other]


def test_a_process_that_cannot_be_started_is_done_without(monkeypatch):
    def refuse(*arguments):
        raise BlockingIOError("too many processes")

    monkeypatch.setattr(processes, "_can_fork", lambda: False)
    monkeypatch.setattr("loky.ProcessPoolExecutor._adjust_process_count", refuse)
    with open_pool(2, None, Watch()) as pool:
        assert pool.hold([Job(), Job()])() == [os.getpid()] * 2


def has_ended(process):
    """Whether the process is gone, or only waits to be reaped."""
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.heavy
@either_start
def test_workers_end_with_a_parent_that_is_terminated(beside_a_thread):
    text = f"""
    import os, threading, time
    from pyomo_adc.parallel import open_pool
    from pyomo_adc.watch import Watch
    if {beside_a_thread}:
        threading.Thread(target=time.sleep, args=(999,), daemon=True).start()
    with open_pool(3, None, Watch()) as pool:
        print(*[pool.submit(os.getpid)() for _ in range(3)], flush=True)
        pool.submit(time.sleep, 999)()  # one worker is busy, and one idle
    """
    command = [sys.executable, "-c", textwrap.dedent(text)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=ENVIRONMENT) as script:
        *workers, parent = [psutil.Process(int(pid)) for pid in script.stdout.readline().split()]
        parent.terminate()
    deadline = time.monotonic() + PATIENCE
    while not all(map(has_ended, workers)) and time.monotonic() < deadline:
        time.sleep(0.05)
    left = [process for process in workers if not has_ended(process)]
    for process in left:
        process.kill()
    assert (len(workers), left) == (2, [])


@pytest.mark.heavy
def test_workers_inside_a_daemonic_process(tmp_path):
    text = """
    import multiprocessing
    def objective(workers):
        return solve(model.clone(), workers=workers).adc.objective
    if __name__ == "__main__":
        with multiprocessing.Pool(1) as pool:
            print(*pool.map(objective, [1, 2]))
    """
    alone, nested = run_script(tmp_path / "plan.py", text)
    assert nested == alone


def test_overlapping_pools_give_the_blas_threads_back(monkeypatch):
    def counts():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    monkeypatch.setattr(processes, "_can_fork", lambda: True)  # so no process starts unasked
    with threadpool_limits(2):
        before = counts()
        first = open_pool(2, None, Watch())
        second = open_pool(2, None, Watch())
        first.close()
        assert counts() <= {1}
        second.close()
        assert counts() == before


@pytest.mark.heavy
@either_start
def test_a_solve_leaves_the_process_as_it_was(tmp_path, beside_a_thread):
    text = f"""
    import gc, logging, multiprocessing, os, random, signal, sys, threading, time, warnings
    import loky, numpy as np, threadpoolctl
    from benchmarks.instances import dc
    if {beside_a_thread}:
        threading.Thread(target=time.sleep, args=(999,), daemon=True).start()
    def state():
        return dict(
            blas={{i["filepath"]: i["num_threads"] for i in threadpoolctl.threadpool_info()}},
            children=multiprocessing.active_children(),
            environment=dict(os.environ),
            errors=np.geterr(),
            folder=os.getcwd(),
            gc=(gc.isenabled(), gc.get_threshold()),
            logging=(logging.root.level, list(logging.root.handlers)),
            random=(random.getstate(), np.random.get_state()[1].tolist()),
            recursion=sys.getrecursionlimit(),
            signals=[signal.getsignal(number) for number in signal.Signals],
            start_method=multiprocessing.get_start_method(allow_none=True),
            streams=(sys.stdout, sys.stderr),
            warnings=list(warnings.filters),
        )
    def fail(row):
        raise ZeroDivisionError
    threadpoolctl.threadpool_limits(2)
    before = state()
    solve(model.clone(), workers=2)
    solve(dc.JOKI_6.model(), subsolver="highs", starts=2)
    try:
        solve(model, workers=2, callback=fail)
    except ZeroDivisionError:
        print("changed:", *[name for name, now in state().items() if now != before[name]])
    """
    assert run_script(tmp_path / "plan.py", text)[-1] == "changed:"
