"""Seeded starting points that respect the bounds and the linear rows."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pyomo_adc.convex.affine import Affine, Vector
from pyomo_adc.convex.program import Program
from pyomo_adc.convex.subsolver import Subsolver
from pyomo_adc.graph.graph import AFFINE
from pyomo_adc.graph.problem import Problem
from pyomo_adc.watch import Watch

SPAN = 3.0  # where a bound is missing, the box reaches this many scales past the start


class Starts:
    """The run then moves each of them to the nearest point that meets the other convex rows."""

    def __init__(self, problem: Problem, random: np.random.Generator, watch: Watch) -> None:
        self._problem, self._random, self._watch = problem, random, watch

    def numbered(self, number: int, seed: int) -> Vector:
        """After the model's own values come, in turns of five, two opposite vertices and three
        random points. The first of those is the middle of the box."""
        turn, place = divmod(number - 1, 5)
        if place in (0, 1):
            direction = np.random.default_rng([seed, 1, turn]).standard_normal(len(self._box[0]))
            return self.vertex(direction if place else -direction)
        if place == 2 and turn == 0:
            return (self._box[0] + self._box[1]) / 2
        return self.uniform()

    def uniform(self) -> Vector:
        return self._random.uniform(*self._box)

    def mixture(self) -> Vector:
        vertices = [self.vertex() for _ in range(4)]
        return self._random.dirichlet(np.ones(4)) @ vertices

    def vertex(self, direction: Vector | None = None) -> Vector:
        problem, (low, high), program = self._problem, self._box, Program()
        if direction is None:
            direction = self._random.standard_normal(len(low))
        widths = np.maximum(high - low, problem.scales * 1e-9)
        x = program.add_columns("x", len(low), low, high, (low + high) / 2, widths)
        program.add_cost(Affine.of(x, direction / widths))
        linear = problem.rows.largest((problem.graph.curvature != AFFINE) * 1.0) == 0
        columns = np.zeros(problem.graph.size, dtype=np.intp)
        columns[problem.graph.variables] = x
        for add, wanted in ((program.zero, problem.equal), (program.nonpositive, ~problem.equal)):
            add(add.__name__, problem.part(np.flatnonzero(linear & wanted)).renumbered(columns))
        solution = self._subsolver.solve(program) if program.blocks else None
        return (
            solution.point
            if solution and solution.has_point
            else np.where(direction > 0, low, high)
        )

    @cached_property
    def _subsolver(self) -> Subsolver:
        return Subsolver(None, self._watch)

    @cached_property
    def _box(self) -> tuple[Vector, Vector]:
        problem = self._problem
        first = problem.clipped(problem.start)
        span = SPAN * np.maximum(problem.scales, np.abs(first))
        inner = problem.clipped(np.zeros(len(first)))
        # A bound that is far beyond the scale stands for infinity.
        low = np.where(problem.lower < inner - 1e3 * span, inner - span, problem.lower)
        high = np.where(problem.upper > inner + 1e3 * span, inner + span, problem.upper)
        return low, high
