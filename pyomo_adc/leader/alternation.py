"""A search for a leader who limits the replies of LP followers, by two LPs that HiGHS keeps.

A follower's duality gap is a sum of products, `left * right`: its gradient times its variables,
and its multipliers times their sides. One LP minimises `leader's cost + penalty * gap` with the
left factors held, and the other with the right ones. The penalty grows until the gap is zero
(Brotcorne, Labbe, Marcotte and Savard; Kleinert and Schmidt).
"""

from __future__ import annotations

import itertools
import math
from dataclasses import replace

import numpy as np

from pyomo_adc.algorithm.run import Run
from pyomo_adc.budget import simplex_work
from pyomo_adc.convex.affine import Vector, padded
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.convex.solution import Status
from pyomo_adc.graph.evaluation import Evaluation, OpenGraph
from pyomo_adc.graph.family import Family
from pyomo_adc.graph.problem import Problem
from pyomo_adc.graph.sample import finite
from pyomo_adc.inner.follower import Follower
from pyomo_adc.leader.duality_gaps import DualityGaps

#: The fewest and the most restarts in a row that may find nothing better, at an effort of 1.
#: Between these, there are as many as add up to `WORK`, in rows and columns of the LPs.
RESTARTS = (15, 60)
WORK = 40_000
REDRAWN = (0.1, 0.3, 1.0)  # the shares of the leader's variables that restarts take in turns
FIRST_PENALTIES = (0.02, 1.0)  # the range of a restart's first penalty
FIRM = 30.0  # times that, for every second restart: it then stays near its start
GROWTH = 1.5  # of the penalty while the gap moves; more would freeze the followers too soon
LARGEST_PENALTY = 1e7  # the leader's cost is then lost in the solver's error
STEPS = 20  # LPs at one penalty, at most
CLOSED = 1e-9  # of its parts: a gap or a gain that is only the solver's error


class Alternation:
    """The search. Its points have an entry for each slot, and then for each multiplier.
    Side 0 is the primal LP, and side 1 the dual."""

    def __init__(
        self, run: Run, followers: list[Follower], point: Evaluation, box: tuple[Vector, Vector]
    ) -> None:
        """Restarts draw the leader's variables from the `box`."""
        problem = run.problem
        self._run = run
        self._shown = point
        self._last: tuple[Vector, tuple[float, Vector]] | None = None
        self._followers = followers
        layers = _layers_of_objective(problem, point)
        self._graph = OpenGraph(replace(point.graph, layers=layers), run.context)
        self._low, self._high = box
        self._gaps = DualityGaps(problem, self._followers)
        self._width = self._gaps.width
        self._first = padded(finite(point.values), self._width)
        inputs = np.concatenate([each.stack.inputs[0] for each in self._followers])
        self._inputs = np.flatnonzero(np.isin(problem.graph.variables, inputs))
        self._weights = self._follower_weights()[self._gaps.owners]
        self._known: set[bytes] = set()  # the keys of the points found, where a restart may stop
        self._sides = self._gaps.programs()
        #: By input, whether the primal LP has it, as it has those that move a side.
        self._is_primal = np.isin(problem.graph.variables[self._inputs], self._sides[0][1])

    def search(self, effort: float) -> None:
        """Restart from near the best point, until enough restarts in a row find nothing better.
        Each new best point is judged at once."""
        run = self._run
        size = sum(lp.width + lp.height for lp, _ in self._sides)
        patience = math.ceil(effort * np.clip(WORK // max(size, 1), *RESTARTS))
        best, least = self._first, np.inf
        point = self._closed(self._first, 1.0, 0)
        last_gain = 0
        # Multipliers must follow sides that have moved, and replies must follow costs.
        side = int(self._is_primal.any())
        for turn in itertools.count():
            cost = np.inf if point is None else self._cost(point)[0]
            if point is not None and cost < least - CLOSED * abs(cost):
                best, least, last_gain = point, cost, turn
                run.judge(run.evaluate(point[run.problem.graph.variables], 0.0))
            if turn - last_gain >= patience:
                return
            start = self._redrawn(best, REDRAWN[turn % len(REDRAWN)])
            penalty = np.exp(run.random.uniform(*np.log(FIRST_PENALTIES)))
            point = self._closed(start, penalty * FIRM ** (turn % 2), side)

    def _closed(self, point: Vector, penalty: float, side: int) -> Vector | None:
        """Raise the penalty until the gap is zero, beginning with the LP of that side. Return the
        point; or None if that fails, or leads to a point that is known."""
        growth = GROWTH
        gap = np.inf
        while penalty < LARGEST_PENALTY:
            status, point = self._settled(point, penalty, side)
            if status not in (Status.OPTIMAL, Status.UNBOUNDED):
                return None
            before = gap
            gap, room = self._gap(point)
            if status is Status.OPTIMAL and gap <= room:
                self._known.add(self._key(point))
                return point
            growth = growth * GROWTH if abs(gap - before) <= room else GROWTH
            penalty *= growth
        return None

    def _settled(self, point: Vector, penalty: float, side: int) -> tuple[Status, Vector]:
        """Solve the two LPs in turns at one penalty, until `cost + penalty * gap` stops falling."""
        merit = np.inf
        for turn in range(side, side + STEPS):
            status, point = self._step(turn % 2, point, penalty)
            if status is not Status.OPTIMAL:
                return status, point
            if not turn % 2 and self._key(point) in self._known:
                return Status.FAILED, point
            gap, room = self._gap(point)
            before = merit
            merit = self._cost(point)[0] + penalty * gap
            if merit >= before - penalty * room - CLOSED * abs(merit):
                break
            # A start's other half fits no LP yet, so its merit means nothing.
            merit = merit if turn > side else np.inf
        return Status.OPTIMAL, point

    def _key(self, point: Vector) -> bytes:
        """The right factors in single precision, by which a known point is recognised."""
        return (self._gaps.right(point).astype(np.float32) + 0.0).tobytes()

    def _gap(self, point: Vector) -> tuple[float, float]:
        """`sum weight * left * right`, and how much of it the solver's error explains."""
        parts = self._weights * self._gaps.left(point) * self._gaps.right(point)
        return float(parts.sum()), CLOSED * float(np.abs(parts).sum())

    def _step(self, side: int, point: Vector, penalty: float) -> tuple[Status, Vector]:
        """Minimise `tangent of the cost + penalty * gap`, with one side's factors held."""
        held = self._gaps.right if side else self._gaps.left
        free = self._gaps.left if side else self._gaps.right
        slopes = free.transposed(penalty * self._weights * held(point), self._width)
        return self._minimised(side, slopes + self._cost(point)[1], point)

    def _minimised(self, side: int, slopes: Vector, point: Vector) -> tuple[Status, Vector]:
        """Minimise `slopes @ point` over one side's LP. The other entries stay as they are."""
        lp, columns = self._sides[side]
        self._run.count("search", self._shown)
        status = lp.solve(self._run.watch.remaining, lp.direction(slopes[columns]))
        self._run.shared.budget.charge(simplex_work(len(self._run.problem.rows.values), lp.pivots))
        if status is Status.OPTIMAL:
            point = point.copy()
            point[columns] = lp.point
        return status, point

    def _redrawn(self, point: Vector, share: float) -> Vector:
        """The point, up to a `share` of the way to a random vertex, since only there does it stay
        where the followers are feasible. Of the inputs that move no side, that share is redrawn."""
        random = self._run.random
        slots = self._run.problem.graph.variables[self._inputs]
        chosen = random.permutation(len(slots))[: math.ceil(share * len(slots))]
        chosen = chosen[~self._is_primal[chosen]]
        slopes = np.zeros(self._width)
        widths = positive(self._high - self._low)[self._inputs]
        slopes[slots] = random.standard_normal(len(slots)) / widths
        point = point + random.uniform(0, share) * (self._minimised(0, slopes, point)[1] - point)
        at = self._inputs[chosen]
        point[slots[chosen]] = random.uniform(self._low[at], self._high[at])
        return point

    def _cost(self, point: Vector) -> tuple[float, Vector]:
        """The leader's cost and its gradient. Those of the last point are kept."""
        if self._last is None or self._last[0] is not point:
            self._last = point, self._evaluated(point)
        return self._last[1]

    def _evaluated(self, point: Vector) -> tuple[float, Vector]:
        problem = self._run.problem
        evaluation = self._graph.evaluate(point[problem.graph.variables])
        slopes = evaluation.tangents(problem.objective).transposed(np.ones(1), self._width)
        cost = float(problem.objective(evaluation.values)[0])
        return cost if np.isfinite(cost) else np.inf, finite(slopes)

    def _follower_weights(self) -> Vector:
        """By follower, the weight of its gap: `|leader's gradient| / |its own gradient|` in its
        variables. Where the leader's variables change both gradients, as tolls do, it is the ratio
        of those changes."""
        first = self._first
        other = first.copy()
        slots = self._run.problem.graph.variables[self._inputs]
        other[slots] = self._run.random.uniform(self._low, self._high)[self._inputs]
        before = self._cost(first)[1]
        after = self._cost(other)[1]
        weights = np.zeros(len(self._followers))
        for at, follower in enumerate(self._followers):
            pairs = [
                ((after - before)[follower.slots], follower.gradient.along(other - first)),
                (after[follower.slots], follower.gradient(other)),
            ]
            ratios = [
                np.linalg.norm(a) / np.linalg.norm(b) for a, b in pairs if a.any() and b.any()
            ]
            weights[at] = ratios[0] if ratios else 0.0
        return np.where(weights > 0, weights, weights.max() or 1.0)


def _layers_of_objective(problem: Problem, point: Evaluation) -> list[Family]:
    """The layers without those that only the rows need, such as the followers' optimal values."""
    needed = np.zeros(point.graph.size, dtype=bool)
    needed[problem.objective.columns] = True
    layers: list[Family] = []
    for layer, sample in reversed(list(zip(point.graph.layers, point.samples, strict=True))):
        if needed[layer.slots].any():
            needed[sample.slopes.columns] = True
            layers.insert(0, layer)
    return layers
