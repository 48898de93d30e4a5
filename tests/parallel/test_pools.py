"""Every kind of pool gives the serial answer, survives failures, and leaves nothing behind."""

import os
import shutil
import subprocess
import sys
import textwrap
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from benchmarks.instances import dc, power
from pyomo_adc.parallel import open_pool
from pyomo_adc.parallel.dask_pool import ATTEMPTS
from pyomo_adc.parallel.pool import POLL_SECONDS
from pyomo_adc.watch import Watch
from tests.levels.models import MEAN_TRUCKS, mean_trucks
from tests.support import needs, solve

INSTANCE = power.generate(400, seed=3)
#: A share that changes workers loses its hot starts, so the steps vary with the timing. The runs
#: then agree to the solver's accuracy, and not to rounding.
OTHER_STEPS = 1e-6
ROOT = Path(__file__).parents[2]
ENVIRONMENT = os.environ | {"PYTHONPATH": str(ROOT)}
SCRIPT = """
import pyomo.environ as pyo
from benchmarks.instances import power
solve = pyo.SolverFactory("prox_adc").solve
model = power.generate(400, seed=3).stacked_model()
"""


@pytest.fixture(scope="module")
def expected():
    """The objective of `INSTANCE` from a solve in this process alone."""
    return pytest.approx(solve(INSTANCE.stacked_model()).adc.objective, abs=OTHER_STEPS)


@pytest.fixture
def client():
    """A client of a Dask cluster of two local workers."""
    from distributed import Client, LocalCluster

    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    # Not the default client, so that nothing can find it unless it is handed over.
    with cluster, Client(cluster, set_as_default=False) as opened:
        yield opened


def run_script(path, text, launcher=(sys.executable,)):
    """Run `SCRIPT` and then `text` as a program of its own, and return the words it printed."""
    path.write_text(SCRIPT + textwrap.dedent(text))
    return subprocess.check_output(
        [*launcher, path], text=True, env=ENVIRONMENT, timeout=200
    ).split()


def once(action):
    """A callback that acts at the first step."""
    pending = [action]

    def callback(row):
        if pending:
            pending.pop()()

    return callback


@pytest.mark.parametrize("beside_a_thread", [False, True], ids=["forked", "spawned"])
@pytest.mark.heavy
def test_workers_need_no_main_guard_and_leave_nothing(tmp_path, expected, beside_a_thread):
    text = f"""
    import os, psutil, signal, threading, time
    if {beside_a_thread}:
        threading.Thread(target=time.sleep, args=(999,), daemon=True).start()
    workers = lambda: [p for p in psutil.Process().children() if "tracker" not in str(p.cmdline())]
    def kill(row):
        time.sleep(3 * {beside_a_thread} * (row["seconds"] < 3))
        if row["kind"] == "true":
            for process in workers():
                process.kill()
    print(solve(model.clone(), workers=2, callback=kill).adc.objective)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    interrupt = lambda row: signal.raise_signal(signal.SIGINT)
    print(solve(model, workers=3, callback=interrupt).adc.status)
    print(len(workers()))
    """
    objective, status, left = run_script(tmp_path / "plan.py", text)
    assert (float(objective), status, left) == (expected, "userInterrupt", "0")


def test_parallel_starts_give_the_serial_run():
    runs = [solve(dc.JOKI_7.model(), starts=4, workers=count).adc for count in (1, 2)]
    assert [row["objective"] for row in runs[0].history] == [
        row["objective"] for row in runs[1].history
    ]


@pytest.mark.parametrize(
    "make", [ThreadPoolExecutor, lambda n: ProcessPoolExecutor(n, get_context("spawn"))]
)
@pytest.mark.heavy
def test_any_executor(make):
    model = power.generate(150, seed=3).model()
    expected = solve(model.clone()).adc.objective
    with make(2) as executor:
        assert solve(model, executor=executor).adc.objective == pytest.approx(
            expected, abs=OTHER_STEPS
        )
        assert executor.submit(abs, -1).result() == 1


@pytest.mark.heavy
def test_workers_share_integer_inner_problems():
    record = solve(mean_trucks(), workers=2).adc
    assert (record.status, record.objective) == ("optimal", pytest.approx(MEAN_TRUCKS))


@pytest.mark.heavy
def test_a_broken_executor_gives_the_best_point():
    m = INSTANCE.model()
    with ThreadPoolExecutor(2) as executor:
        results = solve(m, executor=executor, callback=once(executor.shutdown)).adc
    assert results.status == "solverFailure"
    assert results.objective == pytest.approx(INSTANCE.objective(*power.decision(m)))


@pytest.mark.heavy
def test_dask_survives_a_lost_worker_and_is_left_clean(client, expected):
    pid = next(iter(client.run(os.getpid).values()))
    kill = once(lambda: psutil.Process(pid).kill())
    assert solve(INSTANCE.stacked_model(), executor=client, callback=kill).adc.objective == expected
    assert solve(dc.JOKI_7.model(), executor=client, starts=3).adc.status == "locallyOptimal"
    assert solve(mean_trucks(), executor=client).adc.objective == pytest.approx(MEAN_TRUCKS)
    assert client.submit(abs, -1, key="mine").result() == 1
    assert client.run_on_scheduler(lambda dask_scheduler: set(dask_scheduler.tasks)) <= {"mine"}


def test_dask_waits_for_a_slow_task_without_counting_failures(client):
    with open_pool(1, client, Watch()) as pool:
        assert pool.submit(time.sleep, 4 * ATTEMPTS * POLL_SECONDS)() is None


def test_an_asynchronous_dask_client_is_refused():
    client = SimpleNamespace(asynchronous=True, submit=None, scatter=None)
    with pytest.raises(ValueError, match="blocking one"):
        solve(INSTANCE.stacked_model(), executor=client)


@needs("mpi4py")
@pytest.mark.heavy
def test_mpi(tmp_path, expected):
    text = """
    if __name__ == "__main__":
        from mpi4py.futures import MPIPoolExecutor
        with MPIPoolExecutor() as executor:
            print(solve(model, executor=executor).adc.objective)
    """
    launcher = [
        shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec",
        "-n",
        "3",
        sys.executable,
        "-m",
        "mpi4py.futures",
    ]
    assert float(*run_script(tmp_path / "plan.py", text, launcher)) == expected
