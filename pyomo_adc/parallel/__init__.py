"""Pools of workers: this process, local processes, a Dask cluster, or any executor."""

from __future__ import annotations

import logging
import multiprocessing
from concurrent.futures import Executor
from typing import cast

from pyomo_adc.parallel.dask_pool import DaskClient, DaskPool
from pyomo_adc.parallel.executors import ExecutorPool
from pyomo_adc.parallel.pool import Pool
from pyomo_adc.parallel.processes import ProcessPool
from pyomo_adc.watch import Watch

__all__ = ["Pool", "open_pool"]


def open_pool(workers: int, executor: Executor | DaskClient | None, watch: Watch) -> Pool:
    """The pool that the options `workers` and `executor` ask for. Use it in a `with` block."""
    if executor is not None:
        if hasattr(executor, "scatter"):
            return DaskPool(cast(DaskClient, executor), watch)
        return ExecutorPool(executor, watch)
    if workers > 1 and multiprocessing.current_process().daemon:
        logging.getLogger("pyomo_adc").warning(
            "workers=%d is ignored, because a daemonic process may not start others. To nest "
            "processes, start the outer ones with concurrent.futures.ProcessPoolExecutor.",
            workers,
        )
        return Pool(watch)
    return ProcessPool(workers, watch) if workers > 1 else Pool(watch)
