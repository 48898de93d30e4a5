"""Timing, memory and printing."""

from __future__ import annotations

import gc
import sys
import time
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
