"""Timing and printing."""

from __future__ import annotations

import gc
import time

import pyomo.environ as pyo

import pyomo_adc  # noqa: F401


def timed(function, *arguments, **keywords):
    """The result, and the seconds from the call to its return."""
    gc.collect()
    began = time.perf_counter()
    return function(*arguments, **keywords), time.perf_counter() - began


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
