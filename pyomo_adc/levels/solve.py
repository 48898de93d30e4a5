"""A whole solve of a model that has levels, and such a model written out for other solvers."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from pyomo_adc.algorithm.history import History, Observer
from pyomo_adc.algorithm.outcome import Certificate, Ending, Outcome
from pyomo_adc.audit.feasibility import Point
from pyomo_adc.errors import ModelError, SolverFailure, TimeLimit
from pyomo_adc.graph.statement import Statement
from pyomo_adc.levels.direct import DirectSearch
from pyomo_adc.levels.draft import Draft
from pyomo_adc.levels.edges import edge_notes
from pyomo_adc.levels.level import Use
from pyomo_adc.levels.oracle import Oracles
from pyomo_adc.levels.play import play
from pyomo_adc.levels.shapes import box, value_range
from pyomo_adc.levels.ties import worst_tie
from pyomo_adc.levels.tools import Tools
from pyomo_adc.levels.top import TopGame
from pyomo_adc.parallel import Pool
from pyomo_adc.reformulate.pressure import DOWN, pressures
from pyomo_adc.search.conclusion import SEARCH_CUT_SHORT, attempted
from pyomo_adc.search.state import Announcer
from pyomo_adc.search.worst_ties import note_on

STARTS_SHARE = 0.3  # of the time limit: the rounds of cuts are the surer way to a point
UNPROVED = "The search ended before a bound proved the point."
GO_ON = " The option gap=1e-4 goes on."


def solve_levels(
    statement: Statement, tools: Tools, pool: Pool, observer: Observer, announce: Announcer
) -> Outcome:
    """The outcome by the statement's own variables. Its `reports` have each level's answer."""
    began = pool.watch.elapsed
    history = History(tools.settings.iteration_limit, observer)
    uses = _pushed(statement)
    game = TopGame(Draft(statement), list(uses.values()), Oracles(tools), pool, history, announce)
    starts: list[dict[str, Any]] = []
    end = attempted(lambda: _search(game, starts))
    if pool.watch.is_interrupted:
        end = Outcome(Ending.INTERRUPT)
    elif end is None and game.was_timed and not game.is_closed:
        end = Outcome(Ending.TIME)
    outcome = _concluded(game, end)
    outcome.history = history.entries
    outcome.strategies = [asdict(tally) for tally in game.tallies.values()]
    best = game.best
    if outcome.ending not in (Ending.INFEASIBLE, Ending.UNBOUNDED):
        outcome.bound, outcome.gap = min(game.bound, game.objective), game.relative_gap
    objective = None
    if best is not None and outcome.ending is not Ending.UNBOUNDED:
        objective = statement.sense * best.objective + 0.0
        violation = game.base.violation(best.point)
        x = best.point[list(statement.variables)]
        outcome.point = Point(x, best.point, best.objective, violation, 0.0, None, True)
        outcome.reports = dict(zip(uses, best.answers, strict=True))
        _add_worst_tie(game, outcome)
        with suppress(ModelError, SolverFailure, TimeLimit):
            outcome.notes += edge_notes(game)
    seconds = pool.watch.elapsed - began
    outcome.starts = [{"status": outcome.ending.value, "objective": objective, "seconds": seconds}]
    outcome.starts += starts
    return outcome


def _search(game: TopGame, starts: list[dict[str, Any]]) -> None:
    """Try the user's further starts, add their entries, and play the game."""
    game.narrow()
    search = DirectSearch(game)
    with suppress(TimeLimit), game.budget.watch.share(STARTS_SHARE):
        for _ in range(game.tools.settings.starts - 1):
            starts.append(search.from_a_vertex())
    play(game)


def written_out(statement: Statement, tool: str) -> Statement:
    """The statement with its levels as variables and rows. All must be pushed down."""
    if not statement.levels:
        return statement
    draft = Draft(statement)
    pending = list(_pushed(statement).values())
    for use in pending:
        if use.pushed != DOWN or use.exposed is not None:
            role = (
                "gains from a worse optimum of" if use.exposed is None else "uses the solution of"
            )
            raise ModelError(
                f"{tool} cannot write '{use.level.name}': the problem above {role} it, and it is "
                "not convex or has terms of its own. Solve the model with prox_adc."
            )
        ends = value_range(use.level, box(use.inputs, draft.ends))
        draft.bound(np.array([use.value]), ends[None])
        pending += draft.write(use)[1]
    return draft.stated()


def _pushed(statement: Statement) -> dict[int, Use]:
    """The uses that matter to the model, by their keys and with their directions."""
    pushed = pressures(statement)
    uses = {key: replace(use, pushed=pushed[use.value]) for key, use in statement.levels.items()}
    return {key: use for key, use in uses.items() if use.pushed or use.exposed is not None}


def _concluded(game: TopGame, end: Outcome | None) -> Outcome:
    """The status of a game that `end` stopped, or that ended by itself if that is None."""
    if game.is_unbounded:
        return Outcome(Ending.UNBOUNDED)
    if end is not None and end.ending in (Ending.INFEASIBLE, Ending.INTERRUPT):
        return end
    if game.best is None:
        if game.is_closed:
            return Outcome(
                Ending.INFEASIBLE, "no point at which all terms have an optimum is feasible"
            )
        return end or Outcome(Ending.NO_SOLUTION, game.excuse)
    certificate = Certificate(0.0, 0.0, 0)
    if game.is_closed or game.relative_gap <= game.gap:
        return Outcome(Ending.OPTIMAL, certificate=certificate, is_proved_by_bound=True)
    is_timed = end is not None and end.ending is Ending.TIME
    if end is not None and not (is_timed and game.tools.settings.gap is None):
        return end
    # Any choice of integers is stationary, so one that no later step has tested is no success.
    if game.has_held or not is_timed:
        with suppress(SolverFailure, TimeLimit), game.budget.watch.overtime():
            game.settle()
    if not game.is_stationary:
        return end or Outcome(Ending.STALLED, game.excuse)
    note = game.excuse and f"There is no proof. {game.excuse}"
    advice = GO_ON if game.tools.settings.gap is None else ""
    note = SEARCH_CUT_SHORT if is_timed else note or UNPROVED + advice
    return Outcome(Ending.STATIONARY, certificate=certificate, notes=[note])


def _add_worst_tie(game: TopGame, outcome: Outcome) -> None:
    """Without followers that are levels, the solve that gave the best point has found it."""
    assert game.best is not None
    others = game.best.outcome
    if any(use.exposed is not None for use in game.uses):
        with suppress(ModelError, SolverFailure, TimeLimit), game.budget.watch.overtime():
            tie = worst_tie(game)
            if tie is not None:
                outcome.worst_objective = tie.objective
                outcome.notes += note_on(tie, game.objective, game.base.statement.sense)
    elif others is not None and others.worst_objective is not None and others.point is not None:
        outcome.worst_objective = game.objective + others.worst_objective - others.point.objective
