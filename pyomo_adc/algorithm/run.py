"""One descent's bookkeeping: its evaluations, its solves so far, and its best true point."""

from __future__ import annotations

import math

import numpy as np

from pyomo_adc.algorithm.merit import Merit
from pyomo_adc.algorithm.outcome import Ending, Stop
from pyomo_adc.algorithm.subproblem import Plan, Step, Subproblem
from pyomo_adc.algorithm.workspace import Workspace
from pyomo_adc.audit.feasibility import Point, judge
from pyomo_adc.audit.limits import Limits
from pyomo_adc.audit.resolution import resolved
from pyomo_adc.budget import LAYER, step_work
from pyomo_adc.convex.affine import Vector
from pyomo_adc.convex.program import Program
from pyomo_adc.convex.solution import Solution, Status
from pyomo_adc.convex.subsolver import Subsolver
from pyomo_adc.graph.evaluation import Evaluation
from pyomo_adc.graph.problem import Problem
from pyomo_adc.graph.protocols import Lazy
from pyomo_adc.milp.mixed_integer import MixedInteger

#: What the audit's limits depend on: the point, and the bytes of the moves.
LimitsKey = tuple[Evaluation, bytes]
#: A step that leaves a term's domain is cut back by these shares: first by a solver's error alone.
RETREATS = (1e-9, 1e-6, 1e-3, 0.1, 0.5, 0.9, 0.999)
SETTLED = 1e-4  # of the objective: after a smaller gain, the rest could not change a choice


class Run:
    """Every evaluation and every solver call of a descent goes through it, so that it can keep the
    history, the limits and the best point. Its problem and its settings never change."""

    def __init__(
        self,
        shared: Workspace,
        problem: Problem,
        start: Vector | None = None,
        steps: float = math.inf,
        rival: Point | None = None,
        offers: bool = True,
    ) -> None:
        """`problem` is a continuous part of the workspace's. Moves are measured from `start`, or
        else from the model's own values. After so many `steps` the descent ends as stalled.
        So may a rough one that will not beat a `rival` point. Unless it `offers`,
        the search is not told of its points."""
        self.shared = shared
        self.problem = problem
        self.settings = shared.settings
        self.context = shared.context
        self.subsolver = shared.subsolver
        self.watch = shared.watch
        self.graph = shared.graph
        self.random = shared.random
        self.start = shared.start if start is None else start
        #: By variable, the furthest that an accepted point has been from the start.
        self.travel = np.zeros(len(self.start))
        self.rival = rival
        #: The share of the objective that the steps of a rough descent must gain, for it to go on.
        self.least_gain = SETTLED
        self._offers = offers
        self.best: Point | None = None
        self.k = 0  # the outer iteration
        self._last_entry = len(shared.history.entries) + steps
        #: The last point that was judged, with its true evaluation and the judgement.
        self._judged: tuple[Evaluation, Evaluation, Point] | None = None
        self._limits: tuple[LimitsKey, Limits] | None = None

    @property
    def steps_left(self) -> float:
        return self._last_entry - len(self.shared.history.entries)

    def evaluate(self, x: Vector, gamma: float | Vector) -> Evaluation:
        """The graph at `x`, clipped to the bounds. Raise `TimeLimit` if the time is spent."""
        self.watch.check()
        self.shared.budget.charge(LAYER + self.shared.evaluation_work)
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
        may_err = ~self.shared.problem.integer | (point.x != np.round(point.x))
        travel *= may_err
        key = point, travel.tobytes()
        if self._limits is None or self._limits[0] != key:
            limits = Limits(
                travel, self.settings.tolerance, self.settings.feasibility_tolerance, may_err
            )
            self._limits = key, resolved(self.problem, point, limits)
        return self._limits[1]

    def judge(self, point: Evaluation, keep: bool = True) -> Point:
        """The true objective and violation at `point`. With `keep`, it may become the best point,
        and is offered to the search."""
        if self._judged is None or self._judged[0] is not point:
            self._judged = point, *self._true(point)
        _, true, judged = self._judged
        if keep and judged.beats(self.best):
            self.best = judged
        if keep and self._offers and not self.shared.problem.fractional(judged.x):
            self.shared.offer(judged, true)
        return judged

    def answered(self, point: Evaluation, relaxed_only: bool = False) -> Evaluation | None:
        """The point with its inner problems' solutions filled in; None if one has no solution."""
        self.shared.budget.charge(sum(each.work for each in self.problem.responses))
        x, is_whole = self.problem.answered(point.values, self.watch, relaxed_only)
        return self.evaluate(x, 0.0 if relaxed_only else point.gamma) if is_whole else None

    def _true(self, point: Evaluation) -> tuple[Evaluation, Point]:
        """Judge the point on the true functions, with the relaxed inner problems solved first."""
        limits = self.limits(point)
        true: Evaluation | None = point
        if any(response.is_relaxed for response in self.problem.responses):
            true = self.answered(point, relaxed_only=True)
        elif not point.is_true:
            true = self.evaluate(point.x, 0.0)
        if true is None:
            return point, _without_answer(point.x, point.values)
        return true, self._unless_refuted(judge(self.problem, true, limits))

    def _unless_refuted(self, point: Point) -> Point:
        """The point; as infeasible, if an inner problem has a better solution than it holds."""
        if not (point.feasible and self.problem.responses):
            return point
        self.shared.budget.charge(sum(each.work for each in self.problem.responses))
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
        self.shared.budget.charge(step_work(program.entries, len(self.graph.evaluators)))
        for solution in by.attempts(program):
            if not solution.has_point:
                self._record(kind, at, at)
                self._check_limit()
        return solution

    def _check_limit(self) -> None:
        self.shared.history.check()
        if self.steps_left <= 0:
            raise Stop(Ending.STALLED)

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
        """Add an entry for `new` to the history."""
        point = self.judge(new)
        fractional = self.shared.problem.fractional(point.x)
        entry = {
            "k": self.k,
            "kind": kind,
            "gamma": 0.0 if new.is_true else float(np.max(new.gamma)),
            "objective": self.problem.sense * point.objective + 0.0,
            "violation": max(point.violation, fractional),
            "feasible": point.feasible and not fractional,
            "step_length": float(np.linalg.norm(new.x - centre.x)),
            "seconds": self.watch.elapsed,
        }
        self.shared.history.add(entry)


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
