"""The exact model of a search, held to about the objective of its best point.

That rules out many scenarios and pieces beforehand. The best point itself stays feasible, so a
solver that finds no point is refuted.
"""

from __future__ import annotations

import copy

import numpy as np

from pyomo_adc.algorithm.run import Run
from pyomo_adc.convex.affine import Vector, padded
from pyomo_adc.errors import ModelError
from pyomo_adc.exact.formulation import Formulation, Scope
from pyomo_adc.exact.guessing import guess_bounds
from pyomo_adc.exact.tightening import has_big_ms
from pyomo_adc.exact.translation import Translation
from pyomo_adc.graph.sample import finite
from pyomo_adc.graph.statement import Statement
from pyomo_adc.reformulate.chain import Chain
from pyomo_adc.search.incumbents import Incumbents

SHARE = 0.9  # of the gap that is sought, so that rounding cannot spoil the proof
#: Of the objective: how much worse than the best point a nonlinear solver's points may be. It gets
#: no start, and needs room to find one.
ROOM = 1e-2
#: Of guessed bounds, in likely sizes. A wider one weakens the relaxation, and so slows the solver.
WIDTHS = (2.0, 40.0, 800.0)


class ExactModel:
    """The formulation's first columns are the `slots`, which the search's problem has too."""

    def __init__(
        self,
        statement: Statement,
        run: Run,
        incumbents: Incumbents,
        scope: Scope = Scope.ANY,
    ) -> None:
        """Raise `ModelError` if some part has no exact form within the `scope`."""
        self._run = run
        self._incumbents = incumbents
        self._open: Formulation | None = None  # as it was before any guess
        chain = Chain(statement, "guess" if scope is Scope.MILP else "exact")
        variables = chain.statement.variables
        slots = [s for s, v in variables.items() if s in statement.variables or v.integer]
        self.slots = np.array(slots, dtype=np.intp)
        self.formulation = Translation(chain.statement, scope=scope).formulation
        self.constant = float(run.problem.objective.constant[0])
        self.is_linear = self.formulation.program.is_linear

    @property
    def values(self) -> Vector:
        """By slot, the values at the best feasible point, or else at the start."""
        best = self._incumbents.feasible
        return self._run.evaluate(self._run.start, 0.0).values if best is None else best.values

    @property
    def gap(self) -> float:
        """The gap to ask a solver for."""
        return SHARE * self._incumbents.fine_gap

    @property
    def guesses(self) -> bool:
        """Whether it has guessed bounds, and so gives points but no bound."""
        return self._open is not None

    def guess(self, width: float) -> None:
        """Guess the bounds that are missing, in place of any earlier guess."""
        self._open = self._open or self.formulation
        self.formulation = copy.copy(self._open)
        self.formulation.ends = self._open.ends.copy()
        self.formulation.implications = [copy.copy(each) for each in self._open.implications]
        guess_bounds(self.formulation, width)

    def hold_to_best(self) -> None:
        """Leave out the points that are clearly worse than the best."""
        formulation = self.formulation
        formulation.known = self.values[self.slots]
        best = self._incumbents.feasible
        if best is not None:
            room = (self.gap if self.is_linear else ROOM) * abs(best.objective - self.constant)
            cutoff = best.objective + room + self._incumbents.accuracy
            formulation.nonpositive(formulation.program.cost - cutoff)

    def start(self, width: int) -> Vector | None:
        """The best feasible point in so many columns, with NaN for those that it does not give."""
        if self._incumbents.feasible is None:
            return None
        return padded(self.values[self.slots], width, np.nan)

    def point(self, columns: Vector) -> Vector:
        """The search's variables at a solver's point, with the hidden ones solved for."""
        problem = self._run.problem
        values = finite(self.values).copy()
        values[self.slots] = columns[: len(self.slots)]
        values[problem.graph.variables] = problem.answered(values, self._run.watch)[0]
        values[self.slots] = columns[: len(self.slots)]
        return problem.clipped(values[problem.graph.variables])


def linear_model(
    statement: Statement, run: Run, incumbents: Incumbents, scope: Scope
) -> ExactModel | None:
    """The exact model as a MILP with proved big-Ms, or else with guessed ones; None if it is beyond
    the `scope`."""
    try:
        model = ExactModel(statement, run, incumbents, scope)
    except ModelError:
        return None
    formulation = model.formulation
    if len(formulation.program.exclusions):
        return None
    formulation.known = model.values[model.slots]
    if not (formulation.is_exact and has_big_ms(formulation, run.watch)):
        model.guess(WIDTHS[0])
    return model
