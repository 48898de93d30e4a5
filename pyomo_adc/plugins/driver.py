"""One solve, from a model and options to a record and a solution. Both solver classes use it."""

from __future__ import annotations

import gc
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_adc.algorithm.history import Observer
from pyomo_adc.algorithm.outcome import LIMITS, PROOFS, Ending, Outcome
from pyomo_adc.budget import Budget
from pyomo_adc.errors import TimeLimit
from pyomo_adc.levels.solve import solve_levels
from pyomo_adc.levels.tools import Tools
from pyomo_adc.parallel import open_pool
from pyomo_adc.plugins.gathering import solution_of
from pyomo_adc.plugins.log import Log
from pyomo_adc.plugins.options import completed
from pyomo_adc.plugins.results import Record, Solution, is_loadable, record
from pyomo_adc.plugins.suffixes import imported
from pyomo_adc.reading.model import read_model
from pyomo_adc.reading.reader import Reader
from pyomo_adc.reformulate.chain import Chain
from pyomo_adc.reformulate.reformulation import Prices
from pyomo_adc.search.job import Job
from pyomo_adc.search.solve import solve
from pyomo_adc.subsolvers.pyomo_backend import backend_for, global_solver
from pyomo_adc.watch import Watch

NO_BOUND_YET = (
    "There is no bound on the global optimum, since the run ended first. Give it more time."
)
NO_BOUND_WITHOUT_GAP = (
    "There is no bound on the global optimum, since the model is not known to be convex. The "
    "option gap=1e-4 looks for one."
)


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Suspend the garbage collector. Reading makes many objects and no cycles, and each collection
    walks the whole model."""
    enabled = gc.isenabled()
    if enabled:  # if not, another thread may be about to enable it again
        gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _as_read(outcome: Outcome, chain: Chain) -> Outcome:
    """Express the outcome by the variables and rows that were read, before any reformulation."""
    if outcome.point is None:
        return outcome
    values = outcome.point.values
    outcome.point = replace(outcome.point, x=values[chain.variables])
    if outcome.multipliers is not None and outcome.reduced_costs is not None:
        prices = chain.invert(Prices(outcome.multipliers, outcome.reduced_costs), values)
        outcome.multipliers, outcome.reduced_costs = prices
    return outcome


def _note_missing_bound(outcome: Outcome, job: Job) -> None:
    """Say why a feasible point comes with no bound on the global optimum, if it does."""
    if outcome.bound == -np.inf and outcome.is_feasible and outcome.ending not in PROOFS:
        if job.settings.gap is None and not job.problem.is_convex:
            outcome.notes.append(NO_BOUND_WITHOUT_GAP)
        elif job.settings.gap is None or outcome.ending in LIMITS:
            outcome.notes.append(NO_BOUND_YET)


def _observer(
    log: Log, watch: Watch, callback: Observer | None, errors: Mapping[str, Any]
) -> Observer:
    """Make the function that logs each history row, and says whether the callback asks to stop.

    The callback runs under `errors`, the user's own settings for NumPy's floating-point errors.
    """

    def observe(row: dict[str, Any]) -> bool:
        log.row(row)
        watch.heard()
        if callback is None:
            return False
        with np.errstate(**errors):
            answer = callback(dict(row))
        return isinstance(answer, bool | np.bool_) and bool(answer)

    return observe


def run(
    model: BlockData, given: Mapping[str, object], with_duals: bool = False
) -> tuple[Record, Solution | None]:
    """Solve a model under checked options, and leave it as it was.

    The solution is None if there is no point to load. `with_duals` asks for duals and reduced costs
    even if the model has no Suffix for them.
    """
    options, settings = completed(given)
    callback = options["callback"]
    errors = np.geterr()
    # Undefined values are expected at trial points, and are tested for where they matter.
    with Log(options["tee"], options["logfile"]) as log, np.errstate(all="ignore"):
        watch = Watch(options["time_limit"], log.write)
        reading = None
        observer = _observer(log, watch, callback, errors)
        backend = backend_for(options["subsolver"], dict(options["subsolver_options"] or {}))
        with watch.running(), open_pool(options["workers"], options["executor"], watch) as pool:
            try:
                with _without_garbage_collection():
                    reading = read_model(
                        model, Reader(watch, tolerance=settings.feasibility_tolerance)
                    )
                    chain = Chain(reading.statement, settings.method)
                    chooser = partial(global_solver, backend)
                    job = Job.of(reading.statement, chain, settings, backend, chooser)
                log.opening(reading, job.problem, settings)
                if reading.statement.levels:
                    tools = Tools(Budget(watch), global_solver, settings, backend)
                    outcome = solve_levels(
                        reading.statement, tools, pool, observer, log.improvement
                    )
                else:
                    outcome = solve(job, pool, observer, log.improvement, callback is not None)
                    _note_missing_bound(outcome, job)
                    outcome = _as_read(outcome, chain)
            except (TimeLimit, KeyboardInterrupt) as error:
                outcome = Outcome(Ending.TIME if isinstance(error, TimeLimit) else Ending.INTERRUPT)
        if reading is not None:
            outcome.notes = reading.notes(outcome.obstacles) + outcome.notes
        solution = None
        if reading is not None and is_loadable(outcome):
            with _without_garbage_collection():
                solution = solution_of(outcome, reading, imported(model), with_duals)
        result = record(outcome, reading, watch.elapsed)
        log.closing(result)
    return result, solution
