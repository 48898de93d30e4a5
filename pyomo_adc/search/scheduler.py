"""Who goes next, and when the search is over."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from pyomo_adc.algorithm.outcome import Ending, Outcome, Stop
from pyomo_adc.algorithm.unboundedness import RAN_AWAY
from pyomo_adc.search.state import Search
from pyomo_adc.search.strategy import Strategy

#: At an effort of 1, the search ends after this much work without a gain; or after a share of what
#: it took to make the last gain, if that is more.
PATIENCE = 8e5
AGAIN = 0.3
WITHOUT_A_POINT = 10.0  # times as much while no point is feasible
TURN = 1e5  # the work that a turn is expected to take, so that a low priority waits for its first
FAR = 1e15  # beyond it, floats hardly tell integers apart
MOST_GAINS = 2000  # of the best point: ten times as many as hard searches make
_ENDED = object()


@dataclass
class _Entry:
    """A strategy, with its turns and its work since the best point last improved."""

    strategy: Strategy
    priority: float
    turns: Iterator[None]
    idle_turns: int = 0
    idle_work: float = 0.0


def schedule(search: Search, kinds: Iterable[type[Strategy]]) -> None:
    """Resume the strategies in turn, until the gap is closed or all are idle.

    The next is the one that has had the least work for its priority, since it last gained.
    """
    incumbents = search.incumbents
    strategies = [kind(search) for kind in kinds]
    ranked = [(strategy, strategy.priority()) for strategy in strategies]
    entries = [_Entry(each, priority, each.run()) for each, priority in ranked if priority]
    gained_at = search.budget.spent
    while not incumbents.is_closed:
        awake = [entry for entry in entries if _is_awake(entry, gained_at)]
        if not awake:
            return
        entry = min(awake, key=lambda each: (each.idle_work + TURN) / each.priority)
        gains, spent = incumbents.gains, search.budget.spent
        with timed(search, entry.strategy.name):
            if next(entry.turns, _ENDED) is _ENDED:
                entries.remove(entry)
        if search.watch.is_interrupted:
            raise KeyboardInterrupt
        entry.idle_turns += 1
        entry.idle_work += search.budget.spent - spent
        if incumbents.gains > gains:
            _check_for_runaway(search)
            gained_at = search.budget.spent
            entry.idle_work = 0.0
            for each in entries:
                each.idle_turns = 0


@contextmanager
def timed(search: Search, name: str) -> Iterator[None]:
    """Credit the block's time, steps and gains to the strategy with this name."""
    search.history.strategy = name
    tally = search.tally(name)
    began = search.watch.elapsed
    search.watch.check()
    try:
        yield
    finally:
        tally.seconds += search.watch.elapsed - began


def _check_for_runaway(search: Search) -> None:
    """Raise `Stop` if integers that have no bound go on improving the best point far away."""
    best = search.incumbents.feasible
    if best is None or not search.has_integers or search.problem.is_convex:
        return
    is_open = np.isinf(search.problem.upper - search.problem.lower)
    moves = np.abs(best.x - search.start)[search.problem.integer & is_open]
    if moves.max(initial=0.0) > FAR or (len(moves) and search.incumbents.gains > MOST_GAINS):
        search.examined = best, Outcome(Ending.STALLED, RAN_AWAY)
        raise Stop(Ending.STALLED, RAN_AWAY)


def _is_awake(entry: _Entry, gained_at: float) -> bool:
    """Whether the strategy is owed a turn, or may still find something."""
    strategy = entry.strategy
    search = strategy.search
    if search.incumbents.is_at_floor and not strategy.proves:
        return False
    if entry.idle_turns < strategy.least_turns:
        return True
    effort = search.settings.effort
    patience = max(PATIENCE, AGAIN * gained_at)
    if search.incumbents.feasible is None:
        effort = max(effort, 1.0)
        patience *= WITHOUT_A_POINT
    has_work = search.budget.spent - gained_at < effort * patience
    return has_work and entry.idle_turns < strategy.turns(effort)
