"""The choice among the ways to solve a game, and the rounds of cuts."""

from __future__ import annotations

import numpy as np

from pyomo_adc.convex.affine import padded
from pyomo_adc.levels.decomposition import Decomposition, decomposes
from pyomo_adc.levels.direct import DirectSearch
from pyomo_adc.levels.draft import Draft
from pyomo_adc.levels.duals import Dual, has_binary_inputs
from pyomo_adc.levels.enumeration import enumerate_within
from pyomo_adc.levels.game import Game
from pyomo_adc.levels.guidance import Guide, is_guided
from pyomo_adc.levels.level import Use
from pyomo_adc.levels.master import Master, takes_dual
from pyomo_adc.levels.tools import Found

CHEAP = 3e5  # of work: so little goes to enumeration in any case
MOST_ENUMERATION = 5e7  # where cuts would say little: about a minute
PATIENCE = 1e7  # of work without progress, at an effort of 1; or as much as was spent before
PROGRESS = 0.05  # of the gap: a bound that rises by less makes none
GUIDED_SHARE = 0.7  # of the work, while the relaxations give new points
DIRECT_SHARE = 0.3  # of the work on rounds
NONLINEAR_SLOT = 1e5  # of work: a nonlinear master is slow, so the direct search has this lead
GUESS_SHARE = 1e-3  # of the work for a solve that proves
FIRST_BOX = 1e3  # around the start, for a master that is unbounded
BOX_GROWTH = 1e2
LAST_BOX = 1e9
RAN_AWAY = "the objective went on falling as the variables grew. Give them bounds"


def play(game: Game) -> None:
    """Solve the game, until its gap is closed or no more progress is made."""
    is_open = any(use.needs_cap for use in game.uses)
    has_poor_cuts = any(_has_poor_cuts(game, use) for use in game.uses)
    if is_open and enumerate_within(game, MOST_ENUMERATION if has_poor_cuts else CHEAP):
        return
    patience = Patience(game)
    if decomposes(game):
        decomposition = Decomposition(game)
        while decomposition.turn() and patience.lasts(estimate=decomposition.estimate):
            pass
        decomposition.visit_the_likeliest()
    else:
        Rounds(game, patience).run()


def _has_poor_cuts(game: Game, use: Use) -> bool:
    """Whether each answer of a use would say something of its own inputs alone."""
    level = use.level
    if not use.needs_cap:
        return False
    if takes_dual(use):
        return not has_binary_inputs(game.base, use) or Dual(level).proved_ends() is None
    return bool((level.moved & level.equal).any())


class Patience:
    """It counts the work since the best point or the bound last made progress."""

    def __init__(self, game: Game) -> None:
        self._game = game
        self._began = self._mark = game.budget.spent
        self._objective = np.inf
        self._floor = -np.inf

    def forgive(self, work: float) -> None:
        """Leave out work that has an end of its own."""
        self._began += work
        self._mark += work

    def lasts(self, floor: float = -np.inf, estimate: float = np.inf) -> bool:
        """`floor` is a master's bound, which need not be proved for the game. `estimate` is the
        objective of a point that has no true value yet."""
        game = self._game
        floor = max(floor, game.bound)
        objective = min(estimate, game.objective)
        span = self._objective - self._floor
        step = PROGRESS * (span if np.isfinite(span) else 0.0)
        if objective < self._objective - step or floor > self._floor + step:
            self._mark, self._objective, self._floor = game.budget.spent, objective, floor
        allowed = max(PATIENCE, self._mark - self._began) * game.effort
        return game.budget.spent - self._mark <= allowed


class Rounds:
    """Solve the master, prove the levels' answers at its point, and add their cuts."""

    def __init__(self, game: Game, patience: Patience) -> None:
        self._game = game
        self._patience = patience
        self._radius = FIRST_BOX
        self._floor = -np.inf

    def run(self) -> None:
        """Once the rounds have cost as much as trying every choice would, that takes over."""
        game = self._game
        budget = game.budget
        began = budget.spent
        self._master = master = Master(game)
        is_guiding = game.is_top and is_guided(game, master)
        guide = Guide(game, master)
        direct = DirectSearch(game) if game.is_top and master.opens else None
        is_searching = direct is not None and direct.suits
        lead = 0.0 if master.draft.is_linear else NONLINEAR_SLOT * master.draft.width
        guided = searched = 0.0
        checked = CHEAP
        while not game.is_closed:
            before = budget.spent
            due = lead + DIRECT_SHARE * (before - began - searched) - searched
            if direct and is_searching and due > 0:
                is_searching = direct.advance(due)
                searched += budget.spent - before
                self._patience.forgive(budget.spent - before)
            elif is_guiding and guided <= GUIDED_SHARE * (before - began):
                is_guiding = guide.turn()
                guided += budget.spent - before
            elif not self._round():
                break
            spent = budget.spent - began
            if master.opens and spent > 2 * checked and not game.is_closed:
                checked = spent
                if enumerate_within(game, spent):
                    return
            if not self._patience.lasts(self._floor):
                break
        if master.opens and not game.is_closed:
            enumerate_within(game, MOST_ENUMERATION * min(game.effort, 1.0))

    def _round(self) -> bool:
        """Return whether there is more to do."""
        game = self._game
        master = self._master
        with game.turn("cuts" if master.opens else "extensive form"):
            draft = master.built()
            gap = game.fine_gap
            is_last = not master.opens
            found = game.solve(draft, gap if is_last else gap / 2, master.start(), is_last=is_last)
            if found.is_unbounded:
                return self._within_box(draft)
            self._floor = found.bound
            if master.is_relaxation and not master.has_margins:
                game.raise_bound(found.bound)
            if found.point is not None and found.bound < game.cutoff:
                game.visit(found.point, found.outcome)
                if found.bound < game.cutoff and not self._is_attained(found):
                    return master.refine(found.point) or self._goes_on(found)
                if found.bound < game.cutoff and game.fine_gap < gap / 2:
                    return True
            if found.point is None and not found.is_proved:
                game.excuse = found.excuse
                return game.has_time and self._guess()
            if found.is_proved:
                self._floor = max(found.bound, game.cutoff)
            return self._explore() or self._conclude(found, draft)

    def _is_attained(self, found: Found) -> bool:
        """Whether the best point is as good as the master's, to within a small part of the gap."""
        game = self._game
        return game.best is not None and found.objective >= (game.objective + game.cutoff) / 2

    def _guess(self) -> bool:
        """Visit the base's own optimum, which may give the master a start. Return True."""
        game = self._game
        if game.best is None:
            draft = game.base.copy()
            draft.cost = game.own_cost
            found = game.solve(draft, game.gap, share=GUESS_SHARE)
            if found.point is not None:
                game.visit(found.point, is_whole=False)
        return True

    def _goes_on(self, found: Found) -> bool:
        """No cut is new, yet the master's point is not the game's. So leave out its inputs."""
        game = self._game
        assert found.point is not None
        if game.is_discrete and not found.is_proved:  # its other variables may not be the best
            game.visit(found.point, is_whole=False)
        if game.is_discrete and game.is_exhaustive:
            self._master.exclude(found.point)
            return True
        return False

    def _explore(self) -> bool:
        """Look for a point at which no cut of some use applies. Return whether the master
        changed."""
        game = self._game
        master = self._master
        for each in master.opens:
            if not each.is_covered:
                found = game.solve(master.built(without=each), 1.0)
                if found.point is None:
                    each.is_covered = found.is_proved
                    return found.is_proved
                game.visit(found.point, is_whole=False)
                return master.refine(found.point, each) or self._goes_on(found)
        return False

    def _conclude(self, found: Found, draft: Draft) -> bool:
        """The master has no better point to offer. Say what that proves, and return whether to go
        on, which is only if its solve was cut short."""
        game = self._game
        master = self._master
        game.excuse = found.excuse
        if not master.is_relaxation:
            return False
        is_reached = found.is_stationary or self._floor >= game.cutoff
        game.is_stationary |= is_reached
        if master.has_margins and game.is_top:
            closed = game.solve(master.built(has_margins=False), game.fine_gap / 2)
            game.raise_bound(closed.bound)
        elif found.is_proved:
            game.raise_bound(found.bound)
            game.is_proved = True
        elif not master.opens and not is_reached:
            self._settle(draft)
        return not is_reached and found.is_cut_short and game.has_time

    def _settle(self, draft: Draft) -> None:
        """Move the continuous variables with all integers fixed, for as long as that gains."""
        game = self._game
        while game.best is not None and not game.is_stationary:
            start = self._master.start()
            whole = np.flatnonzero(draft.integer)
            if not draft.is_linear or np.isnan(start[whole]).any():
                return
            fixed = draft.copy()
            fixed.pin(whole, start[whole])
            found = game.solve(fixed, game.fine_gap / 2, start)
            before = game.objective
            if found.point is None or found.objective >= game.cutoff:
                game.is_stationary = found.is_proved
                return
            game.visit(found.point)
            if game.objective >= before:
                return

    def _within_box(self, draft: Draft) -> bool:
        """An unbounded master gives a point within a box, which grows while no cut is new."""
        game = self._game
        centre = np.nan_to_num(padded(game.start, draft.width))
        slots = np.array(list(draft.statement.variables), dtype=np.intp)
        ends = draft.ends[slots]
        centre = np.round(np.clip(centre[slots], *ends.T))
        near = centre[:, None] + self._radius * np.array([-1.0, 1.0])
        draft.bound(slots, np.where(np.isfinite(ends), ends, near))
        found = game.solve(draft, game.fine_gap / 2)
        if found.point is not None:
            game.visit(found.point, found.outcome)
            if self._master.refine(found.point):
                return True
            is_linear = draft.is_linear and all(use.level.is_linear for use in game.uses)
            if game.best is not None and not self._master.opens and is_linear:
                game.is_unbounded = True
                return False
        self._radius *= BOX_GROWTH
        game.excuse = RAN_AWAY if game.best is not None else found.excuse
        return self._radius <= LAST_BOX
