"""Power planning with many scenarios, on one core and on several."""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from unittest import mock

import numpy as np

from .accelerated import against_extensive_form
from .instances import power
from .timing import header, ours, peak_megabytes, row


def workers() -> None:
    from distributed import Client, LocalCluster

    header("model", "pool", "objective", "seconds", "speed-up")
    for name, build in (
        ("10,000 from arrays", power.generate(10_000).stacked_model),
        ("100,000 from arrays", power.generate(100_000).stacked_model),
        ("3,000 Pyomo blocks", power.generate(3000).model),
    ):
        runs = [[ours(build(), workers=count) for count in (1, 2)] for _ in range(3)]
        seconds = np.median([[run[1] for run in pair] for pair in runs], axis=0)
        for (record, _), count, own in zip(runs[0], (1, 2), seconds, strict=True):
            row(name, f"workers={count}", f"{record.objective:.10f}", own, seconds[0] / own)
    # Dask sets a malloc option in the environment, which would slow all later processes threefold.
    with mock.patch.dict(os.environ):
        cluster = LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        )
    with cluster, Client(cluster) as client:
        client.run(exec, "import pyomo_adc")
        record, own = ours(power.generate(10_000).stacked_model(), executor=client)
    row("10,000 from arrays", "Dask, 2 workers", f"{record.objective:.10f}", own, "")
    command = ["mpiexec", "-n", "3", sys.executable, "-m", "mpi4py.futures", "-m", __name__]
    objective, own = map(float, subprocess.check_output(command).split())
    row("10,000 from arrays", "MPI, 2 workers", f"{objective:.10f}", own, "")


def _alone(scenarios: int):
    record, seconds = ours(power.generate(scenarios).stacked_model())
    return (
        record.status,
        record.subproblems,
        seconds,
        peak_megabytes(),
    )


def size() -> None:
    header("scenarios", "status", "subproblems", "seconds", "peak MB, data included")
    for scenarios in (10_000, 100_000):
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            row(scenarios, *fresh.submit(_alone, scenarios).result())


def extensive_form() -> None:
    instance = power.generate(10_000)
    against_extensive_form(instance, instance.stacked_model())


class Meter(ThreadPoolExecutor):
    """One worker, which notes each task's bytes both ways and its seconds."""

    def __init__(self) -> None:
        super().__init__(1)
        self.tasks = []
        self.own_seconds = 0.0

    def submit(self, function, *arguments):
        def task():
            began = time.perf_counter()
            sent = len(pickle.dumps(arguments))
            ready = time.perf_counter()
            result = function(*arguments)
            if result is not None:
                self.tasks.append((sent, len(pickle.dumps(result)), time.perf_counter() - ready))
            self.own_seconds += ready - began
            return result

        return super().submit(task)


def traffic() -> None:
    header(
        "scenarios",
        "sent once, MB",
        "sent per step, B",
        "returned per step, B",
        "serial share of a step",
        "of the run",
    )
    for scenarios in (10_000, 100_000):
        with Meter() as meter:
            record, seconds = ours(power.generate(scenarios).stacked_model(), executor=meter)
        sent, returned, busy = np.array(meter.tasks).T
        stepping = record.history[-1]["seconds"] - record.history[0]["seconds"]
        shares = (
            1 - busy[-record.subproblems + 1 :].sum() / stepping,
            1 - busy.sum() / (seconds - meter.own_seconds),
        )
        row(scenarios, sent[0] / 1e6, int(sent[-1]), int(returned[-1]), *shares)


PARTS = [workers, size, extensive_form, traffic]

if __name__ == "__main__":  # `workers` runs this under mpiexec
    from mpi4py.futures import MPIPoolExecutor

    with MPIPoolExecutor() as executor:
        found, taken = ours(power.generate(10_000).stacked_model(), executor=executor)
    print(found.objective, taken)
