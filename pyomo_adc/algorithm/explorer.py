"""Steps from other points than the loop's, of which the best is kept if it truly is better."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from pyomo_adc.algorithm.penalties import AMPLE
from pyomo_adc.algorithm.planning import SOLVER_ERROR, scales
from pyomo_adc.algorithm.state import State
from pyomo_adc.algorithm.steps.cuts import Bundles
from pyomo_adc.algorithm.steps.majorizer import HORIZON
from pyomo_adc.algorithm.steps.trust_region import PROXIMAL
from pyomo_adc.algorithm.subproblem import Subproblem
from pyomo_adc.convex.affine import Affine, Indices, Vector
from pyomo_adc.convex.program import Program
from pyomo_adc.convex.solution import Status
from pyomo_adc.graph.evaluation import Evaluation
from pyomo_adc.graph.family import Evaluator
from pyomo_adc.graph.protocols import Models

#: Given a number, it gives a point that meets the bounds and the affine rows.
StartSource = Callable[[int], Vector]


class Explorer:
    """It carries out the protocol `Explorer` of `graph/protocols.py`, for searches and remedies.

    Only the solutions of subproblems can become `best`, so that `best` meets the exact rows.
    """

    def __init__(
        self,
        state: State,
        bundles: Bundles,
        kind: str,
        reaches_far: bool = False,
        starts: StartSource | None = None,
    ) -> None:
        """`kind` labels its steps in the history. Unless it `reaches_far`, they stay within
        the extents."""
        self._state = state
        self._kind = kind
        self._starts = starts
        self.random = state.run.random
        self.effort = min(state.run.settings.effort, 1.0)  # beyond 1, other starts search anew
        self.follows_smoothing = False
        self.budget = state.run.shared.budget
        self.best = state.point
        problem = state.problem
        extent = state.radii.extent
        found = scales(state, extent, np.inf)
        elastic = problem.sides & ~state.exact
        # Far from here the multipliers are others, so the penalties must be ample.
        is_raised = elastic.any(axis=0) & reaches_far
        ample = AMPLE * state.natural_penalties() * is_raised
        self._merit = replace(state.merit, penalties=np.maximum(state.merit.penalties, ample))
        self._unit = found.unit
        self._open = replace(
            found.plan,
            hard=state.exact,
            elastic=elastic,
            shifts=None,
            horizon=HORIZON * extent,
            stand_ins=bundles.for_trial(extent),
        )
        self._boxed = replace(self._open, radii=extent, proximal=PROXIMAL * found.unit / extent**2)
        self._needs_box = bool(bundles) or not reaches_far
        self._to_beat = -SOLVER_ERROR

    def program(self, models: Mapping[Evaluator, Models]) -> tuple[Program, Indices]:
        """The subproblem at `best`, with `models` standing in; and the variables' columns."""
        plan = replace(self._boxed, proximal=None) if self._needs_box else self._open
        plan = replace(plan, stand_ins={**plan.stand_ins, **models})
        subproblem = Subproblem(self._merit, self.best, plan)
        return subproblem.program, subproblem.x

    def count(self) -> None:
        """Record a solve that the search is about to make itself."""
        self._state.run.count(self._kind, self.best)

    def goals(self, evaluator: Evaluator) -> tuple[Affine, Vector]:
        """The objective, and the sides that read the evaluator's terms or are not exact; and the
        derivatives of these by those terms."""
        problem = self._state.problem
        depth = self.best.source.evaluators.index(evaluator)
        sides, rows = np.nonzero(problem.sides & ~problem.affine_rows)
        signs = 1.0 - 2 * sides
        goals = Affine.stack([problem.objective, problem.rows.take(rows) * signs])
        slopes = self.best.tangents(goals, depth + 1).to_sparse(problem.graph.size)
        derivatives = slopes[:, problem.graph.layers[depth].slots].toarray()
        wanted = derivatives.any(axis=1) | np.append(True, ~self._state.exact[sides, rows])
        return goals.take(np.flatnonzero(wanted)), derivatives[wanted]

    def merit(self, point: Evaluation) -> float:
        """How far the penalty function at `point` is above the loop's, in the unit of cost."""
        return -self._merit.gain(self._state.point, point) / self._unit

    def evaluate(self, x: Vector) -> Evaluation:
        """The graph at `x`; or `best`, if some term is undefined there."""
        point = self._state.run.evaluate(x, self.best.gamma)
        return point if point.is_finite else self.best

    def start(self, number: int) -> Evaluation:
        """The graph at the search's start of that number."""
        assert self._starts is not None
        return self.evaluate(self._starts(number))

    def step(
        self, centre: Evaluation, models: Mapping[Evaluator, Models] | None = None
    ) -> Evaluation:
        """The solution of the subproblem at `centre`, or the centre if there is none. A subproblem
        that is unbounded is solved again within the extents."""
        run = self._state.run
        plans = (self._boxed,) if self._needs_box else (self._open, self._boxed)
        for plan in plans:
            plan = replace(plan, stand_ins={**plan.stand_ins, **(models or {})})
            step = run.step(self._kind, self._merit, centre, plan)
            if step.status is not Status.UNBOUNDED:
                break
        if step.is_solved and step.new is not centre:
            self.offer(step.new)
        return step.new

    def offer(self, point: Evaluation) -> None:
        """Make `point` the best, if it beats the best by more than a solver's error."""
        merit = self.merit(point)
        if merit < self._to_beat and self._merit.improves(self._state.point, point):
            self.best = point
            self._to_beat = merit - SOLVER_ERROR

    def adopt(self) -> bool:
        """Move the loop to the best point. Return False if it is there already."""
        state = self._state
        if self.best is state.point:
            return False
        state.set_penalties(self._merit.penalties)
        state.move_to(self.best)
        state.resume()
        return True
