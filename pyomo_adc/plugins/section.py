"""A term, its approximation and its two models, as numbers at any points."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_adc.convex.affine import Affine, Vector
from pyomo_adc.convex.program import Program
from pyomo_adc.convex.solution import Status
from pyomo_adc.convex.subsolver import Subsolver
from pyomo_adc.errors import ModelError
from pyomo_adc.graph.composition import write_models
from pyomo_adc.graph.evaluation import OpenGraph
from pyomo_adc.graph.family import Context
from pyomo_adc.graph.form import stack
from pyomo_adc.graph.surrogate import Surrogate
from pyomo_adc.nonlinear.writing import WriteOut
from pyomo_adc.reading.components import current_value
from pyomo_adc.reading.reader import Reader, StandIn


def open_graph(reader: Reader, function: Affine) -> OpenGraph:
    """Of a function that was read, with no variables but its own."""
    for use in reader.required[WriteOut].uses if WriteOut in reader.required else ():
        if not use.give_envelope(reader.builder.nodes):
            raise ModelError(
                f"'{use.problem.name}' has models only in variables of its own, so no section. "
                "Plot pyo.value of it instead."
            )
    graph = reader.builder.graph(function.columns)
    return OpenGraph(graph, Context(np.ones(graph.size), standalone=True))


class Models:
    """Of one expression, centred at the variables' current values. Points follow `variables`."""

    def __init__(self, expr: Any, gamma: float) -> None:
        reader = Reader()
        self._function = stack([reader.form(expr, expr)])
        self._gamma = gamma
        self.variables: Sequence[Any] = list(reader.variables.values())
        for stand_in in (each for each in self.variables if isinstance(each, StandIn)):
            raise ModelError(
                f"`{expr}` has no section, since {stand_in} is a variable of its own. Give the "
                "inner term."
            )
        self.centre = np.array([current_value(variable) for variable in self.variables])
        self._graph = open_graph(reader, self._function)
        with np.errstate(all="ignore"):
            self._centre = self._graph.evaluate(self.centre, gamma)

    def at(self, x: Vector) -> tuple[float, ...]:
        """The true value, the approximation, the upper model and the lower model."""
        with np.errstate(all="ignore"):
            points = [self._graph.evaluate(x, gamma) for gamma in (0.0, self._gamma)]
            values = [float(self._function(point.values)[0]) for point in points]
            return *values, self._least(x, 1.0), -self._least(x, -1.0)

    def _least(self, x: Vector, sign: float) -> float:
        program = Program()
        ones = np.ones(len(self._centre.values))
        centre = self._centre
        columns = program.add_columns("x", len(x), x, x, x)
        model = Surrogate(program, centre.values, centre.graph.variables, columns, ones)
        program.add_cost(model.above(self._function * sign))
        try:
            write_models(model, centre)
        except ModelError:  # the term has no model on this side
            return np.nan
        solution = Subsolver().solve(program)
        if solution.status is Status.INFEASIBLE:
            return np.inf
        return program.objective(solution.point) if solution.has_point else np.nan


def section(term: Any, variable: Any, grid: Vector, gamma: float) -> Any:
    """The four rows of `Models.at`, as one variable runs over `grid`."""
    models = Models(term.expr, gamma)
    moves = np.array([own is variable for own in models.variables], dtype=bool)
    if not moves.any():
        raise ModelError(
            f"'{term.name}' does not depend on '{variable.name}'. Give an unfixed variable of it."
        )
    return np.array([models.at(np.where(moves, value, models.centre)) for value in grid]).T
