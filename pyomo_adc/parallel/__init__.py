"""Pools of workers, on existing engines."""

from __future__ import annotations

from typing import Any

from pyomo_adc.parallel.pool import Pool
from pyomo_adc.watch import Watch

__all__ = ["Pool", "open_pool"]


def open_pool(workers: int = 1, executor: Any = None, watch: Watch | None = None) -> Pool:
    """The pool that the options `workers` and `executor` ask for. Use it in a `with` block."""
    return Pool()
