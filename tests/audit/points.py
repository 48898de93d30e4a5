"""Small models in any units, put before the audit at a given point without running the loop."""

from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_adc.audit.conflict import conflict
from pyomo_adc.audit.feasibility import judge
from pyomo_adc.audit.limits import Limits
from pyomo_adc.audit.ray import has_ray
from pyomo_adc.audit.stationarity import Question, audit
from pyomo_adc.convex.program import Program
from pyomo_adc.convex.subsolver import Subsolver
from pyomo_adc.graph.composition import write_models
from pyomo_adc.graph.evaluation import OpenGraph
from pyomo_adc.graph.family import Context
from pyomo_adc.graph.surrogate import Surrogate
from pyomo_adc.reading.model import read_model
from pyomo_adc.reading.reader import Reader

TOLERANCE = 1e-4
FEASIBILITY_TOLERANCE = 1e-6


class Units(NamedTuple):
    """The model's variables are `x / unit`, and its rows and its cost are multiplied."""

    first: float = 1.0  # the unit of the first variable
    others: float = 1.0
    rows: float = 1.0
    cost: float = 1.0


UNITS = {
    "plain": Units(),
    "small": Units(1e6, 1e6, 1e-7, 1e-9),
    "large": Units(1e-6, 1e-6, 1e7, 1e9),
    "mixed": Units(1e-5, 1e4, 1e-3, 1e6),
}
in_any_units = pytest.mark.parametrize("units", UNITS.values(), ids=UNITS)


class At:
    """A model at the point `x`, which each variable has reached by a move of 1 in plain units.

    `cost` and the rows are functions of the variables. Rows are at most zero, or `equal` to it.
    `terms(model, *x)` may declare terms, and return further arguments for those functions.
    """

    def __init__(self, x, units, cost=None, rows=(), equal=(), bounds=(), terms=None):
        self.units = units
        self._sizes = sizes = [units.first, *[units.others] * (len(x) - 1)]
        self.model = m = pyo.ConcreteModel()
        m.x = pyo.Var(range(len(x)), initialize=np.divide(x, sizes).tolist())
        for at, ends in enumerate(bounds):
            m.x[at].bounds = [None if end is None else end / sizes[at] for end in ends]
        plain = [size * m.x[at] for at, size in enumerate(sizes)]
        plain += terms(m, *plain) if terms else []
        m.cost = pyo.Objective(expr=units.cost * cost(*plain) if cost else 0)
        m.equal = pyo.Constraint(
            range(len(equal)), rule=lambda m, i: units.rows * equal[i](*plain) == 0
        )
        m.row = pyo.Constraint(
            range(len(rows)), rule=lambda m, i: units.rows * rows[i](*plain) <= 0
        )
        reading = read_model(m, Reader())
        self.problem = problem = reading.statement.problem()
        context = Context(np.ones(problem.graph.size), exact=True, standalone=True)
        self.point = OpenGraph(problem.graph, context).evaluate(problem.start)
        travel = np.array([1 / sizes[variable.index()] for variable in reading.variables])
        self.limits = Limits(travel, TOLERANCE, FEASIBILITY_TOLERANCE)

    def verdict(self):
        """The audit's verdict on the model's own objective, with all rows and no tightening."""
        problem = self.problem
        every = np.ones(len(problem.rows), dtype=bool)
        question = Question(problem, self.point, problem.objective, every, np.zeros(len(every)))
        return audit(question, self.limits)

    def is_stationary(self):
        return self.verdict().stationary

    def multipliers(self):
        """The multipliers in plain units: those of the equalities, and then of the other rows."""
        verdict = self.verdict()
        assert verdict.stationary
        found = verdict.examination.row_multipliers(verdict.first)
        return found * self.units.rows / self.units.cost

    def judged(self):
        """The point with its feasibility, as the audit judges it."""
        return judge(self.problem, self.point, self.limits)

    def conflict(self, among):
        """The names in a proof of infeasibility from this point, or None."""
        return conflict(self.problem, self.point, self.limits, among)

    def has_ray(self):
        """Whether the majorizer at the point has a ray. The point must be feasible."""
        assert self.judged().feasible
        problem = self.problem
        point = self.point
        lengths = self.limits.travel
        program = Program()
        x = program.add_columns("x", len(lengths), problem.lower, problem.upper, point.x, lengths)
        model = Surrogate(program, point.values, problem.graph.variables, x, point.change(lengths))
        program.add_cost(model.above(problem.objective))
        sides, rows = np.nonzero(problem.sides)
        program.nonpositive("rows", model.above(problem.rows.take(rows) * (1.0 - 2 * sides)))
        write_models(model, point)
        return has_ray(program, Subsolver().solve)
