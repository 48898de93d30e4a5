"""The paper's subproblem (30), or a trial step's, as a convex program; and its solution."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pyomo_adc.algorithm.merit import Merit
from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector
from pyomo_adc.convex.program import Program, Rows
from pyomo_adc.convex.proximal import add_polyhedral_squares
from pyomo_adc.convex.solution import Solution, Status
from pyomo_adc.errors import SolverFailure
from pyomo_adc.graph.composition import write_models
from pyomo_adc.graph.evaluation import Evaluation
from pyomo_adc.graph.family import Evaluator
from pyomo_adc.graph.problem import Problem
from pyomo_adc.graph.protocols import Models, Substituted
from pyomo_adc.graph.sample import finite
from pyomo_adc.graph.surrogate import Surrogate


@dataclass(frozen=True)
class Plan:
    """How to write one subproblem."""

    radius: Vector  # by slot, how far it is expected to move
    slack_radius: Vector  # the same by row
    hard: Mask  # by side and row: it is a constraint
    elastic: Mask  # by side and row: it has a penalised slack
    proximal: Vector | None = None  # by variable, lambda over its squared length
    radii: Vector | None = None  # by variable, a trust region
    horizon: Vector | None = None  # by variable; a bound that is further away is left out
    #: The models to write in place of those of some layers' evaluators.
    stand_ins: Mapping[Evaluator, Models] = field(default_factory=dict)
    #: Functions of the variables' steps whose squares are added. Smooth nodes are then tangents.
    curvature: Affine | None = None
    corrections: Vector | None = None  # by slot, to those tangents
    #: By row: hard affine rows times these are added to the cost, to cancel its large entries.
    shifts: Vector | None = None


class Subproblem:
    """Minimise `upper model of the objective + sum penalty * slack + squares`, subject to
    `upper model of side + tightening <= slack`. A hard side has no slack. The squares are the
    plan's proximal term and curvature."""

    def __init__(self, merit: Merit, centre: Evaluation, plan: Plan, linear: bool = False) -> None:
        """With `linear`, the proximal term is piecewise linear, so that an LP solver can take
        it."""
        self.merit = merit
        self.centre = centre
        self.plan = plan
        self.program = program = Program()
        problem = merit.problem
        variables = problem.graph.variables
        self.x = program.add_columns(
            "x", len(variables), *self._box(), centre.x, plan.radius[variables], problem.integer
        )
        program.exclusions = problem.exclusions
        self.model = model = Surrogate(program, centre.values, variables, self.x, plan.radius)
        for slots, evaluator, sample in centre.layers():
            if isinstance(evaluator, Substituted):
                model.substitute(slots, sample)
        model.second_order = plan.curvature is not None
        model.corrections = plan.corrections
        self._cost = model.above(problem.objective)
        program.add_cost(self._cost)
        self._blocks: list[tuple[Rows, Indices, float]] = []
        self._slacks: list[tuple[int, Indices, Indices]] = []
        self._add_rows()
        self._add_squares(linear)
        domain = centre.source.domain()[0]
        if len(domain) and (plan.radii is None or centre.is_finite):
            program.nonpositive("domain", model.above(domain))
        write_models(model, centre, plan.stand_ins)

    def objective_gain(self, solution: Solution) -> float:
        """How far the objective's model, with its curvature, falls from the centre to the
        solution."""
        step = solution.point - finite(self.program.columns.centre)
        gain = -self._cost.along(step)[0]
        if self.plan.curvature is not None:
            gain -= np.sum(self.plan.curvature.along(step[self.x]) ** 2)
        return float(gain)

    def slacks(self, solution: Solution) -> Vector:
        """By side and row, the violation that the models predict."""
        found = np.zeros(self.plan.hard.shape)
        for side, rows, columns in self._slacks:
            found[side, rows] = solution.point[columns]
        return found

    def multipliers(self, solution: Solution) -> Vector:
        """By row, its multiplier with its shift added back. An equality's is negative if its lower
        side binds."""
        found = np.zeros(len(self.merit.penalties))
        for block, rows, sign in self._blocks:
            found[rows] += sign * solution.multiplier(block)
        return found if self.plan.shifts is None else found + self.plan.shifts

    def _box(self) -> tuple[Vector, Vector]:
        """The variables' bounds, cut to the trust region, or left out beyond the horizon."""
        x = self.centre.x
        lower = self.merit.problem.lower
        upper = self.merit.problem.upper
        if self.plan.radii is not None:
            return np.maximum(lower, x - self.plan.radii), np.minimum(upper, x + self.plan.radii)
        if self.plan.horizon is not None:
            lower = np.where(x - lower > self.plan.horizon, -np.inf, lower)
            upper = np.where(upper - x > self.plan.horizon, np.inf, upper)
        return lower, upper

    def _add_squares(self, linear: bool) -> None:
        """Add the curvature, and the proximal term `sum proximal * step^2 / 2`, to the cost."""
        plan = self.plan
        x = self.centre.x
        if plan.curvature is not None:
            self.program.add_squared_cost(
                plan.curvature.renumbered(self.x) - plan.curvature.along(x)
            )
        if plan.proximal is not None:
            factors = np.sqrt(plan.proximal / 2)
            steps = Affine.of(self.x, factors, -factors * x)
            if linear:
                add_polyhedral_squares(self.program, steps)
            else:
                self.program.add_squared_cost(steps)

    def _add_rows(self) -> None:
        """Add each hard or elastic side. Those that can be equalities are written as such."""
        problem = self.merit.problem
        plan = self.plan
        whole = plan.hard.all(axis=0) & problem.affine_rows & (self.merit.tightening >= 0)
        if plan.shifts is not None:
            whole |= plan.shifts != 0
        if whole.any():
            self._add_equalities(np.flatnonzero(whole))
        for side, sign in enumerate((1.0, -1.0)):
            rows = np.flatnonzero((plan.hard[side] | plan.elastic[side]) & ~whole)
            if not len(rows):
                continue
            body = problem.part(rows) * sign + self.merit.tightening[rows]
            places = np.flatnonzero(plan.elastic[side, rows])
            excess = np.maximum(body(self.model.centre)[places], 0.0)
            body = self.model.above(body)
            if len(places):
                slacks = self._add_slacks(side, rows[places], excess)
                body = body - Affine.of(slacks).gathered(places, len(rows))
            self._blocks.append((self.program.nonpositive(f"row{side}", body, rows), rows, sign))

    def _add_slacks(self, side: int, rows: Indices, excess: Vector) -> Indices:
        """Add a penalised slack for one side of these rows, centred at `excess`. Return the
        columns."""
        radius = self.plan.slack_radius[rows]
        slacks = self.program.add_columns(f"slack{side}", rows, 0.0, centre=excess, scale=radius)
        self.program.add_cost(Affine.of(slacks, self.merit.penalties[rows]))
        self._slacks.append((side, rows, slacks))
        return slacks

    def _add_equalities(self, rows: Indices) -> None:
        """Add hard affine equalities, and shifted inequalities as `row + room = 0` with
        `room >= 0`. The shifts times these are zero, so adding them to the cost changes no
        solution."""
        problem = self.merit.problem
        part = problem.part(rows)
        body = self.model.above(part)
        places = np.flatnonzero(~problem.equal[rows])
        if len(places):
            present = np.maximum(-part(self.model.centre)[places], 0.0)
            radius = self.plan.slack_radius[rows[places]]
            room = self.program.add_columns("room", rows[places], 0.0, centre=present, scale=radius)
            body = body + Affine.of(room).gathered(places, len(rows))
        if self.plan.shifts is not None:
            self.program.add_cost(body * self.plan.shifts[rows])
        self._blocks.append((self.program.zero("equal", body, rows), rows, 1.0))


@dataclass
class Step:
    """A subproblem and its solution. If that has no point, `new` is the centre and `status` says
    why."""

    subproblem: Subproblem
    solution: Solution
    new: Evaluation

    @property
    def centre(self) -> Evaluation:
        return self.subproblem.centre

    @property
    def status(self) -> Status:
        return self.solution.status

    @property
    def is_solved(self) -> bool:
        """Whether the solver gave a point."""
        return self.solution.has_point

    @cached_property
    def multipliers(self) -> Vector:
        return self.subproblem.multipliers(self.solution)

    @cached_property
    def slacks(self) -> Vector:
        return self.subproblem.slacks(self.solution)

    def repaired(self, merit: Merit) -> float:
        """How far the models say that the penalty term falls: `sum penalty * (excess - slack)`."""
        return float(merit.penalties @ (merit.excess(self.centre) - self.slacks).sum(axis=0))

    def predicted(self, merit: Merit) -> float:
        """How far the models say that the penalty function falls."""
        return self.subproblem.objective_gain(self.solution) + self.repaired(merit)

    def required(self) -> Step:
        """This step, if it is solved. Otherwise raise `SolverFailure`."""
        if not self.is_solved:
            raise SolverFailure(self.solution.message)
        return self


def constrained(
    problem: Problem,
    centre: Evaluation,
    radius: Vector,
    proximal: Vector | None = None,
    stand_ins: Mapping[Evaluator, Models] | None = None,
    linear: bool = False,
) -> Subproblem:
    """Subproblem (30) with every side a constraint: no slacks, tightening or trust region."""
    nothing = np.zeros(len(problem.rows))
    no_sides = np.zeros_like(problem.sides)
    plan = Plan(radius, nothing, problem.sides, no_sides, proximal, stand_ins=stand_ins or {})
    return Subproblem(Merit(problem, nothing, nothing), centre, plan, linear)
