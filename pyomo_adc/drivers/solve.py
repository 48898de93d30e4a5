"""All the starts of a run, and the choice among their outcomes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_adc.algorithm.outcome import LIMITS, PROOFS, Ending, Outcome
from pyomo_adc.algorithm.run import Observer
from pyomo_adc.drivers.start import Job, one_start, stopped
from pyomo_adc.errors import SolverFailure, TimeLimit
from pyomo_adc.parallel import Pool
from pyomo_adc.watch import Watch


def solve(job: Job, pool: Pool, observer: Observer, live: bool) -> Outcome:
    """The best outcome of all starts, with the history of all. Later starts go to the pool's
    workers where they can; they do not if `live` says that the observer must see each step at
    once."""
    settings = job.settings
    watch = pool.watch
    first = partial(one_start, job, 0, pool, observer)
    waits: dict[int, Callable[[], Outcome]] = {}
    outcomes: list[Outcome] = []
    try:
        if pool.size > 1 and not live and job.backend is None and not job.problem.is_convex:
            waits = {n: pool.submit(_on_worker, job, n, watch) for n in range(1, settings.starts)}
        if waits:  # the workers are busy, so the first start runs in this process alone
            first = partial(one_start, job, 0, Pool(watch), observer)
        outcomes.append(first())
        for number in range(1, settings.starts):
            if outcomes[-1].ending in LIMITS + PROOFS:
                break
            left = settings.iteration_limit - sum(len(outcome.history) for outcome in outcomes)
            outcome = waits[number]() if waits else None
            if outcome is not None and len(outcome.history) <= left:
                for entry in outcome.history:
                    observer(entry)
            else:
                rest = replace(job, settings=replace(settings, iteration_limit=left))
                outcome = one_start(rest, number, pool, observer)
            outcomes.append(outcome)
    except (TimeLimit, KeyboardInterrupt, SolverFailure) as error:
        outcomes.append(stopped(error))
    best = min(outcomes, key=_rank)
    if not best.is_certified and outcomes[-1].ending in LIMITS:
        best = replace(best, ending=outcomes[-1].ending, detail=outcomes[-1].detail)
    return replace(
        best,
        history=[row for outcome in outcomes for row in outcome.history],
        starts=[entry for outcome in outcomes for entry in outcome.starts],
    )


def _rank(outcome: Outcome) -> tuple[bool, bool, bool, float]:
    """A key by which the best outcome is the least: unbounded, certified, feasible, and then by the
    objective or the relative violation."""
    point = outcome.point
    size = np.inf
    if point is not None:
        size = point.objective if point.feasible else point.relative
    return (
        outcome.ending is not Ending.UNBOUNDED,
        not outcome.is_certified,
        not outcome.is_feasible,
        size,
    )


def _on_worker(job: Job, number: int, watch: Watch) -> Outcome:
    """One start in a worker's process, with no workers or observer of its own."""
    with np.errstate(all="ignore"):
        return one_start(job, number, Pool(watch), lambda row: False)
