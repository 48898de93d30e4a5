"""One start's bookkeeping: its evaluators, its solves so far, and the best true point."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_adc.algorithm.merit import Merit
from pyomo_adc.algorithm.outcome import Ending, Outcome, Stop
from pyomo_adc.algorithm.settings import Settings
from pyomo_adc.algorithm.subproblem import Plan, Step, Subproblem
from pyomo_adc.audit.feasibility import Point, judge
from pyomo_adc.audit.gap import accuracy, relative_gap
from pyomo_adc.audit.limits import Limits
from pyomo_adc.audit.resolution import resolved
from pyomo_adc.convex.affine import Vector
from pyomo_adc.convex.program import Program
from pyomo_adc.convex.solution import Solution, Status
from pyomo_adc.convex.subsolver import Subsolver
from pyomo_adc.graph.evaluation import Evaluation, OpenGraph
from pyomo_adc.graph.family import Context
from pyomo_adc.graph.problem import Problem
from pyomo_adc.graph.protocols import Lazy, searching
from pyomo_adc.milp.mixed_integer import MixedInteger

#: It is given each entry of the history. A true answer stops the run.
Observer = Callable[[dict[str, Any]], object]
#: What the audit's limits depend on: the point, the problem, and the bytes of the moves.
LimitsKey = tuple[Evaluation, Problem, bytes]
#: A step that leaves a term's domain is cut back by these shares: first by a solver's error alone.
RETREATS = (1e-9, 1e-6, 1e-3, 0.1, 0.5, 0.9, 0.999)


class Run:
    """What outlives one descent. Every evaluation and every solver call goes through it, so that it
    can keep the history, the limits and the best point."""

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
        self.k = 0  # the outer iteration
        self.has_searched = False  # whether the search for a leader has run
        self.is_searched_out = False  # whether that search leaves other starts nothing to do
        #: Whether the start is so good that no step should trade feasibility for the objective.
        self.stays_feasible = False
        #: The search's best point, if that should be stationary. A step would only blur a vertex.
        self.searched: Evaluation | None = None
        self.start = problem.clipped(problem.start)
        #: By variable, the furthest that an accepted point has been from the start.
        self.travel = np.zeros(len(self.start))
        self._observer = observer
        self._judged: tuple[Evaluation, Point] | None = None
        self._limits: tuple[LimitsKey, Limits] | None = None

    def begin(self, problem: Problem) -> None:
        """Turn to another continuous part of the whole problem, and forget the last one's best
        point."""
        self.problem = problem
        self.best = None
        self._judged = None
        self.k = 0
        self.has_searched = False
        self.is_searched_out = False

    @contextmanager
    def staying_feasible(self) -> Iterator[None]:
        """Set `stays_feasible` for the descents within the block."""
        before = self.stays_feasible
        self.stays_feasible = True
        try:
            yield
        finally:
            self.stays_feasible = before

    def raise_bound(self, bound: float) -> None:
        """Note a proved lower bound on the whole problem's objective."""
        self.bound = max(self.bound, bound)

    def accuracy(self, point: Point) -> float:
        """How far the objective at `point` is uncertain. The time limit does not cut this short."""
        with self.watch.paused():
            evaluation = self.graph.evaluate(point.x)
        return accuracy(self.whole, evaluation, self.travel)

    def gap_of(self, point: Point) -> float:
        """The relative gap between `point` and the bound; infinite if there is no bound."""
        if self.bound == -np.inf:
            return np.inf
        if not self.bound < point.objective:
            return 0.0
        return relative_gap(self.whole, point.objective, self.bound, self.accuracy(point))

    def with_bound(self, outcome: Outcome) -> Outcome:
        """The outcome with the run's bound and gap, unless it is infeasible or unbounded."""
        if outcome.ending in (Ending.INFEASIBLE, Ending.UNBOUNDED):
            return outcome
        point = outcome.point if outcome.is_feasible else None
        if point is None:
            return replace(outcome, bound=self.bound, gap=np.inf)
        return replace(outcome, bound=min(self.bound, point.objective), gap=self.gap_of(point))

    @property
    def has_restarting_terms(self) -> bool:
        """Whether some term looks for better points from other starts."""
        return any(each.restarts for each in searching(self.graph.evaluators))

    @property
    def has_searches(self) -> bool:
        """Whether some term looks for better points from other starts, or some follower does."""
        return self.has_restarting_terms or any(each.is_exposed for each in self.problem.responses)

    def restart(self, x: Vector) -> None:
        """Make `x` the start: measure moves from there, and begin with the first approximations."""
        self.start = self.problem.clipped(x)
        self.travel = np.zeros(len(x))
        self.k = 0

    def evaluate(self, x: Vector, gamma: float | Vector) -> Evaluation:
        """The graph at `x`, clipped to the bounds. Raise `TimeLimit` if the time is spent."""
        self.watch.check()
        return self.graph.evaluate(self.problem.clipped(x), gamma)

    def true_evaluation(self, x: Vector) -> Evaluation:
        """The graph at `x` with gamma zero. The last point that was judged is reused if it fits."""
        if self._judged is not None:
            last = self._judged[0]
            if last.is_true and np.array_equal(last.x, x):
                return last
        return self.evaluate(x, 0.0)

    def visit(self, point: Evaluation) -> None:
        """Note that the run has moved to `point`, which may widen `travel`."""
        self.travel = np.maximum(self.travel, np.abs(point.x - self.start))

    def limits(self, point: Evaluation) -> Limits:
        """The audit's limits at `point`, as if the run had moved there. An integer at a whole
        value is exact, however far it came."""
        travel = np.maximum(self.travel, np.abs(point.x - self.start))
        may_err = ~self.whole.integer | (point.x != np.round(point.x))
        travel *= may_err
        key = point, self.problem, travel.tobytes()
        if self._limits is None or not _is_same(self._limits[0], key):
            limits = Limits(
                travel, self.settings.tolerance, self.settings.feasibility_tolerance, may_err
            )
            self._limits = key, resolved(self.problem, point, limits)
        return self._limits[1]

    def judge(self, point: Evaluation, keep: bool = True) -> Point:
        """The true objective and violation at `point`. With `keep`, it may become the best point
        and the incumbent."""
        if self._judged is None or self._judged[0] is not point:
            self._judged = point, self._true(point)
        judged = self._judged[1]
        if not keep:
            return judged
        if judged.beats(self.best):
            self.best = judged
        if judged.feasible and judged.beats(self.incumbent) and not self.whole.fractional(judged.x):
            self.incumbent = judged
        return judged

    def answered(self, point: Evaluation, relaxed_only: bool = False) -> Evaluation | None:
        """The point with its inner problems' solutions filled in; None if one has no solution."""
        x, is_whole = self.problem.answered(point.values, self.watch, relaxed_only)
        return self.evaluate(x, 0.0 if relaxed_only else point.gamma) if is_whole else None

    def _true(self, point: Evaluation) -> Point:
        """Judge the point on the true functions, with the relaxed inner problems solved first."""
        limits = self.limits(point)
        if not any(response.is_relaxed for response in self.problem.responses):
            exact = point if point.is_true else self.evaluate(point.x, 0.0)
            return self._unless_refuted(judge(self.problem, exact, limits))
        true = self.answered(point, relaxed_only=True)
        if true is None:
            return _without_answer(point.x, point.values)
        return self._unless_refuted(judge(self.problem, true, limits))

    def _unless_refuted(self, point: Point) -> Point:
        """The point; as infeasible, if an inner problem has a better solution than it holds."""
        if not (point.feasible and self.problem.responses):
            return point
        sizes = self.problem.graph.by_slot(np.maximum(np.abs(point.x), self.travel))
        if any(each.is_refuted(point.values, sizes, self.watch) for each in self.problem.responses):
            return _without_answer(point.x, point.values)
        return point

    def step(
        self,
        kind: str,
        merit: Merit,
        centre: Evaluation,
        plan: Plan,
        by: Subsolver | MixedInteger | None = None,
    ) -> Step:
        """Solve the subproblem at `centre`, by the run's subsolver unless `by` gives another.

        It is solved again while the families find rows that it lacks. A solution outside a term's
        domain is cut back. `kind` labels the solves in the history.
        """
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
        """Solve a program that gives no iterate. The history shows it with the values `at`."""
        solution = self._attempt(kind, program, at, by)
        if solution.has_point:
            self._record(kind, at, at)
        return solution

    def count(self, kind: str, at: Evaluation) -> None:
        """Record a solve that the caller is about to make itself, with the values `at`."""
        self.watch.check()
        self._check_limit()
        self._record(kind, at, at)

    def _attempt(
        self, kind: str, program: Program, at: Evaluation, by: Subsolver | MixedInteger
    ) -> Solution:
        """Solve the program, and record each call to a solver that gives no point."""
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
        """The first of the `RETREATS` from `new` toward the centre at which every term is defined;
        or else the centre."""
        if not centre.is_finite:
            return new
        for share in RETREATS:
            nearer = self.evaluate(new.x + share * (centre.x - new.x), new.gamma)
            if nearer.is_finite:
                return nearer
        return centre

    def _record(self, kind: str, new: Evaluation, centre: Evaluation) -> None:
        """Add an entry for `new` to the history, and show it to the observer."""
        point = self.judge(new)
        fractional = self.whole.fractional(point.x)
        entry = {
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
            entry["bound"] = self.problem.sense * self.bound + 0.0
        self.history.append(entry)
        if self._observer(entry):
            raise Stop(Ending.INTERRUPT, "The callback asked to stop.")


def _is_same(one: LimitsKey, other: LimitsKey) -> bool:
    return one[0] is other[0] and one[1] is other[1] and one[2] == other[2]


def _refined(subproblem: Subproblem, solution: Solution, new: Evaluation | None) -> bool:
    """Let the lazy families note the rows that the solution shows to be missing. Return True if
    there are any. `new` is None if the subproblem was unbounded."""
    found = False
    for depth, evaluator in enumerate(subproblem.centre.source.evaluators):
        if isinstance(evaluator, Lazy):
            sample = None if new is None else new.samples[depth]
            found |= evaluator.refine(subproblem.model, solution, sample)
    return found


def _without_answer(x: Vector, values: Vector) -> Point:
    """An infeasible point, at which some inner problem's solution is missing."""
    return Point(x, values, np.inf, np.inf, np.inf, None, False)
