"""Mixed-integer steps: the paper's subproblem with its integers kept."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pyomo_adc.algorithm.accelerated import GAMMA_RATIO
from pyomo_adc.algorithm.outcome import Ending, Stop
from pyomo_adc.algorithm.penalties import AMPLE
from pyomo_adc.algorithm.planning import slot_radii
from pyomo_adc.algorithm.radii import first_lengths
from pyomo_adc.algorithm.state import State
from pyomo_adc.algorithm.steps.cuts import Bundles
from pyomo_adc.algorithm.subproblem import Plan, Step
from pyomo_adc.audit.feasibility import gains
from pyomo_adc.convex.affine import Affine, Mask, Vector
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.convex.solution import Backend
from pyomo_adc.errors import ModelError
from pyomo_adc.graph.evaluation import Evaluation
from pyomo_adc.graph.family import Evaluator
from pyomo_adc.graph.problem import Problem
from pyomo_adc.graph.protocols import Models
from pyomo_adc.milp.mixed_integer import MixedInteger
from pyomo_adc.search.state import Search

STEP_GAMMA = GAMMA_RATIO**4  # an approximated term's, in a step: near its limit, yet not stiff
#: A proposal is judged by a descent, so its MILP gets little work.
NODES = 50
ROUNDS = 1
FOLLOWED = 10  # steps in one turn
CURVED_GAP = 1e-2


class IntegerSteps:
    """Steps that are solved to the gap that the search seeks."""

    def __init__(self, search: Search) -> None:
        self._search = search
        constant = float(search.problem.objective.constant[0])
        gap = search.incumbents.sought_gap
        self.solver = MixedInteger(search.job.backend, search.budget, gap, constant)

    def centre(self, x: Vector) -> Evaluation:
        """The graph at `x`, as the centre of a step."""
        return self._search.run.evaluate(x, STEP_GAMMA * (not self._search.problem.is_convex))

    def step(
        self,
        problem: Problem,
        centre: Evaluation,
        stand_ins: Mapping[Evaluator, Models],
        is_tangent: bool = False,
    ) -> Step:
        """Solve (30) with integers and no proximal term. Sides that are not exact get ample
        penalties, and all get their leeway, so that no rounding rules out a choice of integers.

        `problem` may have more rows than the search's. With `is_tangent`, smooth nodes are their
        tangents, and only the affine rows are hard.
        """
        run = self._search.run
        run.visit(centre)
        state = State(run, problem, centre)
        lengths = np.maximum(run.travel, first_lengths(problem))
        radius = slot_radii(centre, np.where(problem.integer, 1.0, lengths))
        is_hard = problem.convex_sides & (problem.is_convex or state.exact)
        if is_tangent:
            is_hard = problem.sides & problem.affine_rows
        plan = Plan(
            radius,
            positive(problem.rows.largest(radius)),
            is_hard,
            problem.sides & ~is_hard,
            stand_ins=stand_ins,
            curvature=Affine.stack([]) if is_tangent else None,
        )
        merit = replace(
            state.merit, penalties=AMPLE * state.merit.penalties, tightening=-problem.leeway
        )
        return run.step("integer", merit, centre, plan, self.solver)

    def no_integer_point(self) -> Stop:
        """The end of a search whose infeasibility rests on the mixed-integer solver."""
        return Stop(
            Ending.INFEASIBLE,
            f"The mixed-integer solver ({self.solver.name}) proved that no integer values meet "
            "the constraints.",
        )


class Proposals(IntegerSteps):
    """Steps with little work, which only propose integers."""

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        self.solver.gap = CURVED_GAP if is_curved(search.problem) else self.solver.gap
        self.solver.nodes = math.ceil(NODES * max(search.settings.effort, 1.0))
        self.solver.rounds = ROUNDS

    def proposal(self, problem: Problem, x: Vector, is_tangent: bool = False) -> Vector | None:
        """The solution of the step at `x`, or None if it has none."""
        centre = self.centre(x)
        if not centre.is_finite:
            return None
        stand_ins = Bundles(centre).for_true_step(np.ones(len(x)), 0.0)
        step = self.step(problem, centre, stand_ins, is_tangent)
        return step.solution.point[step.subproblem.x] if step.is_solved else None

    def follow(self, x: Vector | None) -> None:
        """Try the integers of `x`, and then those of a step from there, while that gains."""
        search = self._search
        reached = None
        for _ in range(FOLLOWED):
            point = search.try_integers(x)
            if point is None or not gains(point, reached):
                return
            reached = point
            x = self.proposal(search.problem, point.x)


def is_curved(problem: Problem) -> bool:
    """Whether some node is smooth and nonlinear."""
    return any(layer.smooth for layer in problem.graph.layers)


def is_pure(problem: Problem) -> bool:
    """Whether all variables that are free are integers."""
    return bool((problem.integer | (problem.lower == problem.upper)).all())


def is_combinatorial(problem: Problem) -> bool:
    """Whether it has only integers and no smooth node, so that each step is only a MILP."""
    return is_pure(problem) and not is_curved(problem)


def other_than(problem: Problem, points: list[Vector]) -> Affine:
    """For each point, the row `1 - sum |binary - its value there| <= 0`, which cuts it off."""
    binary = np.flatnonzero(is_binary(problem))
    at_upper = np.array([np.round(x[binary]) > problem.lower[binary] for x in points])
    at_upper = at_upper.reshape(len(points), len(binary))
    ends = np.where(at_upper, -problem.upper[binary], problem.lower[binary])
    signs = np.where(at_upper, 1.0, -1.0)
    return Affine.matrix(signs, problem.graph.variables[binary], 1 + ends.sum(axis=1))


def is_binary(problem: Problem) -> Mask:
    """By variable, whether it is an integer with exactly two values."""
    return problem.integer & (problem.upper - problem.lower == 1)


def require_sets(problem: Problem, backend: Backend | None) -> None:
    """Raise `ModelError` if SOS sets are left that binaries could not replace, and the subsolver
    has no such sets."""
    if len(problem.exclusions) and not getattr(backend, "takes_sets", False):
        name = problem.variable_names[problem.exclusions[0, 0]]
        raise ModelError(
            f"'{name}' is in an SOS set, and has no finite bounds. Give it bounds, or give a "
            "subsolver that has SOS sets, such as 'cbc' or 'scip_direct'."
        )
