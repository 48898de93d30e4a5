"""One start's bookkeeping: its evaluators, its solves so far, and the best true point."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_adc.algorithm.merit import Merit
from pyomo_adc.algorithm.outcome import Ending, Outcome, Stop
from pyomo_adc.algorithm.settings import Settings
from pyomo_adc.algorithm.subproblem import Plan, Subproblem
from pyomo_adc.audit.feasibility import Point, judge
from pyomo_adc.audit.gap import accuracy, relative_gap
from pyomo_adc.audit.limits import Limits
from pyomo_adc.convex.affine import Vector
from pyomo_adc.convex.program import Program
from pyomo_adc.convex.solution import Solution, Status
from pyomo_adc.convex.subsolver import Subsolver
from pyomo_adc.errors import SolverFailure
from pyomo_adc.graph.evaluation import Evaluation, OpenGraph
from pyomo_adc.graph.family import Context
from pyomo_adc.graph.problem import Problem
from pyomo_adc.graph.protocols import Lazy, Searching

Observer = Callable[[dict[str, Any]], Any]
#: A step that leaves a term's domain is cut back by these shares: first by a solver's error alone.
RETREATS = (1e-9, 1e-6, 1e-3, 0.1, 0.5, 0.9, 0.999)


@dataclass
class Step:
    """A solved subproblem. Without a point, `new` is the centre and `status` says why."""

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
        return self.solution.has_point

    @cached_property
    def multipliers(self) -> Vector:
        return self.subproblem.multipliers(self.solution)

    @cached_property
    def slacks(self) -> Vector:
        return self.subproblem.slacks(self.solution)

    def repaired(self, merit: Merit) -> float:
        """How far the models say that the penalties fall."""
        return float(merit.penalties @ (merit.excess(self.centre) - self.slacks).sum(axis=0))

    def predicted(self, merit: Merit) -> float:
        """The gain in `merit` that the models promise."""
        return self.subproblem.objective_gain(self.solution) + self.repaired(merit)

    def required(self) -> Step:
        """The step, which had a feasible point and a bounded objective, or else a failure."""
        if not self.is_solved:
            raise SolverFailure(self.solution.message)
        return self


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
        self.problem = problem
        self.settings = settings
        self.context = context
        self.subsolver = subsolver
        self.number = number
        self.watch = context.watch
        self.graph = OpenGraph(problem.graph, context)
        self.random = np.random.default_rng([settings.seed, number])
        self.history: list[dict[str, Any]] = []
        self.best: Point | None = None
        #: The problem as it was given. While it has integers, `problem` is a continuous part of it.
        self.whole = problem
        self.incumbent: Point | None = None  # the best feasible point of that
        self.bound = -np.inf  # on its objective
        self.k = 0
        #: Whether the followers' search has run, and whether it leaves other starts nothing to do.
        self.has_searched = self.is_searched_out = False
        #: Whether the start is so good that no step should trade feasibility for the objective.
        self.stays_feasible = False
        #: The search's best point, if that should be stationary. A step would only blur a vertex.
        self.searched: Evaluation | None = None
        self.start = problem.clipped(problem.start)
        #: By variable, the furthest that an accepted point has been from the start.
        self.travel = np.zeros(len(self.start))
        self._observer = observer
        self._judged: tuple[Evaluation, Point] | None = None

    def begin(self, problem: Problem) -> None:
        """Turn to another part of the whole problem."""
        self.problem = problem
        self.best = None
        self.k = 0
        self.has_searched = self.is_searched_out = False

    def raise_bound(self, bound: float) -> None:
        self.bound = max(self.bound, bound)

    def accuracy(self, point: Point) -> float:
        with self.watch.paused():
            evaluation = self.graph.evaluate(point.x)
        return accuracy(self.whole, evaluation, self.travel)

    def gap_of(self, point: Point) -> float:
        if not -np.inf < self.bound < point.objective:
            return np.inf if self.bound == -np.inf else 0.0
        return relative_gap(self.whole, point.objective, self.bound, self.accuracy(point))

    def with_bound(self, outcome: Outcome) -> Outcome:
        if outcome.ending in (Ending.INFEASIBLE, Ending.UNBOUNDED):
            return outcome
        point = outcome.point if outcome.is_feasible else None
        return replace(
            outcome, bound=self.bound, gap=np.inf if point is None else self.gap_of(point)
        )

    @property
    def has_searches(self) -> bool:
        """Whether some term looks for better points from other starts, or some follower does."""
        searches = (each for each in self.graph.evaluators if isinstance(each, Searching))
        return any(each.restarts for each in searches) or any(
            each.is_exposed for each in self.problem.responses
        )

    def restart(self, x: Vector) -> None:
        """Measure moves from there, and begin with the first approximations."""
        self.start = self.problem.clipped(x)
        self.travel = np.zeros(len(x))
        self.k = 0

    def evaluate(self, x: Vector, gamma: float | Vector) -> Evaluation:
        self.watch.check()
        return self.graph.evaluate(self.problem.clipped(x), gamma)

    def true_evaluation(self, x: Vector) -> Evaluation:
        """It is usually the last that was judged."""
        last = self._judged and self._judged[0]
        return (
            last if last and last.is_true and np.array_equal(last.x, x) else self.evaluate(x, 0.0)
        )

    def visit(self, point: Evaluation) -> None:
        """Note that the run has moved there."""
        self.travel = np.maximum(self.travel, np.abs(point.x - self.start))

    def limits(self, point: Evaluation) -> Limits:
        travel = np.maximum(self.travel, np.abs(point.x - self.start))
        return Limits(travel, self.settings.tolerance, self.settings.feasibility_tolerance)

    def judge(self, point: Evaluation, keep: bool = True) -> Point:
        """The true values there. With `keep`, it may become the best point."""
        if self._judged is None or self._judged[0] is not point:
            self._judged = point, self._true(point)
        judged = self._judged[1]
        if keep and judged.beats(self.best):
            self.best = judged
        if (
            keep
            and judged.feasible
            and judged.beats(self.incumbent)
            and not self.whole.fractional(judged.x)
        ):
            self.incumbent = judged
        return judged

    def answered(self, point: Evaluation, relaxed_only: bool = False) -> Evaluation | None:
        """The point with its inner problems' solutions; None if one has none."""
        x, is_whole = self.problem.answered(point.values, self.watch, relaxed_only)
        return self.evaluate(x, 0.0 if relaxed_only else point.gamma) if is_whole else None

    def _true(self, point: Evaluation) -> Point:
        limits = self.limits(point)
        if not any(response.is_relaxed for response in self.problem.responses):
            return judge(
                self.problem, point if point.is_true else self.evaluate(point.x, 0.0), limits
            )
        true = self.answered(point, relaxed_only=True)
        if true is None:
            return Point(point.x, point.values, np.inf, np.inf, np.inf, None, False)
        return judge(self.problem, true, limits)

    def step(self, kind: str, merit: Merit, centre: Evaluation, plan: Plan, by: Any = None) -> Step:
        """Solve one subproblem, again and again while the families find rows that it lacks."""
        by = by or self.subsolver
        while True:
            subproblem = Subproblem(merit, centre, plan, by.is_linear)
            solution = self._attempt(kind, subproblem.program, centre, by)
            if not solution.has_point:
                if solution.status is Status.UNBOUNDED and _refined(subproblem, solution, None):
                    continue
                return Step(subproblem, solution, centre)
            known = self.graph.restrictions
            new = self.evaluate(solution.point[subproblem.x], centre.gamma)
            again = self.graph.restrictions > known
            again = again or (new.is_finite and _refined(subproblem, solution, new))
            if not (again or new.is_finite or kind == "entry"):
                new = self._retreat(centre, new)
            self._record(kind, new, centre)
            if not again:
                return Step(subproblem, solution, new)

    def solve(self, kind: str, program: Program, at: Evaluation, by: Subsolver) -> Solution:
        """Solve a program that gives no iterate. It is counted, with the values `at`."""
        solution = self._attempt(kind, program, at, by)
        if solution.has_point:
            self._record(kind, at, at)
        return solution

    def count(self, kind: str, at: Evaluation) -> None:
        """The same for a program that the caller is about to solve itself."""
        self.watch.check()
        self._check_limit()
        self._record(kind, at, at)

    def _attempt(self, kind: str, program: Program, at: Evaluation, by: Subsolver) -> Solution:
        """Every call that gives no point is recorded here."""
        self._check_limit()
        for solution in by.attempts(program):
            if not solution.has_point:
                self._record(kind, at, at)
                self._check_limit()
        return solution

    def _check_limit(self) -> None:
        if len(self.history) >= self.settings.iteration_limit:
            raise Stop(Ending.ITERATIONS)

    def _retreat(self, centre: Evaluation, new: Evaluation) -> Evaluation:
        """The point nearest to `new`, on the way from the centre, where every term is defined."""
        for share in RETREATS if centre.is_finite else ():
            nearer = self.evaluate(new.x + share * (centre.x - new.x), new.gamma)
            if nearer.is_finite:
                return nearer
        return centre if centre.is_finite else new

    def _record(self, kind: str, new: Evaluation, centre: Evaluation) -> None:
        point = self.judge(new)
        fractional = self.whole.fractional(point.x)
        row = {
            "start": self.number,
            "k": self.k,
            "kind": kind,
            "gamma": 0.0 if new.is_true else float(np.max(new.gamma)),
            "objective": self.problem.sense * point.objective + 0.0,
            "violation": max(point.violation, fractional),
            "feasible": point.feasible and not fractional,
            "step_length": float(np.linalg.norm(new.x - centre.x)),
            "seconds": self.watch.elapsed,
        }
        if np.isfinite(self.bound):
            row["bound"] = self.problem.sense * self.bound + 0.0
        self.history.append(row)
        if self._observer(row):
            raise Stop(Ending.INTERRUPT, "The callback asked to stop.")


def _refined(subproblem: Subproblem, solution: Solution, new: Evaluation | None) -> bool:
    found = False
    for depth, evaluator in enumerate(subproblem.centre.source.evaluators):
        if isinstance(evaluator, Lazy):
            sample = None if new is None else new.samples[depth]
            found |= evaluator.refine(subproblem.model, solution, sample)
    return found
