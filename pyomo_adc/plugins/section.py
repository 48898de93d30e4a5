"""A term, its approximation and its two models, as numbers at any points."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue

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
from pyomo_adc.reading.term import TermData


def open_graph(reader: Reader, function: Affine) -> OpenGraph:
    """Open the graph of a function that was read. It may have no variables but the function's
    own."""
    uses = reader.required[WriteOut].uses if WriteOut in reader.required else ()
    for use in uses:
        if not use.give_envelope(reader.builder.nodes):
            raise ModelError(
                f"'{use.problem.name}' cannot be plotted, since its models need variables of their "
                "own. Plot pyo.value of it instead."
            )
    graph = reader.builder.graph(function.columns)
    return OpenGraph(graph, Context(np.ones(graph.size), standalone=True))


class Models:
    """The convex upper model and the concave lower model of one expression, centred at the
    variables' current values.

    A point lists its values in the order of `variables`.
    """

    def __init__(self, expr: NumericValue, gamma: float) -> None:
        reader = Reader()
        self._function = stack([reader.form(expr, expr)])
        self._gamma = gamma
        self.variables: Sequence[VarData] = list(reader.variables.values())
        for stand_in in (each for each in self.variables if isinstance(each, StandIn)):
            raise ModelError(
                f"`{expr}` cannot be plotted, since {stand_in} is a variable of its own. Give the "
                "inner term."
            )
        self.centre = np.array([current_value(variable) for variable in self.variables])
        self._graph = open_graph(reader, self._function)
        with np.errstate(all="ignore"):
            self._centre = self._graph.evaluate(self.centre, gamma)

    def at(self, x: Vector) -> tuple[float, ...]:
        """Return the true value, the approximation, the upper model and the lower model at `x`."""
        with np.errstate(all="ignore"):
            points = [self._graph.evaluate(x, gamma) for gamma in (0.0, self._gamma)]
            values = [float(self._function(point.values)[0]) for point in points]
            return *values, self._least(x, 1.0), -self._least(x, -1.0)

    def _least(self, x: Vector, sign: float) -> float:
        """Return the upper model of `sign * function` at `x`, by minimising over the model's own
        variables.

        It is infinite outside the model's domain, and NaN if there is no such model or the solver
        fails.
        """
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


def section(term: TermData, variable: VarData, grid: Vector, gamma: float) -> Vector:
    """Return the four values of `Models.at` as four rows, as one variable runs over `grid`."""
    models = Models(term.expr, gamma)
    moves = np.array([own is variable for own in models.variables], dtype=bool)
    if not moves.any():
        raise ModelError(
            f"'{term.name}' does not depend on '{variable.name}'. Give an unfixed variable of it."
        )
    return np.array([models.at(np.where(moves, value, models.centre)) for value in grid]).T
