"""Walks by moves of one or two integers, with all other variables held. They need no solver."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from pyomo_adc.audit.feasibility import GAIN, Point, gains
from pyomo_adc.convex.affine import Mask, Vector
from pyomo_adc.graph.problem import Problem
from pyomo_adc.search.integers import is_pure
from pyomo_adc.search.strategy import USUAL, Strategy

MOST_VARIABLES = 300  # that may move at one point; their pairs are the square of it
PAIRS = 3  # for each variable: tried at one point, in the order of the objective's tangent
KICK = 0.1  # of the integer variables: the number of random moves that leave a local minimum
WALK = 2e5  # the most work for one walk
DESCENTS = 20  # from neighbours of the best point, where other variables can follow
PURE_SHARE = 10.0  # times the usual share of work, where walks can move all variables
KICKED_WALKS = 60  # in a row that may find nothing, where all variables are integers


class Moves(Strategy):
    """A descent over the neighbours of the best point, which moves to the first that is better.
    Where all variables are integers, later walks begin with random moves. Elsewhere some
    neighbours get a descent, in which the other variables follow."""

    name = "moves"

    def priority(self) -> float | None:
        if not self.search.has_integers or self.problem.is_convex:
            return None
        return USUAL * (PURE_SHARE if is_pure(self.problem) else 1.0)

    def turns(self, effort: float) -> float:
        return math.ceil(effort * (KICKED_WALKS if is_pure(self.problem) else DESCENTS))

    def run(self) -> Iterator[None]:
        search = self.search
        problem = self.problem
        is_real = problem.graph.by_slot(~problem.integer * 1.0)
        self._held = Neighbours(problem, problem.affine_rows, search.random)
        loose = Neighbours(problem, problem.rows.largest(is_real) == 0, search.random)
        self._seen: dict[int, float] = {}  # objectives by the hash of a point; infinite if it fails
        gains_seen = 0
        base = None
        around: Iterator[Vector] = iter(())
        while True:
            if gains_seen < self.incumbents.gains and self.incumbents.best is not None:
                base = self._walk(self.incumbents.best)
                search.try_integers(base.x)
                around = loose.of(base.x, self._slopes(base.x))
            elif base is not None and is_pure(problem):
                other = self._walk(self._kicked(base.x))
                base = base if gains(base, other) else other
            else:
                next(filter(None, map(search.try_integers, around)), None)
            gains_seen = self.incumbents.gains
            yield

    def _kicked(self, x: Vector) -> Point:
        for _ in range(2 + self.search.random.poisson(KICK * self.problem.integer.sum())):
            x = next(self._held.of(x, None), x)
        return self.search.offer(x)

    def _walk(self, point: Point) -> Point:
        """Move to better neighbours, until there are none or the work is spent."""
        until = self.search.budget.spent + WALK
        while (better := self._better(point, until)) is not None:
            point = better
        return point

    def _better(self, point: Point, until: float) -> Point | None:
        """The first neighbour that is better. Most are ruled out by their objective."""
        run = self.search.run
        for x in self._held.of(point.x, self._slopes(point.x)):
            if self.search.budget.spent >= until:
                break
            key = hash(x.tobytes())
            if self._seen.get(key, -np.inf) >= (point.objective if point.feasible else np.inf):
                continue
            other = run.evaluate(x, 0.0)
            self._seen[key] = float(self.problem.objective(other.values)[0])
            if self._seen[key] < point.objective or not point.feasible or self.problem.responses:
                judged = run.judge(other)
                self._seen[key] = judged.objective if judged.feasible else np.inf
                if gains(judged, point):
                    return judged
        return None

    def _slopes(self, x: Vector) -> Vector:
        """The objective's gradient by the variables."""
        graph = self.problem.graph
        tangent = self.search.run.true_evaluation(x).tangents(self.problem.objective)
        return np.nan_to_num(tangent.transposed(np.ones(1), graph.size)[graph.variables])


class Neighbours:
    """The points near another that meet the bounds and some affine rows."""

    def __init__(self, problem: Problem, rows: Mask, random: np.random.Generator) -> None:
        self._problem = problem
        self._random = random
        self._rows = problem.part(np.flatnonzero(rows))
        self._equal = problem.equal[rows]
        self._matrix = self._rows.to_sparse(problem.graph.size)[:, problem.graph.variables].tocsc()

    def of(self, x: Vector, slopes: Vector | None) -> Iterator[Vector]:
        """Those that differ from `x` by 1 in one integer, and then in two. They come by rising
        `slopes @ move`, or at random without `slopes`."""
        problem = self._problem
        random = self._random
        whole = random.permutation(np.flatnonzero(problem.integer))[:MOST_VARIABLES]
        variables = np.tile(whole, 2)
        signs = np.repeat([1.0, -1.0], len(whole))
        ends = x[variables] + signs
        fits = (problem.lower[variables] <= ends) & (ends <= problem.upper[variables])
        variables = variables[fits]
        signs = signs[fits]
        costs = random.random(len(signs)) if slopes is None else signs * slopes[variables]
        columns = self._matrix[:, variables]
        touched = np.unique(columns.indices)
        changes = columns[touched].toarray().T * signs[:, None]
        values = problem.graph.by_slot(x)
        room = GAIN * self._rows.magnitudes(np.abs(values))
        high = (room - self._rows(values))[touched]
        low = (np.where(self._equal, -room, -np.inf) - self._rows(values))[touched]

        def moved(*moves: int) -> Vector:
            return x + np.bincount(variables[list(moves)], signs[list(moves)], len(x))

        def allowed(totals: Vector) -> Vector:
            return ((totals >= low) & (totals <= high)).all(axis=1)

        singles = np.flatnonzero(allowed(changes))
        yield from map(moved, singles[np.argsort(costs[singles])].tolist())
        partners = np.array([allowed(changes + change) for change in changes], dtype=bool)
        partners = partners.reshape(len(signs), len(signs)) & (variables[:, None] < variables)
        firsts, seconds = np.nonzero(partners)
        order = np.argsort(costs[firsts] + costs[seconds])[: PAIRS * len(whole)]
        yield from map(moved, firsts[order].tolist(), seconds[order].tolist())
