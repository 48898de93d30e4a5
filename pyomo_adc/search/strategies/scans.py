"""Scans along lines in the leader's space, for followers whose replies jump."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from pyomo_adc.convex.affine import Indices
from pyomo_adc.leader.lines import INSIDE, Lines, Spot
from pyomo_adc.leader.walk import offer
from pyomo_adc.search.strategy import OPENING, USUAL, Strategy

SWEEPS = 2  # over all variables: what large followers get, even at no gain and at any cost
KICKS = 20  # fruitless turns for each variable; only `SWEEPS` if the leader moves sides
KICKED = 3  # variables that a kick moves, at most
TOGETHER = 0.3  # the share of kicks that scan the line to their target, and not each variable


class Scans(Strategy):
    """It scans toward both ends of the box, and then one variable at a time. Once those find
    nothing, it kicks a few variables that affect each other, and scans these."""

    name = "scans"

    def priority(self) -> float | None:
        search = self.search
        space = search.job.leader
        if space is None or not space.jumps or space.sets_prices or not len(space.followers.inputs):
            return None
        self._count = len(space.variables)
        self._is_whole = self.problem.integer[space.is_own]
        self._kicks = SWEEPS if space.moves_sides else KICKS
        if not search.is_led or space.moves_sides or search.has_integers:
            return USUAL
        self.least_turns = math.ceil(search.settings.effort * SWEEPS * self._count)
        return OPENING

    def turns(self, effort: float) -> float:
        return math.ceil(effort * self._kicks * self._count)

    def run(self) -> Iterator[None]:
        search = self.search
        leader = search.leader
        is_own = leader.space.is_own
        while (conditions := leader.first(search.run, search.restriction(search.best_x).x)) is None:
            yield
        self._lines = lines = Lines(leader.space, search.run, conditions, search.leader_box)
        #: By variable, those whose followers' variables changed when it was scanned.
        self._related: dict[int, Indices] = {}
        self._stale = set(range(self._count))  # the variables that a scan may still improve
        self._corners = [lines.low, lines.high]
        best = lines.at(search.restriction(search.best_x).x[is_own])
        shown = search.run.true_evaluation(search.best_x)
        while best is not None:
            known = self.incumbents.feasible
            if known is not None:
                other = best._replace(violation=0.0, objective=known.objective, u=known.x[is_own])
                best = self._after(best, other)
            search.run.count("search", shown)
            found = self._moved(best)
            if _gains(found, best):
                solved = lines.at(found.u) or found  # it is more accurate than a segment's end
                found = found if _gains(found, solved) else solved
                offer(search.run, lines.reply(found))
                shown = search.run.true_evaluation(search.best_x)
            best = self._after(best, found)
            yield

    def _after(self, best: Spot, found: Spot) -> Spot:
        """The better spot. After a gain, the variables near those that moved are stale."""
        if _gains(found, best):
            for moved in np.flatnonzero(found.u != best.u).tolist():
                self._stale.update(self._related.get(moved, np.arange(0)).tolist())
        return min(found, best, key=lambda spot: spot.rank)

    def _moved(self, spot: Spot) -> Spot:
        random = self.search.random
        if self._corners:
            return self._lines.scan(spot, (self._corners.pop() - spot.u) * ~self._is_whole)
        if not self._stale:
            return self._kicked(spot, int(random.integers(self._count)))
        at = int(random.choice(sorted(self._stale)))
        self._stale.remove(at)
        return self._along(spot, at)

    def _along(self, spot: Spot, at: int) -> Spot:
        found, affected = self._lines.scan_variable(spot, at)
        related = np.union1d(self._related.get(at, np.arange(0)), np.flatnonzero(affected))
        self._related[at] = related[related != at]
        return found

    def _kicked(self, spot: Spot, at: int) -> Spot:
        """Send a variable and some of its relatives to an end of the box, or anywhere in it."""
        lines = self._lines
        random = self.search.random
        others = random.permutation(self._related[at] if len(self._related[at]) else self._count)
        group = np.union1d(at, others[: random.integers(1, KICKED)])
        shares = random.choice([0.0, 1.0, random.random()], random.choice([1, len(group)]))
        direction = np.zeros(self._count)
        direction[group] = (lines.low - spot.u)[group] + shares * (lines.high - lines.low)[group]
        if random.random() < TOGETHER and not self._is_whole[group].any():
            return lines.scan(spot, direction)
        u = spot.u + min(lines.extent(spot.u, direction)[1], 1.0) * direction
        found = lines.at(np.where(self._is_whole, np.round(u), u))
        if found is None:
            return spot
        for each in random.permutation(group).tolist():
            found = self._along(found, each)
        return found


def _gains(spot: Spot, other: Spot) -> bool:
    """Whether it is better by more than the margins at breakpoints explain."""
    return spot.rank < (other.violation, other.objective - INSIDE * abs(other.objective))
