"""The paper's subproblem (30), written as a convex program."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_adc.algorithm.units import Units
from pyomo_adc.convex.affine import Affine, Mask, Vector
from pyomo_adc.convex.program import Program
from pyomo_adc.convex.solution import Solution
from pyomo_adc.graph.evaluation import Evaluation
from pyomo_adc.graph.problem import Problem
from pyomo_adc.graph.surrogate import Surrogate


@dataclass(frozen=True)
class Goal:
    """Minimise `objective + penalties @ max(rows + tightening, 0)`, all in `units`.

    An infinite penalty makes the row a constraint, and a zero leaves it out.
    """

    units: Units
    penalties: Vector
    tightening: Vector
    objective: Affine  # of slots

    def shortfalls(self, problem: Problem, point: Evaluation) -> Vector:
        """By row with a finite penalty, its violation in `units`."""
        excess = np.maximum(problem.rows(point.values) + self.tightening, 0.0) / self.units.rows
        return np.where(self.is_elastic, excess, 0.0)

    def merit(self, problem: Problem, point: Evaluation) -> float:
        penalties = np.where(self.is_elastic, self.penalties, 0.0)
        value = self.objective(point.values)[0] / self.units.objective
        value += penalties @ self.shortfalls(problem, point)
        return float(value) if point.is_finite else np.inf

    @property
    def is_elastic(self) -> Mask:
        return (self.penalties > 0) & (self.penalties < np.inf)


class Subproblem:
    def __init__(
        self,
        problem: Problem,
        goal: Goal,
        centre: Evaluation,
        weight: float,
        zoom: float = 1.0,
        models: Sequence[Any] | None = None,
        polyhedral: bool = False,
    ) -> None:
        """`weight` is lambda, and `zoom` the step's expected length. `models` stand in for the
        layers' own. `polyhedral` writes the proximal term for an LP solver."""
        self._problem, units = problem, goal.units
        self.program = program = Program()
        lengths = units.lengths * zoom
        self.x = program.add_columns(
            "x", len(lengths), problem.lower, problem.upper, centre.x, lengths
        )
        reach = np.minimum(centre.spread(lengths), zoom * units.reaches)
        fallback = zoom * np.where(
            np.isfinite(centre.values) & (centre.values != 0), np.abs(centre.values), 1.0
        )
        self.model = model = Surrogate(
            program, centre, self.x, np.where(reach > 0, reach, fallback)
        )
        program.add_cost(model.above(goal.objective) * (1 / units.objective))
        self._pull = self._linear_pull = Affine.stack([])
        if weight:
            factors = (weight / 2) ** 0.5 / units.lengths
            steps = Affine.of(self.x, factors, -factors * centre.x)
            if polyhedral:
                self._add_tangents_of_squares(steps, zoom * weight**0.5)
            else:
                self._pull = steps
                program.add_squared_cost(steps)
        self._add_rows(goal, zoom)
        model.complete(models)

    def predicted(self, solution: Solution) -> float:
        """The models' merit at a solution."""
        point = solution.point
        pull = np.sum(self._pull(point) ** 2) + self._linear_pull(point).sum()
        return self.program.objective(point) - float(pull)

    def multipliers(self, solution: Solution) -> Vector:
        """By row, for the objective in its unit."""
        found = np.zeros(len(self._problem.rows))
        for block in self._blocks:
            found[block.ids] = solution.multiplier(block)
        return found

    def _add_tangents_of_squares(self, inside: Affine, size: float) -> None:
        squares = self.program.add_columns("pull", len(inside), 0.0, scale=size**2)
        self._linear_pull = Affine.of(squares)
        self.program.add_cost(self._linear_pull)
        for number, at in enumerate(size * np.outer(8.0 ** np.arange(-2, 5), [1, -1]).ravel()):
            self.program.nonpositive(f"pull{number}", inside * (2 * at) - at**2 - self._linear_pull)

    def _add_rows(self, goal: Goal, zoom: float) -> None:
        problem, program, model = self._problem, self.program, self.model
        self._blocks = []
        equal = np.flatnonzero(problem.equal & (goal.penalties > 0))
        if len(equal):
            self._blocks.append(program.zero("equal", model.above(problem.part(equal)), equal))
        rows = np.flatnonzero(~problem.equal & (goal.penalties > 0))
        if not len(rows):
            return
        body = problem.part(rows) + goal.tightening[rows]
        places = np.flatnonzero(goal.is_elastic[rows])
        elastic, excess = rows[places], np.maximum(body(model.centre)[places], 0.0)
        body = model.above(body)
        if len(elastic):
            sizes = goal.units.rows[elastic]
            slacks = program.add_columns("slack", elastic, 0.0, centre=excess, scale=sizes * zoom)
            program.add_cost(Affine.of(slacks, goal.penalties[elastic] / sizes))
            body = body - Affine.of(slacks).gathered(places, len(rows))
        self._blocks.append(program.nonpositive("row", body, rows))
