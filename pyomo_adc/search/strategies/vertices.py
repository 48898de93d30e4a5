"""The search among known vertices, for a leader who sets only the costs of LP followers.

It alternates between the best prices for a choice of vertices and the best choice for those prices.
A follower may keep a dearer vertex at a penalty, which grows until none does (Brotcorne, Labbe,
Marcotte and Savard). The followers themselves are asked only now and then.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyomo_adc.audit.feasibility import GAIN
from pyomo_adc.convex.affine import Indices, Vector
from pyomo_adc.graph.response import TIED
from pyomo_adc.search.strategy import OPENING, Strategy

KICKS = 0.6  # fruitless kicks that are allowed, at any cost, per pair of a price and a follower
CROWD = 4  # followers for each price: more only make the steps of the leader's cost finer
FEWEST_KICKS = 20
#: The range of a kick's first penalty. At 1 or less, the leader would gain by any price.
PENALTIES = (1.05, 4.0)
GROWTH = 1.5  # of the penalty; more would freeze the choice too soon
STEPS = 40  # LPs after one kick, at most
TEMPTED = 4  # followers that one kick moves to other vertices, at most
FIRM = 10.0  # times the penalty, for those followers
REDRAWS = 0.3  # the share of kicks that redraw prices instead
REDRAWN = 0.2  # the largest share of the prices that such a kick, or a look around, changes
SLACK = 3e-3  # of the best cost: the search may go on from prices that are worse by this
LOOKS = 0.2  # the share of the work that goes into asking the followers for unknown vertices


class Tariff(NamedTuple):
    """The leader's cost among the known vertices, and its variables."""

    cost: float
    u: Vector


class Vertices(Strategy):
    """A turn is one alternation. If that seems to beat the best point, the followers check it.
    Where they know cheaper vertices, the next turn goes on from the same choice; otherwise from a
    kick."""

    name = "vertices"

    def priority(self) -> float | None:
        space = self.search.job.leader
        if space is None or not space.sets_prices:
            return None
        prices = len(space.variables)
        pairs = prices * min(len(space.programs), CROWD * prices)
        self.least_turns = 1 + math.ceil(
            self.search.settings.effort * (KICKS * pairs + FEWEST_KICKS)
        )
        return OPENING

    def run(self) -> Iterator[None]:
        search = self.search
        assert search.leader.prices is not None
        self._prices = prices = search.leader.prices
        self._pool = pool = prices.pool
        self._low, self._high = search.leader_box
        self._best = np.inf
        self._look_at = 0.0  # the work after which the followers are next asked for vertices
        present = self._checked(search.start[search.leader.space.is_own])
        if present is None or not search.settings.effort:
            return
        prices.ask(self._low)
        prices.ask(self._high)
        choice = pool.reply(self._low)[0]
        penalties: Vector = PENALTIES[1] * pool.weights
        while True:
            found = self._settled(choice, penalties)
            is_refuted = False
            if found is not None and found.cost < self._best - GAIN * abs(found.cost):
                choice, penalties = pool.reply(found.u)[0], PENALTIES[1] * pool.weights
                known = len(pool)
                found = self._checked(found.u)
                is_refuted = (
                    found is not None and len(pool) > known and pool.excess(found.u, choice) > TIED
                )
            elif search.budget.spent >= self._look_at:
                self._look_around(present.u)
            if found is not None and found.cost < max(
                present.cost, self._best + SLACK * abs(self._best)
            ):
                present = found
            present = self._at(present.u)
            yield
            if not is_refuted:
                choice, penalties = self._kicked(present.u)

    def _at(self, u: Vector) -> Tariff:
        return Tariff(self._pool.reply(u)[1], u)

    def _checked(self, u: Vector) -> Tariff | None:
        """The true cost at `u`, which is offered if it is the best. None if a follower has no
        optimum there."""
        if self._prices.ask(u) is None:
            return None
        choice, cost = self._pool.reply(u)
        if cost < self._best - GAIN * abs(cost):
            run = self.search.run
            point = self._prices.offer(run, u, choice)
            run.count("search", run.true_evaluation(point.x))
            self._best = cost if point.feasible else self._best
        return Tariff(cost, u)

    def _look_around(self, u: Vector) -> None:
        """Ask at lower prices. Without the vertices that win there, no kick would lower them."""
        random = self.search.random
        budget = self.search.budget
        shares = random.uniform(random.random(), 1.0, len(u))
        shares[random.random(len(u)) < REDRAWN * random.random()] = 0.0
        before = budget.spent
        self._prices.ask(self._low + shares * (u - self._low))
        self._look_at = before + (budget.spent - before) / LOOKS

    def _kicked(self, u: Vector) -> tuple[Indices, Vector]:
        """A choice near the one at `u`, and the first penalties for it."""
        pool = self._pool
        random = self.search.random
        penalties = pool.weights * np.exp(random.uniform(*np.log(PENALTIES)))
        if random.random() < REDRAWS:
            at = random.permutation(len(u))[: 1 + int(random.random() * REDRAWN * len(u))]
            u = u.copy()
            u[at] = (self._low + random.integers(2) * random.uniform(0, self._high - self._low))[at]
            return pool.compromise(u, penalties), penalties
        choice = pool.reply(u)[0]
        for follower in random.permutation(len(choice))[: 1 + random.integers(TEMPTED)].tolist():
            choice[follower] = pool.tempting(follower, u, random)
            penalties[follower] *= FIRM
        return choice, penalties

    def _settled(self, choice: Indices, penalties: Vector) -> Tariff | None:
        """Alternate until the chosen vertices are the cheapest. None if the LP fails."""
        pool = self._pool
        growth = GROWTH
        for _ in range(STEPS):
            u = pool.prices(choice, penalties)
            if u is None:
                return None
            before, choice = choice, pool.compromise(u, penalties)
            if (choice != before).any():
                growth = GROWTH
            elif pool.excess(u, choice) <= TIED:
                break
            else:
                penalties = penalties * growth
                growth *= GROWTH
        assert u is not None
        return self._at(u)
