"""Walks by moves of one or two integers, with all other variables held. They need no solver."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from pyomo_adc.algorithm.run import Run
from pyomo_adc.audit.feasibility import Point
from pyomo_adc.convex.affine import Vector
from pyomo_adc.graph.problem import Problem

GAIN = 1e-7  # of the objective, or of a row's parts: less is no difference
REPAIR = 0.1  # of the violation: an infeasible point must remove this much to count as better
MOST_VARIABLES = 300  # that may move at one point; their pairs are the square of it
PAIRS = 3  # for each variable: tried at one point, in the order of the objective's tangent
KICK = 0.1  # of the integer variables: the number of random moves that leave a local minimum


def gains(point: Point, other: Point | None) -> bool:
    """Whether `point` is clearly better than `other`: in feasibility, or else in the violation or
    the objective."""
    if other is None:
        return True
    if point.feasible != other.feasible:
        return point.feasible
    if not point.feasible:
        return point.violation < (1 - REPAIR) * other.violation
    return point.objective < other.objective - GAIN * abs(other.objective)


class Walker:
    """A descent over the neighbours of a point, which moves to the first that is better."""

    def __init__(self, run: Run, problem: Problem) -> None:
        self._run = run
        self._problem = problem
        affine = np.flatnonzero(problem.affine_rows)
        self._rows = problem.part(affine)
        self._equal = problem.equal[affine]
        self._matrix = self._rows.to_sparse(problem.graph.size)[:, problem.graph.variables].tocsc()
        self._left = 0  # evaluations that the present walk may still make

    def walk(self, start: Point, evaluations: int, kicks: bool) -> Point:
        """The best point that so many evaluations find from `start`. With `kicks`, a local minimum
        is left by random moves, until the evaluations are spent."""
        self._left = evaluations
        best = self._descended(start)
        while kicks and self._left > 0:
            self._left -= 1
            x = best.x
            for _ in range(2 + self._run.random.poisson(KICK * self._problem.integer.sum())):
                x = next(self._neighbours(x, None), x)
            other = self._descended(self._judged(x))
            best = best if gains(best, other) or not other.feasible else other
        return best

    def around(self, x: Vector) -> Iterator[Vector]:
        """The neighbours of `x`, with the most promising first."""
        return self._neighbours(x, self._slopes(x))

    def _descended(self, point: Point) -> Point:
        """Move to better neighbours, until there are none or the evaluations are spent."""
        while self._left > 0:
            neighbours = self.around(point.x)
            tried = map(self._judged, itertools.islice(neighbours, self._left))
            better = next((other for other in tried if gains(other, point)), None)
            if better is None:
                break
            point = better
        return point

    def _judged(self, x: Vector) -> Point:
        self._left -= 1
        return self._run.judge(self._run.evaluate(x, 0.0))

    def _slopes(self, x: Vector) -> Vector:
        """The objective's gradient by the variables."""
        graph = self._problem.graph
        tangent = self._run.true_evaluation(x).tangents(self._problem.objective)
        return np.nan_to_num(tangent.transposed(np.ones(1), graph.size)[graph.variables])

    def _neighbours(self, x: Vector, slopes: Vector | None) -> Iterator[Vector]:
        """The points that differ from `x` by 1 in one integer, and then in two, and meet the bounds
        and the affine rows. They come by rising `slopes @ move`, or at random without `slopes`."""
        problem = self._problem
        random = self._run.random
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
