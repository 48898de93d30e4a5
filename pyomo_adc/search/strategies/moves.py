"""Walks by moves of one or two integers, with all other variables held. They need no solver."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from pyomo_adc.audit.feasibility import Point
from pyomo_adc.convex.affine import Vector
from pyomo_adc.search.incumbents import GAIN, gains
from pyomo_adc.search.integers import is_pure
from pyomo_adc.search.strategy import USUAL, Strategy

MOST_VARIABLES = 300  # that may move at one point; their pairs are the square of it
PAIRS = 3  # for each variable: tried at one point, in the order of the objective's tangent
KICK = 0.1  # of the integer variables: the number of random moves that leave a local minimum
WALK = 2e5  # the most work for one walk
DESCENTS = 6  # from neighbours of the best point, where other variables can follow
PURE_SHARE = 5.0  # times the usual share of work, where walks can move all variables
KICKED_WALKS = 40  # in a row that may find nothing, where all variables are integers


class Moves(Strategy):
    """A descent over the neighbours of the best point, which moves to the first that is better.
    Where all variables are integers, later walks begin with random moves. Elsewhere a few
    neighbours get a descent."""

    name = "moves"

    def priority(self) -> float | None:
        if not self.search.has_integers or self.problem.is_convex:
            return None
        return USUAL * (PURE_SHARE if is_pure(self.problem) else 1.0)

    def turns(self, effort: float) -> float:
        return math.ceil(effort * (KICKED_WALKS if is_pure(self.problem) else DESCENTS))

    def run(self) -> Iterator[None]:
        problem = self.problem
        affine = np.flatnonzero(problem.affine_rows)
        self._rows = problem.part(affine)
        self._equal = problem.equal[affine]
        self._matrix = self._rows.to_sparse(problem.graph.size)[:, problem.graph.variables].tocsc()
        self._judged: dict[int, Point] = {}  # by the hash of their variables
        seen = 0
        base = None
        around: Iterator[Vector] = iter(())
        while True:
            if seen < self.incumbents.gains and self.incumbents.best is not None:
                base = self._walk(self.incumbents.best)
                self.search.try_integers(base.x)
                around = self._neighbours(base.x, self._slopes(base.x))
            elif base is not None and is_pure(problem):
                other = self._walk(self._kicked(base.x))
                base = base if gains(base, other) else other
            else:
                next(filter(None, map(self.search.try_integers, around)), None)
            seen = self.incumbents.gains
            yield

    def _kicked(self, x: Vector) -> Point:
        for _ in range(2 + self.search.random.poisson(KICK * self.problem.integer.sum())):
            x = next(self._neighbours(x, None), x)
        return self._judge(x)

    def _walk(self, point: Point) -> Point:
        """Move to better neighbours, until there are none or the work is spent."""
        budget = self.search.budget
        until = budget.spent + WALK
        while budget.spent < until:
            neighbours = self._neighbours(point.x, self._slopes(point.x))
            tried = map(
                self._judge, itertools.takewhile(lambda _: budget.spent < until, neighbours)
            )
            better = next((other for other in tried if gains(other, point)), None)
            if better is None:
                break
            point = better
        return point

    def _judge(self, x: Vector) -> Point:
        key = hash(x.tobytes())
        if key not in self._judged:
            self._judged[key] = self.search.offer(x)
        return self._judged[key]

    def _slopes(self, x: Vector) -> Vector:
        """The objective's gradient by the variables."""
        graph = self.problem.graph
        tangent = self.search.run.true_evaluation(x).tangents(self.problem.objective)
        return np.nan_to_num(tangent.transposed(np.ones(1), graph.size)[graph.variables])

    def _neighbours(self, x: Vector, slopes: Vector | None) -> Iterator[Vector]:
        """The points that differ from `x` by 1 in one integer, and then in two, and meet the bounds
        and the affine rows. They come by rising `slopes @ move`, or at random without `slopes`."""
        problem = self.problem
        random = self.search.random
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
