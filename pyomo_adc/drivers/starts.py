"""Seeded starting points that respect the bounds and the affine rows."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pyomo_adc.algorithm.radii import first_lengths
from pyomo_adc.algorithm.run import Run
from pyomo_adc.convex.affine import Affine, Vector
from pyomo_adc.convex.program import Program
from pyomo_adc.convex.subsolver import Subsolver
from pyomo_adc.graph.evaluation import Evaluation

BOX_SIZES = 3.0  # where a bound is missing, the box reaches this many sizes either way
STAND_IN = 1e5  # a bound this many spans away stands for infinity
CYCLE = 5  # starts: two opposite vertices, and three random points
MIXED = 4  # vertices in one mixture
SEARCH_CYCLE = 3  # starts of a search: two mixtures, and one vertex


class Starts:
    """Points in the box of the bounds. Vertices meet the affine rows too. The run then
    moves each point to the nearest that meets all convex rows."""

    def __init__(self, run: Run, random: np.random.Generator) -> None:
        self._run = run
        self._random = random

    def numbered(self, number: int) -> Vector:
        """Start `number`, from 1. They come in cycles of two opposite vertices and three random
        points, but the very first random point is the middle of the box."""
        turn, place = divmod(number - 1, CYCLE)
        low, high = self.box
        if place < 2:
            random = np.random.default_rng([self._run.settings.seed, 1, turn])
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
        problem = self._run.problem
        low, high = self.box
        corner = np.where(direction > 0, low, high)
        if not problem.affine_rows.any():
            return corner
        program = Program()
        widths = np.where(high > low, high - low, 1.0)
        x = program.add_columns("x", len(low), low, high, (low + high) / 2, widths)
        program.add_cost(Affine.of(x, direction / widths))
        columns = np.zeros(problem.graph.size, dtype=np.intp)
        columns[problem.graph.variables] = x
        for add, wanted in ((program.zero, problem.equal), (program.nonpositive, ~problem.equal)):
            rows = problem.part(np.flatnonzero(problem.affine_rows & wanted))
            add(add.__name__, rows.renumbered(columns))
        solution = self._run.solve("entry", program, self._shown, self._subsolver)
        return solution.point if solution.has_point else corner

    @cached_property
    def _shown(self) -> Evaluation:
        """The point whose values the history shows for these solves: the run's start."""
        return self._run.evaluate(self._run.start, 0.0)

    @cached_property
    def _subsolver(self) -> Subsolver:
        return Subsolver(None, self._run.watch)

    @cached_property
    def box(self) -> tuple[Vector, Vector]:
        """The lower and upper bounds. Where one is missing or very far, it is put `BOX_SIZES` sizes
        from the point within the bounds that is nearest to zero."""
        problem = self._run.problem
        first = self._run.start
        span = BOX_SIZES * np.maximum.reduce(
            [first_lengths(problem), np.abs(first), self._run.travel]
        )
        inner = problem.clipped(np.zeros(len(first)))
        low = np.where(problem.lower < inner - STAND_IN * span, inner - span, problem.lower)
        high = np.where(problem.upper > inner + STAND_IN * span, inner + span, problem.upper)
        return low, high
