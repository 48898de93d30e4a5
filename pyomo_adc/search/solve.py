"""A whole solve: the search from the model's own values, the other starts, and the proof."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial

import numpy as np

from pyomo_adc.algorithm.descent import first_point
from pyomo_adc.algorithm.history import History, Observer
from pyomo_adc.algorithm.outcome import LIMITS, Ending, Outcome
from pyomo_adc.algorithm.planning import slot_radii
from pyomo_adc.algorithm.radii import first_lengths
from pyomo_adc.algorithm.run import Run
from pyomo_adc.algorithm.steps.cuts import Bundles
from pyomo_adc.algorithm.subproblem import constrained
from pyomo_adc.parallel import Pool
from pyomo_adc.search.conclusion import attempted, concluded
from pyomo_adc.search.integers import require_sets
from pyomo_adc.search.job import Job
from pyomo_adc.search.remarks import add_notes, add_reports, add_worst_tie
from pyomo_adc.search.scheduler import schedule, timed
from pyomo_adc.search.starts import Starts
from pyomo_adc.search.state import Announcer, Search
from pyomo_adc.search.strategies import CONVEX, PROOFS, SEARCHES
from pyomo_adc.search.strategy import Strategy
from pyomo_adc.watch import Watch

#: Of the time limit, for the strategies. The rest is for polishing and reporting the winner.
SEARCH_SHARE = 0.9
BEFORE_A_PROOF = 0.5  # of that, for the search, if a proof is asked for
FINAL = (*LIMITS, Ending.INFEASIBLE, Ending.UNBOUNDED)


def solve(job: Job, pool: Pool, observer: Observer, announce: Announcer, live: bool) -> Outcome:
    """The best outcome of all starts. Later starts go to the pool's workers where they can; they
    do not if `live` says that the observer must see each step at once."""
    settings = job.settings
    watch = pool.watch
    require_sets(job.problem, job.backend)
    later = replace(job, statement=None, global_solver=None)
    is_shared = pool.size > 1 and not live and job.backend is None and not job.problem.is_convex
    numbers = range(1, 1 if job.problem.is_convex else settings.starts)
    history = History(settings.iteration_limit, observer)
    # While the workers are busy, this process has no use of them.
    search = Search(job, Pool(watch) if is_shared and numbers else pool, history, announce)
    began = watch.elapsed
    with watch.share(1.0 if settings.gap is None or job.problem.is_convex else BEFORE_A_PROOF):
        waits = {n: pool.submit(_on_worker, later, n, watch) for n in numbers if is_shared}
        outcome = _searched(search)
        starts = [_summary(outcome, job, watch.elapsed - began)]
        for number in numbers:
            if outcome.ending not in FINAL and watch.remaining > 0:
                outcome = _with_start(search, later, number, pool, waits.get(number), starts)
    is_open = outcome.ending not in (*FINAL, Ending.OPTIMAL) or outcome.ending is Ending.TIME
    if settings.gap is not None and is_open:
        outcome = concluded(search, attempted(lambda: _scheduled(search, PROOFS)))
    outcome = search.with_bound(outcome)
    if len(starts) == 1:
        starts = [_summary(outcome, job, watch.elapsed - began)]
    outcome = replace(outcome, starts=starts, history=history.entries, notes=search.notes)
    outcome.strategies = [asdict(tally) for tally in search.tallies.values()]
    if outcome.point is not None and outcome.is_feasible:
        x = outcome.point.x
        # The point stands, whatever cuts these short.
        for add in (add_reports, add_worst_tie, add_notes):
            attempted(partial(add, search, outcome, x))
    return outcome


def _searched(search: Search) -> Outcome:
    """The outcome of the strategies that need no `gap`."""
    end = None
    if search.job.backend is not None and search.job.statement is not None:
        end = attempted(partial(_check_subsolver, search.run))
    return concluded(search, end or attempted(partial(_scheduled, search, SEARCHES, CONVEX)))


def _scheduled(search: Search, *groups: list[type[Strategy]]) -> None:
    with search.watch.share(SEARCH_SHARE):
        for kinds in groups:
            schedule(search, kinds)


def _with_start(
    search: Search,
    job: Job,
    number: int,
    pool: Pool,
    wait: Callable[[], Outcome] | None,
    starts: list[dict[str, object]],
) -> Outcome:
    """The search's outcome once it has taken over that of another start, which gets its entry in
    `starts`."""
    history = search.history

    @timed(search, "starts")
    def adopt() -> Outcome | None:
        left = history.limit - len(history.entries)
        outcome = wait() if wait else None
        if outcome is not None and len(outcome.history) <= left:
            for entry in outcome.history:
                history.observer(entry)
        else:
            outcome = _from_start(job, pool, History(left, history.observer, number))
        history.entries += outcome.history
        starts.extend(outcome.starts)
        with search.watch.paused():
            search.adopt(outcome)
        return outcome if outcome.ending in FINAL else None

    return concluded(search, attempted(adopt))


def _from_start(job: Job, pool: Pool, history: History) -> Outcome:
    """The outcome of a search of its own, from the start that has the history's number."""
    watch = pool.watch
    began = watch.elapsed
    problem = job.problem
    random = np.random.default_rng([job.settings.seed, 0, history.start])
    starts = Starts(problem, job.settings.seed, random, watch, problem.clipped(problem.start))
    moved = replace(job, problem=replace(problem, start=starts.numbered(history.start)))
    outcome = _searched(Search(moved, pool, history, lambda name, standing: None))
    summary = _summary(outcome, job, watch.elapsed - began)
    return replace(outcome, history=history.entries, starts=[summary])


def _on_worker(job: Job, number: int, watch: Watch) -> Outcome:
    """One start in a worker's process, with no workers or observer of its own."""
    with np.errstate(all="ignore"):
        return _from_start(job, Pool(watch), History(job.settings.iteration_limit, start=number))


def _summary(outcome: Outcome, job: Job, seconds: float) -> dict[str, object]:
    """An entry of `results.adc.starts`."""
    objective = None
    if outcome.point is not None and outcome.is_feasible and outcome.ending is not Ending.UNBOUNDED:
        objective = job.problem.sense * outcome.point.objective + 0.0
    return {"status": outcome.ending.value, "objective": objective, "seconds": seconds}


def _check_subsolver(run: Run) -> None:
    """Before the first step, refuse a subsolver that cannot take a true step."""
    problem = run.problem
    point = first_point(run, run.start)
    lengths = first_lengths(problem)
    subproblem = constrained(
        problem,
        point,
        slot_radii(point, lengths),
        proximal=None if problem.is_convex else lengths**-2,
        stand_ins=Bundles(point).for_true_step(lengths, 0.0),
        linear=run.subsolver.is_linear,
    )
    run.subsolver.require(subproblem.program)
