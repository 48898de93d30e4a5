"""The search for better sets of scenarios to give up, once descent has stalled.

A stationary point is only the best for one such set. In rounds, the search descends from many
points at once, polishes the best few, and begins again from mixtures of the best with others. What
it finds is only offered to the loop, which audits it.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping

import numpy as np

from pyomo_adc.convex.affine import NO_INDICES, Indices, Vector
from pyomo_adc.convex.persistent import PersistentLP
from pyomo_adc.convex.solution import Status
from pyomo_adc.families.risk import continuation, dropping
from pyomo_adc.families.risk.bulk import Hull
from pyomo_adc.families.risk.exchange import GAIN, Exchange
from pyomo_adc.families.risk.polishers import Bare, Polisher, Simplex, Stepper, Trial
from pyomo_adc.families.risk.writer import Side, Writer
from pyomo_adc.graph.family import Evaluator
from pyomo_adc.graph.protocols import Explorer

BUDGET = 5.5e5  # of work, at an effort of 1; and as much again for each `LARGE` entries
LARGE = 5e5
STEPPING = 5.0  # times as much where each LP is built anew, or little would be tried
PATIENCE = 12  # rounds in a row that find nothing, or as many as there are variables
POINTS = 48  # that descend at once, unless they would have more than `ALL_LOSSES`
ALL_LOSSES = 200_000
FEWEST_POINTS = 4
STEPS = 40  # of one descent
WIDEST = 0.6  # of the losses' mean distance from the quantile: the first window
NARROWING = 20.0  # from the first window to the last
POLISHED = 4  # points of each round
ELITE = 5  # points that the later rounds begin near
MOST_CORNERS = 600
SUBSETS = 60  # with 30% outliers and 6 points in each, all miss once in 2,000 times
THOROUGH = 500  # scenarios in a tail, past which one scenario matters little
AFTER_SMOOTHING = 0.3  # of the work, for such a tail or for a count: little is left to gain
WINDOW_WIDTHS = 3  # restarts begin in turn with a window of 1/2, 1/4 and 1/8 of the tail
RAMP_WIDTHS = 5  # or with a ramp of 2, 1, ... 1/8 of the spread
NEAR_BEST = 0.4  # a restart near the best point goes at most this share of the way to another start
MOST_SKIPPED = 0.8  # a later descent skips up to this share of the narrowing, to stay in its basin
CONCENTRATION = 4  # of a random mixture, which has most of its weight on about so many corners
DOMINANT = 100.0  # times the number of variables: a cost that outweighs all the random ones


class ScenarioSearch:
    """One search for the terms of one layer. It ends when its rounds stop finding better points, or
    its work is spent."""

    def __init__(
        self,
        evaluator: Evaluator,
        writer: Writer,
        explorer: Explorer,
        tails: Mapping[Side, float | None],
    ) -> None:
        """`tails` has the sides to search, with the probability that each may give up."""
        self._evaluator = evaluator
        self._writer = writer
        self._explorer = explorer
        self._tails = tails
        self._random = explorer.random
        self._sets = [writer.items[term].scenarios for term, _ in tails]
        entries = sum(scenarios.matrix.size for scenarios in self._sets)
        is_crowded = any(
            tail is None or tail >= THOROUGH * np.median(each.probabilities)
            for tail, each in zip(tails.values(), self._sets, strict=True)
        )
        self._effort = explorer.effort
        if explorer.follows_smoothing and is_crowded:
            self._effort *= AFTER_SMOOTHING
        self._work = explorer.budget.share(self._effort * BUDGET * (1 + entries / LARGE))
        self._stepper = Stepper(evaluator, writer, explorer, self._work)
        self._polisher: Polisher = self._stepper
        self._found: list[Trial] = []  # the best first
        self._idle_rounds = 0

    def run(self) -> None:
        """Choose a polisher, run the rounds, and offer the best point to the explorer."""
        explorer = self._explorer
        bare = Bare()
        program, x = explorer.program({self._evaluator: bare})
        variables = explorer.best.graph.variables
        is_linear = all(s.is_flat and np.isin(s.slots, variables).all() for s in self._sets)
        corners = PersistentLP(program)
        if is_linear and program.is_linear and bare.bounds.keys() == self._tails.keys():
            self._polisher = Simplex(
                program, x, bare, self._tails, self._writer, explorer, self._work
            )
        else:
            self._work.left *= STEPPING
        self._exchange = Exchange(self._polisher, self._tails, self._work)
        self._polish([explorer.best.x], swaps=False)
        is_counted = None in self._tails.values()
        is_joint = all(
            each.is_joint and sign > 0
            for each, (_, sign) in zip(self._sets, self._tails, strict=True)
        )
        kinds = []
        if isinstance(self._polisher, Simplex) and is_joint and not is_counted:
            kinds.append(self._by_dropping(self._polisher))
        if (is_linear or is_counted) and not (kinds and any(s.is_wide_joint for s in self._sets)):
            kinds.append(self._in_bulk(corners, x))
        if self._polisher is self._stepper:
            kinds.append(self._by_ramps() if is_counted else self._by_windows())
        patience = math.ceil(self._effort * min(len(x), PATIENCE) * len(kinds))
        for rounds in itertools.cycle(kinds):
            self._idle_rounds = 0 if self._polish(next(rounds)) else self._idle_rounds + 1
            if self._idle_rounds >= patience or self._work.left <= 0:
                break
        for trial in self._found[:1]:
            explorer.step(explorer.evaluate(trial.x))

    def _polish(self, points: list[Vector], swaps: bool = True) -> bool:
        """Settle each point, improve it by swaps, and keep the `ELITE` best that differ in merit.
        True if the best so far has improved."""
        before = self._found[0].merit if self._found else np.inf
        settled = (self._exchange.settled(self._polisher.at(x)) for x in points)
        trials = sorted(filter(None, settled), key=lambda trial: trial.merit)
        for trial in trials:
            tails = self._exchange.tails(trial).values()
            in_tail = max(t * each.count for t, each in zip(tails, self._sets, strict=True))
            if swaps and (in_tail < THOROUGH or trial is trials[0]):
                trial = self._exchange.improved(trial)
            if all(abs(trial.merit - other.merit) > GAIN for other in self._found):
                self._found = sorted([*self._found, trial], key=lambda each: each.merit)[:ELITE]
        return bool(self._found) and self._found[0].merit < before - GAIN

    def _by_dropping(self, lp: Simplex) -> Iterator[list[Vector]]:
        """Rounds of one point each. The first gives up scenarios from none; later ones take back
        the best point's mildest, more of some kinds of piece than of others, and give up anew."""
        best = lp.at(self._explorer.best.x)
        tails = self._exchange.tails(best)
        dropped = dict.fromkeys(tails, NO_INDICES)
        while True:
            found = dropping.filled(lp, best, dropped, tails, self._work)
            yield [] if found is None else [found.x]
            best = self._found[0] if self._found else best
            for (term, sign), tail in tails.items():
                losses = best.losses[term]
                worst = losses.beyond(sign, tail)
                kinds = losses.scenarios.kinds(losses.active(worst))
                shares = self._random.random(kinds.max(initial=0) + 1)[kinds]
                dropped[term, sign] = worst[shares >= np.linspace(0, 1, len(worst)) ** 2]

    def _by_windows(self) -> Iterator[list[Vector]]:
        """Rounds of one point each, by windows that shrink from CVaR to VaR: first from the best
        point for CVaR with each shape, and then from restarts."""
        stepper = self._stepper
        explorer = self._explorer
        tails = self._exchange.tails(stepper.at(explorer.best.x))
        begin = continuation.cautious(stepper, stepper.at(explorer.best.x), tails)
        shapes = continuation.SHAPES
        for shape in shapes:
            yield [continuation.shrunk(stepper, begin, tails, shape, 0.5).x]
        for turn in itertools.count():
            begin = self._restart(turn)
            width = 0.5 ** (turn % WINDOW_WIDTHS + 1)
            shape = shapes[turn % len(shapes)]
            yield [continuation.shrunk(stepper, begin, tails, shape, width).x]

    def _by_ramps(self) -> Iterator[list[Vector]]:
        """Rounds of one point each, by ramps that narrow from a restart."""
        for turn in itertools.count():
            share = 2.0 ** (1 - turn % RAMP_WIDTHS)
            yield [continuation.ramped(self._stepper, self._restart(turn), self._tails, share).x]

    def _restart(self, turn: int) -> Trial:
        """A seeded start on even turns, and on odd ones a point between that and the best."""
        explorer = self._explorer
        share = self._random.uniform(0, NEAR_BEST) if turn % 2 else 1.0
        return self._stepper.at((1 - share) * explorer.best.x + share * explorer.start(turn).x)

    def _in_bulk(self, lp: PersistentLP, columns: Indices) -> Iterator[list[Vector]]:
        """Rounds of points from descents in the corners' hull. The first begins from the best
        corners and random mixtures, and later ones between the best points and random mixtures."""
        explorer = self._explorer
        goals = explorer.goals(self._evaluator)
        hull = Hull(self._evaluator, self._writer.items, *goals, self._work)
        seen = set()
        for x in self._corners(lp, columns):
            if x.tobytes() not in seen:
                seen.add(x.tobytes())
                hull.add(explorer.evaluate(x))
        if len(hull) < 2:
            hull.add(explorer.best)
        count = max(min(POINTS, ALL_LOSSES // hull.size), FEWEST_POINTS)
        alone = np.eye(len(hull))
        batches = np.array_split(alone, math.ceil(len(hull) / count))
        scores = np.concatenate([hull.scores(batch, WIDEST) for batch in batches])
        best_corners = alone[np.argsort(scores)[: count // 2]]
        weights = np.vstack([best_corners, self._mixtures(count - len(best_corners), len(hull))])
        widest = WIDEST
        extra = [hull.point(corner) for corner in best_corners[: POLISHED // 2]]
        while True:
            widths = np.geomspace(widest, WIDEST / NARROWING, STEPS)
            weights, scores = hull.descend(weights, widths)
            yield extra + [hull.point(each) for each in _distinct(weights[np.argsort(scores)])]
            # The windows lead many points into one basin, and may smooth a narrow one away.
            unsmoothed = self._mixtures(POLISHED if self._idle_rounds else 0, len(hull))
            extra = [hull.point(each) for each in unsmoothed]
            elite = self._elite(hull)
            shares = self._random.uniform(0, 1, (count, 1)) ** 2
            weights = (1 - shares) * elite[self._random.integers(len(elite), size=count)]
            weights += shares * self._mixtures(count, len(hull))
            widest = WIDEST / NARROWING ** self._random.uniform(0, MOST_SKIPPED)

    def _elite(self, hull: Hull) -> Vector:
        """The best points' weights. One that lies outside the hull becomes a corner."""
        found = []
        for x in [trial.x for trial in self._found] or [self._explorer.best.x]:
            weights = hull.weights(x)
            if weights is None:
                hull.add(self._explorer.evaluate(x))
                weights = np.eye(len(hull))[-1]
            found.append(weights)
        return np.array([np.pad(weights, (0, len(hull) - len(weights))) for weights in found])

    def _mixtures(self, count: int, size: int) -> Vector:
        """`count` random weights for `size` corners, each with most of its weight on a few."""
        return self._random.dirichlet(np.full(size, min(CONCENTRATION / size, 1.0)), count)

    def _corners(self, lp: PersistentLP, columns: Indices) -> Iterator[Vector]:
        """Vertices of `lp`, where lumpy losses have their optimum: one that maximises each
        variable, and some for random costs. If a solve finds none, other points are added."""
        explorer = self._explorer
        count = len(columns)
        is_bounded = True
        for turn in range(min(count + min(count, PATIENCE) + 2, MOST_CORNERS)):
            direction = np.zeros(lp.width)
            direction[columns] = self._random.standard_normal(count)
            if turn < count <= MOST_CORNERS:
                direction[columns[turn]] = -DOMINANT * count
            explorer.count()
            if lp.solve(explorer.budget.watch.remaining, direction) is Status.OPTIMAL:
                yield lp.point[columns]
            else:
                is_bounded = False
        if not is_bounded:
            yield from self._without_vertices(count)

    def _without_vertices(self, variables: int) -> Iterator[Vector]:
        """Corners for an unbounded set: the best point, a few starts, and the best points for
        random subsets of `variables + 1` scenarios."""
        explorer = self._explorer
        near = self._polisher.at(explorer.best.x)
        yield near.x
        yield from (explorer.start(turn).x for turn in range(FEWEST_POINTS))
        scenarios = max(each.count for each in self._sets)
        reserve = (1 - 1 / STEPPING) * self._work.left
        for _ in range(min(math.ceil(self._effort * SUBSETS), scenarios)):
            dropped = {
                side: self._random.permutation(each.count)[variables + 1 :]
                for side, each in zip(self._tails, self._sets, strict=True)
            }
            trial = self._polisher.solve(near, dropped)
            if trial is not None:
                yield trial.x
            if self._work.left <= reserve:
                return


def _distinct(ranked: Vector) -> list[Vector]:
    """The first `POLISHED` weights that differ from each earlier one by more than the last window's
    width."""
    chosen: list[Vector] = []
    for weights in ranked:
        if all(np.abs(weights - other).sum() > WIDEST / NARROWING for other in chosen):
            chosen.append(weights)
            if len(chosen) == POLISHED:
                break
    return chosen
