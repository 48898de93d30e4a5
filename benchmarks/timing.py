"""Timing, memory and printing."""

from __future__ import annotations

import gc
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import pyomo.environ as pyo

import pyomo_adc  # noqa: F401


def timed(function, *arguments, **keywords):
    """The result, and the seconds from the call to its return."""
    gc.collect()
    began = time.perf_counter()
    return function(*arguments, **keywords), time.perf_counter() - began


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset / 1e6
    if sys.platform == "linux":  # there `getrusage` starts from the parent's peak
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1e3
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def ours(model, **options):
    results, seconds = timed(pyo.SolverFactory("prox_adc").solve, model, **options)
    return results.adc, seconds


def certified(record) -> bool:
    return record.status in ("optimal", "locallyOptimal")


def header(*cells) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))


def row(*cells) -> None:
    print(
        "| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |",
        flush=True,
    )


def beside_peers(cases, limit: float = 10.0) -> None:
    """Each case is made from a seed, and is minimised. Both times include building the model."""
    header("model", "seed", "status", "ours", "seconds", "peer", "seconds")
    for name, make in cases.items():
        for seed in range(2):
            case = make(seed)
            model, building = timed(case.model)
            record, seconds = ours(model, time_limit=limit)
            value, theirs = timed(case.peer, limit)
            found = "none" if record.objective is None else f"{record.objective:.6g}"
            row(name, seed, record.status, found, building + seconds, f"{value:.6g}", theirs)


def _sized(make, count: int) -> tuple[str, float, float]:
    record, seconds = ours(make(count, 0).model())
    return str(record.status), seconds, peak_megabytes()


def tenfold(noun: str, make, smaller: int) -> None:
    """A case at two sizes, with default options. Each has a new process, whose peak memory includes
    the Pyomo model. The seconds are those of `solve`."""
    header(noun, "status", "seconds", "time ratio", "peak MB")
    first = None
    for count in (smaller, 10 * smaller):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            status, seconds, megabytes = pool.submit(_sized, make, count).result()
        first = first or seconds
        row(f"{count:,}", status, seconds, seconds / first, round(megabytes))
