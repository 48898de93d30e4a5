"""A convex program with integer columns, by a checked MILP solver and outer approximation.

The MILP over tangents gives a bound and integers. The continuous program at those integers gives a
point and more tangents (Duran and Grossmann).
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from pyomo_adc.budget import Budget, milp_work
from pyomo_adc.convex.affine import Vector
from pyomo_adc.convex.program import Program
from pyomo_adc.convex.solution import Backend, Solution, Status
from pyomo_adc.convex.subsolver import Subsolver, guarded
from pyomo_adc.milp.checked import CheckedSolve
from pyomo_adc.milp.highs import Request, solve_by_highs
from pyomo_adc.milp.model import Milp
from pyomo_adc.milp.tangents import Relaxation

TIME_SHARE = 0.95  # of what is left, so that the point found can still be evaluated
INNER_SHARE = 0.5  # of the gap, for each MILP; the rest is for the tangents
FAR = 1e6  # scales; a box for a relaxation that has too few tangents to be bounded


class MixedInteger:
    """A solver of convex programs with integers, which stands in for a `Subsolver`.

    A `backend` that takes integers solves the MILPs, and otherwise HiGHS does. `constant` is left
    out of the objective where a gap is measured. With `nodes` or `rounds` the work is limited, and
    the point may not be the best.
    """

    is_linear = False

    def __init__(
        self,
        backend: Backend | None,
        budget: Budget,
        gap: float,
        constant: float = 0.0,
    ) -> None:
        self._backend = backend if getattr(backend, "takes_integers", False) else None
        self._watch = budget.watch
        self._budget = budget
        self._continuous = Subsolver(None, budget.watch)
        self._constant = constant
        self.gap = gap
        self.nodes: int | None = None
        self.rounds: int | None = None
        self.proves = False  # whether the bound is wanted in spite of a limit on nodes
        self.is_one_of_many = True  # whether many such MILPs are solved, as steps or for cuts
        self.starts_at_centre = False  # set it if the columns' centres are a feasible point
        #: It is called with each bound that HiGHS reaches on the way.
        self.listener: Callable[[float], None] = lambda bound: None
        self.name = "highs" if self._backend is None else self._backend.name

    def attempts(self, program: Program) -> Iterator[Solution]:
        """The one attempt that it makes, in the form of `Subsolver.attempts`."""
        yield self.solve(program, program.columns.centre if self.starts_at_centre else None)

    def solve(self, program: Program, start: Vector | None = None) -> Solution:
        """Solve a program with a linear cost to the gap. The `bound` is on its objective, and may
        come without a point. `start` is a feasible point, with NaN for what is not known of it."""
        if program.is_linear:
            found = self._milp(program, self.gap, start)
        else:
            found = self._approximated(program, start)
        return replace(found, message=f"{self.name}: {found.message}")

    def _milp(self, program: Program, gap: float, start: Vector | None) -> Solution:
        """The checked answer of the solver on a MILP."""
        watch = self._watch
        deadline = watch.elapsed + TIME_SHARE * watch.check()

        def solver(view: Program, request: Request) -> Solution:
            seconds = deadline - watch.elapsed
            if seconds <= 0 or watch.is_interrupted:
                return Solution(Status.FAILED, message="no time is left", is_timed_out=True)
            if self._backend is None:
                solution = solve_by_highs(view, request, seconds)
            else:
                solution = guarded(self._backend, view, seconds)
            if solution.is_interrupted:
                watch.interrupt()
                solution.is_timed_out = True
            self._budget.charge(milp_work(sum(map(len, view.blocks)), solution.pivots))
            return solution

        request = Request(gap, self.nodes, start, self._report_bound, self.is_one_of_many)
        milp = Milp.of(program, self._constant)
        found = CheckedSolve(milp, solver, request, watch, self.proves).solution()
        return replace(found, bound=None if found.bound is None else found.bound + self._constant)

    def _report_bound(self, bound: float) -> None:
        self._watch.waiting("solving a mixed-integer program")
        self.listener(bound + self._constant)

    def _approximated(self, program: Program, start: Vector | None) -> Solution:
        """Outer approximation: add tangents until the MILP's bound is within the gap of the best
        point, or its solution violates none."""
        relaxation = Relaxation(program)
        relaxed = self._continuous.solve(_with_integers_at(program, None))
        if relaxed.has_point:
            relaxation.cut(relaxed.point, everywhere=True)
        best = Solution(Status.FAILED) if start is None else Solution(Status.INACCURATE, start)
        bound = -np.inf
        last = best
        for _ in itertools.islice(itertools.count(), self.rounds):
            incumbent = relaxation.completed(best.point) if best.has_point else None
            last = self._master(relaxation, incumbent)
            bound = max(bound, -np.inf if last.bound is None else last.bound)
            if not last.has_point:
                break
            point = last.point[: program.width]
            added = relaxation.cut(last.point)
            found = self._at_integers(program, relaxation, point) if added else point
            upper = program.objective(best.point) if best.has_point else np.inf
            if found is not None and program.objective(found) < upper:
                best = Solution(Status.INACCURATE, found)
                upper = program.objective(found)
            if last.status is not Status.OPTIMAL and self.nodes is None:
                break
            if not added or upper - bound <= self.gap * abs(upper - self._constant) < np.inf:
                best.status = last.status
                break
        if not best.has_point:
            best = replace(last, point=last.point[: program.width])
        known = bound if np.isfinite(bound) else None
        return replace(best, bound=known, is_timed_out=last.is_timed_out)

    def _master(self, relaxation: Relaxation, start: Vector | None) -> Solution:
        """Solve the MILP over the tangents. If it is unbounded, a box gives a point but no
        bound."""
        linear = relaxation.linear
        found = self._milp(linear, INNER_SHARE * self.gap, start)
        if found.status is Status.UNBOUNDED or "nbounded" in found.message:
            columns = linear.columns
            centre = np.nan_to_num(columns.centre, posinf=0.0, neginf=0.0)
            lower = np.maximum(columns.lower, np.floor(centre - FAR * columns.scale))
            upper = np.minimum(columns.upper, np.ceil(centre + FAR * columns.scale))
            boxed = linear.with_columns(lower=lower, upper=upper)
            found = self._milp(boxed, INNER_SHARE * self.gap, start)
            if not found.has_point:
                return Solution(Status.FAILED, is_timed_out=found.is_timed_out)
            return replace(found, bound=None)
        return found

    def _at_integers(
        self, program: Program, relaxation: Relaxation, point: Vector
    ) -> Vector | None:
        """The best point with the integers of this one, if any. The tangents there are added."""
        found = self._continuous.solve(_with_integers_at(program, point))
        if not found.has_point:
            return None
        relaxation.cut(found.point, everywhere=True)
        return found.point


def _with_integers_at(program: Program, point: Vector | None) -> Program:
    """The continuous program with the integers fixed at the point's, or relaxed if there is
    none."""
    columns = program.columns
    lower = columns.lower.copy()
    upper = columns.upper.copy()
    if point is not None:
        lower[columns.integer] = upper[columns.integer] = np.round(point[columns.integer])
        members, switches = program.exclusions.T
        excluded = members[point[switches] > 0.5]
        lower[excluded] = upper[excluded] = 0.0
    centre = columns.centre if point is None else np.where(lower == upper, lower, columns.centre)
    integer = columns.integer & False
    continuous = program.with_columns(lower=lower, upper=upper, centre=centre, integer=integer)
    continuous.exclusions = program.exclusions[:0]
    return continuous
