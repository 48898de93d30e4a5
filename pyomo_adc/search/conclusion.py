"""The end of a search: its winner is polished and audited, and gets its status."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_adc.algorithm.descent import Aim
from pyomo_adc.algorithm.outcome import Ending, Outcome, Stop
from pyomo_adc.errors import SolverFailure, TimeLimit
from pyomo_adc.search.scheduler import timed
from pyomo_adc.search.state import Search

SEARCH_CUT_SHORT = "The time limit cut short the search for a better point."
CONFLICT_STEPS = 100  # on the relaxation, where no integers gave a feasible point
#: After these, nothing more is solved.
ABRUPT = (Ending.ITERATIONS, Ending.INTERRUPT, Ending.FAILURE, Ending.UNBOUNDED)


def attempted(action: Callable[[], Outcome | None]) -> Outcome | None:
    """What the action returns; or the outcome, with no point, of the exception that ended it."""
    try:
        return action()
    except Stop as stop:
        return Outcome(stop.ending, stop.detail)
    except SolverFailure as error:
        return Outcome(Ending.FAILURE, str(error))
    except TimeLimit:
        return Outcome(Ending.TIME)
    except KeyboardInterrupt:
        return Outcome(Ending.INTERRUPT)


def concluded(search: Search, end: Outcome | None) -> Outcome:
    """The outcome of a search that `end` stopped, or that ended by itself if that is None."""
    incumbents = search.incumbents
    if search.watch.is_interrupted:
        end = Outcome(Ending.INTERRUPT)
    if end is None or end.ending not in ABRUPT:
        end = attempted(lambda: _polish(search)) or attempted(lambda: _add_margins(search)) or end
    if end is not None and end.ending in (Ending.UNBOUNDED, Ending.INTERRUPT):
        return replace(end, point=incumbents.best)
    success = _success(search)
    owes_proof = search.settings.gap is not None or search.problem.is_convex
    gap = incumbents.sought_gap if owes_proof else incumbents.fine_gap
    if success is not None and incumbents.gap_of(success.point) <= gap:
        is_by_bound = search.has_integers or success.ending is not Ending.OPTIMAL
        return replace(success, ending=Ending.OPTIMAL, is_proved_by_bound=is_by_bound)
    is_limited = end is not None and end.ending in (Ending.TIME, Ending.ITERATIONS)
    if success is not None and not (owes_proof and is_limited):
        if end is not None and end.ending is Ending.TIME and SEARCH_CUT_SHORT not in search.notes:
            search.notes.append(SEARCH_CUT_SHORT)
        return replace(success, ending=Ending.STATIONARY)
    if end is None and search.examined is not None:
        end = search.examined[1]
    return _failure(search, end)


def _polish(search: Search) -> None:
    """Finish the best point, unless a descent has done so or a success is as good."""
    incumbents = search.incumbents
    best = incumbents.best
    if search.has_integers and incumbents.feasible is None and not search.problem.is_convex:
        with timed(search, "polish"):
            search.relax(search.start, Aim.FULL, CONFLICT_STEPS)  # it may prove a conflict
    if best is None or (search.examined is not None and search.examined[0] is best):
        return
    if _success(search) is None and (best.feasible or search.examined is None):
        with timed(search, "polish"):
            outcome = search.descend(best.x, Aim.POLISH if best.feasible else Aim.FULL)
        if search.has_integers and not outcome.is_feasible:
            outcome = Outcome(Ending.NO_SOLUTION)  # other integers might do
        search.examined = incumbents.best, outcome
        if outcome.ending is Ending.INFEASIBLE and not best.feasible:
            raise Stop(outcome.ending, outcome.detail)


def _add_margins(search: Search) -> None:
    """If the success lacks a margin, replace it by one next to it, which is a hair worse."""
    success = _success(search)
    if success is None or success.point is None:
        return
    x = search.with_margins(success.point.x)
    if not np.array_equal(x, success.point.x):
        with timed(search, "polish"):
            outcome = search.descend(x, Aim.POLISH)
        point = outcome.point if outcome.is_certified else None
        if point is not None and not search.incumbents.outdoes(point, search.settings):
            search.incumbents.certified = outcome


def _success(search: Search) -> Outcome | None:
    """The best success, unless a point is known that is better by more than the tolerance. The
    paper's method returns its own last point in any case."""
    incumbents = search.incumbents
    success = incumbents.certified
    best = incumbents.best
    if success is None or success.point is None or best is None or not search.shared.context.exact:
        return success
    if search.examined is None or search.examined[0] is not best:
        if incumbents.is_proved and incumbents.gap_of(success.point) > incumbents.sought_gap:
            return None
    elif not (best.met or search.is_led):  # it may owe its gain to the tolerance on the constraints
        return success
    return None if incumbents.outdoes(success.point, search.settings) else success


def _failure(search: Search, end: Outcome | None) -> Outcome:
    """The outcome at the best point of a search that has no success to show."""
    best = search.incumbents.best
    is_feasible = search.incumbents.feasible is not None
    ending, detail = (Ending.STALLED, "") if end is None else (end.ending, end.detail)
    if end is not None and end.is_certified:
        ending, detail = Ending.STALLED, ""
    if ending in (Ending.NO_SOLUTION, Ending.INFEASIBLE) and is_feasible:
        ending, detail = Ending.STALLED, ""
    if ending is Ending.STALLED and not is_feasible:
        ending = Ending.NO_SOLUTION
    return Outcome(ending, detail, best)
