"""One start's state: its evaluators, its steps so far, and the best true point among them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_adc.algorithm.outcome import Certificate, Ending, Outcome, Point, Stop
from pyomo_adc.algorithm.settings import Settings
from pyomo_adc.algorithm.subproblem import Goal, Subproblem
from pyomo_adc.algorithm.units import magnitudes
from pyomo_adc.convex.affine import Mask, Vector
from pyomo_adc.convex.program import Kind
from pyomo_adc.convex.solution import Solution, Status
from pyomo_adc.convex.subsolver import Subsolver
from pyomo_adc.errors import SolverFailure
from pyomo_adc.graph.evaluation import Evaluation, OpenGraph
from pyomo_adc.graph.family import Context
from pyomo_adc.graph.problem import Problem

Observer = Callable[[dict[str, Any]], Any]
MOST_CUT_ROUNDS = 200
RETREATS = (1 - 1e-9, 1 - 1e-6, 0.999, 0.9, 0.5, 0.1, 1e-3, 1e-6)
RIGID = {Kind.NORM, Kind.EXP, Kind.POWER, Kind.SMOOTH}  # cones that lose accuracy under zoom


@dataclass
class Step:
    """A solved subproblem. Without a point, `new` is the centre and `status` says why."""

    status: Status
    centre: Evaluation
    new: Evaluation
    predicted: float  # the models' merit at `new`
    length: float
    multipliers: Vector
    used: Mask  # by side and slot
    subproblem: Subproblem
    solution: Solution

    @property
    def is_solved(self) -> bool:
        return self.solution.has_point


class Run:
    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        context: Context,
        subsolver: Subsolver,
        observer: Observer,
        number: int,
    ) -> None:
        self.problem, self.settings, self.subsolver = problem, settings, subsolver
        self.watch, self._observer, self.number = context.watch, observer, number
        self.context, self.graph = context, OpenGraph(problem.graph, context)
        self.random = np.random.default_rng([settings.seed, number])
        self.history: list[dict[str, Any]] = []
        self.best: Point | None = None
        self.k = 0
        self._rigid = False

    def evaluate(self, x: Vector, gamma: float | Vector) -> Evaluation:
        self.watch.check()
        return self.graph.evaluate(x, gamma)

    def judge(self, point: Evaluation) -> Point:
        """The true values there. The best point so far is kept."""
        problem = self.problem
        true = point if point.is_true else self.evaluate(point.x, 0.0)
        excess, objective = problem.excess(true.values), float(problem.objective(true.values)[0])
        violation, relative, worst = float(excess.max(initial=0.0)), 0.0, -1
        if not true.is_finite:
            violation = relative = np.inf
        elif violation > 0:
            ratios = excess / magnitudes(problem, true)
            relative, worst = float(ratios.max()), int(ratios.argmax())
        feasible = relative <= self.settings.feasibility_tolerance
        judged = Point(point.x, objective, violation, relative, worst, feasible)
        if judged.beats(self.best):
            self.best = judged
        return judged

    def step(
        self,
        kind: str,
        goal: Goal,
        centre: Evaluation,
        weight: float,
        zoom: float = 1.0,
        models: Sequence[Any] | None = None,
    ) -> Step:
        """Solve one subproblem, with any rows that the families find missing, and record it."""
        if len(self.history) >= self.settings.iteration_limit:
            raise Stop(Ending.ITERATIONS)
        zoom, cut_rounds = max(zoom, 0.3) if self._rigid else zoom, 0
        while True:
            subproblem = Subproblem(
                self.problem, goal, centre, weight, zoom, models, self.subsolver.is_linear
            )
            self._rigid = bool(subproblem.program.kinds & RIGID)
            solution, new = self.subsolver.solve(subproblem.program), centre
            if zoom < 1 and not _fits(subproblem, solution):
                zoom = min(1.0, zoom * 1e3)
                continue
            known = self.graph.restrictions
            if solution.has_point:
                new = self.evaluate(solution.point[subproblem.x], centre.gamma)
            if self.graph.restrictions > known and cut_rounds < MOST_CUT_ROUNDS:
                cut_rounds += 1
            elif not self._refined(subproblem, solution, new):
                break
        if not new.is_finite and centre.is_finite and kind != "entry":
            new = self._retreat(centre, new)
        solved, length = solution.has_point, goal.units.length(new.x - centre.x)
        predicted = subproblem.predicted(solution) if solved else np.inf
        multipliers, used = subproblem.multipliers(solution), subproblem.model.used
        self._record(kind, new, length)
        return Step(
            solution.status, centre, new, predicted, length, multipliers, used, subproblem, solution
        )

    def require(self, step: Step) -> Step:
        """The step, which had a feasible point and a bounded objective, or else a failure."""
        if not step.is_solved:
            raise SolverFailure(step.solution.message)
        return step

    def audit(self, step: Step) -> None:
        """Before a success that rests on an outside solver's step, have that step confirmed."""
        program = step.subproblem.program
        other = self.subsolver.second_opinion(program)
        if other is not None and other.status is not Status.FAILED:
            best = program.objective(other.point) if other.has_point else -np.inf
            if program.objective(step.solution.point) > best + 1e-5 * (
                1 + 1e-3 * abs(step.predicted)
            ):
                raise SolverFailure("it called a point optimal that does not solve the subproblem")

    def success(
        self, ending: Ending, point: Point, step: Step, goal: Goal, eta: float, beta: float
    ) -> Outcome:
        self.audit(step)
        multipliers = step.multipliers * goal.units.objective if step.solution.multipliers else None
        return Outcome(ending, "", point, Certificate(float(eta), float(beta), self.k), multipliers)

    def _refined(self, subproblem: Subproblem, solution: Solution, new: Evaluation) -> bool:
        if not (new.is_finite if solution.has_point else solution.status is Status.UNBOUNDED):
            return False
        samples = new.samples if solution.has_point else [None] * len(new.samples)
        pairs = zip(new.evaluators, samples, strict=True)
        return sum(each.refine(subproblem.model, solution, sample) for each, sample in pairs) > 0

    def _retreat(self, centre: Evaluation, new: Evaluation) -> Evaluation:
        """The point nearest to `new`, on the way from the centre, where every term is defined."""
        for share in RETREATS:
            nearer = self.evaluate(centre.x + share * (new.x - centre.x), new.gamma)
            if nearer.is_finite:
                return nearer
        return centre

    def _record(self, kind: str, new: Evaluation, length: float) -> None:
        point = self.judge(new)
        row = {
            "start": self.number,
            "k": self.k,
            "kind": kind,
            "gamma": 0.0 if new.is_true else float(np.max(new.gamma)),
            "objective": self.problem.sense * point.objective + 0.0,
            "violation": point.violation,
            "feasible": point.feasible,
            "step_length": length,
            "seconds": self.watch.elapsed,
        }
        self.history.append(row)
        if self._observer(row):
            raise Stop(Ending.INTERRUPT, "The callback asked to stop.")


def _fits(subproblem: Subproblem, solution: Solution) -> bool:
    """Whether the solution is accurate, or at least of the length that was expected."""
    if solution.status is not Status.INACCURATE:
        return solution.status is Status.OPTIMAL
    columns, x = subproblem.program.columns, subproblem.x
    return bool((np.abs(solution.point[x] - columns.centre[x]) <= 10 * columns.scale[x]).all())
