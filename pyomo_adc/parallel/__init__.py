"""Pools of workers, on existing engines."""

from __future__ import annotations

import logging
import multiprocessing
from typing import Any

from pyomo_adc.parallel.dask_pool import DaskPool
from pyomo_adc.parallel.executors import ExecutorPool
from pyomo_adc.parallel.pool import Pool
from pyomo_adc.parallel.processes import ProcessPool
from pyomo_adc.watch import Watch

__all__ = ["Pool", "open_pool"]


def open_pool(workers: int, executor: Any, watch: Watch) -> Pool:
    """The pool that the options `workers` and `executor` ask for. Use it in a `with` block."""
    if executor is not None:
        return (DaskPool if hasattr(executor, "scatter") else ExecutorPool)(executor, watch)
    if workers > 1 and multiprocessing.current_process().daemon:
        logging.getLogger("pyomo_adc").warning(
            "workers=%d is ignored, because a daemonic process may not start others. To nest "
            "processes, start the outer ones with concurrent.futures.ProcessPoolExecutor.",
            workers,
        )
        return Pool(watch)
    return ProcessPool(workers, watch) if workers > 1 else Pool(watch)
