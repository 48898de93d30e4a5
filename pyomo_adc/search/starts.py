"""Seeded starting points that respect the bounds and the affine rows."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pyomo_adc.algorithm.radii import first_lengths
from pyomo_adc.convex.affine import Indices, Vector
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.convex.persistent import PersistentLP
from pyomo_adc.convex.program import Program
from pyomo_adc.convex.solution import Status
from pyomo_adc.graph.problem import Problem
from pyomo_adc.watch import Watch

BOX_SIZES = 3.0  # where a bound is missing, the box reaches this many sizes either way
STAND_IN = 1e5  # a bound this many spans away stands for infinity
CYCLE = 5  # starts: two opposite vertices, and three random points
MIXED = 4  # vertices in one mixture
SEARCH_CYCLE = 3  # starts of a search: two mixtures, and one vertex


class Starts:
    """Points in the box of the bounds. Vertices meet the affine rows too. The run then
    moves each point to the nearest that meets all convex rows."""

    def __init__(
        self, problem: Problem, seed: int, random: np.random.Generator, watch: Watch, seen: Vector
    ) -> None:
        """Where a bound is missing or very far, it is put `BOX_SIZES` sizes from the point within
        the bounds that is nearest to zero. The sizes are those of the start and of `seen`."""
        self._problem = problem
        self._seed = seed
        self._random = random
        self._watch = watch
        sizes = [first_lengths(problem), np.abs(problem.clipped(problem.start)), np.abs(seen)]
        span = BOX_SIZES * np.maximum.reduce(sizes)
        inner = problem.clipped(np.zeros(len(seen)))
        low = np.where(problem.lower < inner - STAND_IN * span, inner - span, problem.lower)
        high = np.where(problem.upper > inner + STAND_IN * span, inner + span, problem.upper)
        self.box = low, high

    def numbered(self, number: int) -> Vector:
        """Start `number`, from 1. They come in cycles of two opposite vertices and three random
        points, but the very first random point is the middle of the box."""
        turn, place = divmod(number - 1, CYCLE)
        low, high = self.box
        if place < 2:
            random = np.random.default_rng([self._seed, 1, turn])
            return self._vertex(random.standard_normal(len(low)) * (1 if place else -1))
        return (low + high) / 2 if (turn, place) == (0, 2) else self.anywhere()

    def anywhere(self) -> Vector:
        """A uniformly random point of the box."""
        return self._random.uniform(*self.box)

    def for_search(self, number: int) -> Vector:
        """A random vertex, or twice as often a random convex combination of several."""
        count = 1 if number % SEARCH_CYCLE == SEARCH_CYCLE - 1 else MIXED
        size = len(self.box[0])
        vertices = [self._vertex(self._random.standard_normal(size)) for _ in range(count)]
        return vertices[0] if count == 1 else self._random.dirichlet(np.ones(count)) @ vertices

    def _vertex(self, direction: Vector) -> Vector:
        """Minimise `direction @ (x / widths)` over the box and the affine rows. If that fails,
        return the box's own best corner."""
        low, high = self.box
        vertex = np.where(direction > 0, low, high)
        if self._problem.rows.largest()[self._problem.affine_rows].any():
            lp, at = self._polyhedron
            slopes = lp.direction((direction / positive(high - low))[at])
            if lp.solve(self._watch.check(), slopes) is Status.OPTIMAL:
                vertex[at] = np.clip(lp.point, low[at], high[at])
        return vertex

    @cached_property
    def _polyhedron(self) -> tuple[PersistentLP, Indices]:
        """The LP of the affine rows, and the variables that it has: those in the rows."""
        problem = self._problem
        rows = problem.part(np.flatnonzero(problem.affine_rows))
        at = np.flatnonzero(np.isin(problem.graph.variables, rows.columns))
        low, high = (each[at] for each in self.box)
        program = Program()
        x = program.add_columns("x", len(low), low, high, (low + high) / 2, positive(high - low))
        columns = np.zeros(problem.graph.size, dtype=np.intp)
        columns[problem.graph.variables[at]] = x
        program.add_rows(rows.renumbered(columns), problem.equal[problem.affine_rows])
        return PersistentLP(program, for_new_costs=True), at
