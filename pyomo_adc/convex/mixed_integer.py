"""A convex program with integer columns, by a MILP solver and outer approximation.

The MILP over tangents gives a bound and integers. The continuous program at those integers gives a
point and more tangents (Duran and Grossmann).
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from pyomo_adc.convex.affine import Affine, Vector
from pyomo_adc.convex.conditioning import Conditioned
from pyomo_adc.convex.equilibration import CostScale, equilibrated
from pyomo_adc.convex.folding import Folded
from pyomo_adc.convex.highs_integers import Request, solve_by_highs
from pyomo_adc.convex.program import LINEAR_KINDS, Program
from pyomo_adc.convex.solution import Backend, Solution, Status
from pyomo_adc.convex.subsolver import Subsolver, guarded
from pyomo_adc.convex.tangents import Relaxation
from pyomo_adc.watch import Watch

TIME_SHARE = 0.9  # of what is left, so that the point found can still be evaluated
INNER_SHARE = 0.5  # of the gap, for each MILP; the rest is for the tangents
SLACK_PRICE = 1e4  # of the conditioned cost: where integers allow no point, the least miss is found
FAR = 1e6  # scales; a box for a relaxation that has too few tangents to be bounded


class MixedInteger:
    """A solver of convex programs with integers, which stands in for a `Subsolver`.

    A `backend` that takes integers solves the MILPs, and otherwise HiGHS does. `constant` is left
    out of the objective where a gap is measured. With `nodes` or `rounds` the work is limited, and
    the point may not be the best.
    """

    is_linear = False

    def __init__(
        self, backend: Backend | None, watch: Watch, gap: float, constant: float = 0.0
    ) -> None:
        self._backend = backend if getattr(backend, "takes_integers", False) else None
        self._watch = watch
        self._continuous = Subsolver(None, watch)
        self._cost = CostScale(constant)
        self.gap = gap
        self.nodes: int | None = None
        self.rounds: int | None = None
        self.is_one_of_many = True  # whether many such MILPs are solved, as steps or for cuts
        self.starts_at_centre = False  # set it if the columns' centres are a feasible point
        self.cutoff = np.inf
        #: It is called with each bound that HiGHS reaches on the way.
        self.listener: Callable[[float], None] = lambda bound: None
        self.name = "highs" if self._backend is None else self._backend.name

    def attempts(self, program: Program) -> Iterator[Solution]:
        """The one attempt that it makes, in the form of `Subsolver.attempts`."""
        yield self.solve(program)

    def solve(self, program: Program) -> Solution:
        """Solve to the gap. The `bound` is on the program's objective, and may come without a
        point."""
        folded = Folded(program)
        conditioned = Conditioned(folded.program)
        own = conditioned.program
        self._cost = CostScale(self._cost.constant, conditioned.cost_size)
        at_centre = folded.program.objective(conditioned.origin)
        own.add_cost(Affine.constants(self._cost.scaled(at_centre)))
        start = None
        if self.starts_at_centre and not len(own.exclusions):
            start = np.zeros(own.width)
        found = (
            self._milp(own, self.gap, start) if own.is_linear else self._approximated(own, start)
        )
        bound = None if found.bound is None else self._cost.restored(found.bound)
        if found.has_point:
            point = np.where(own.columns.integer, np.round(found.point), found.point)
            found = folded.restore(conditioned.restore(Solution(found.status, point)))
        return replace(found, bound=bound, message=f"{self.name}: {found.message}")

    def _milp(self, program: Program, gap: float, start: Vector | None) -> Solution:
        """Solve a conditioned MILP in the units that its own matrix suggests."""
        watch = self._watch
        seconds = TIME_SHARE * watch.check()
        scaled, scales = equilibrated(program)
        if self._backend is not None:
            found = guarded(self._backend, scaled, seconds)
        else:
            start = None if start is None else start / scales
            cutoff = self._cost.scaled(self.cutoff)
            request = Request(
                gap, seconds, self.nodes, start, self._report_bound, self.is_one_of_many, cutoff
            )
            found = solve_by_highs(scaled, request)
        return replace(found, point=found.point * scales) if found.has_point else found

    def _report_bound(self, bound: float) -> None:
        self._watch.waiting("solving a mixed-integer program")
        self.listener(self._cost.restored(bound))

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
            if not added or upper - bound <= self.gap * abs(upper) < np.inf:
                best.status = last.status
                break
        if not best.has_point:
            best = replace(last, point=last.point[: program.width])
        return replace(best, bound=bound if np.isfinite(bound) else None)

    def _master(self, relaxation: Relaxation, start: Vector | None) -> Solution:
        """Solve the MILP over the tangents. If it is unbounded, a box gives a point but no
        bound."""
        linear = relaxation.linear
        found = self._milp(linear, INNER_SHARE * self.gap, start)
        if found.status is Status.UNBOUNDED or "nbounded" in found.message:
            columns = linear.columns
            lower = np.maximum(columns.lower, -FAR)
            upper = np.minimum(columns.upper, FAR)
            boxed = linear.with_columns(replace(columns, lower=lower, upper=upper))
            found = self._milp(boxed, INNER_SHARE * self.gap, start)
            return replace(found, bound=None) if found.has_point else Solution(Status.FAILED)
        return found

    def _at_integers(
        self, program: Program, relaxation: Relaxation, point: Vector
    ) -> Vector | None:
        """The best point with the integers of this one, if any. The tangents there are added."""
        fixed = _with_integers_at(program, point)
        found = self._continuous.solve(fixed)
        nearest = found if found.has_point else self._continuous.solve(_elastic(fixed))
        if nearest.has_point:
            relaxation.cut(nearest.point[: program.width], everywhere=True)
        return found.point if found.has_point else None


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
    continuous = program.with_columns(
        replace(columns, lower=lower, upper=upper, integer=columns.integer & False)
    )
    continuous.exclusions = program.exclusions[:0]
    return continuous


def _elastic(program: Program) -> Program:
    """The program with a penalised slack in each nonlinear row."""
    elastic = program.with_columns(program.columns)
    for at, block in enumerate(program.blocks):
        if block.kind not in LINEAR_KINDS:
            slacks = Affine.of(elastic.add_columns(f"miss{at}", len(block), 0.0))
            elastic.blocks[at] = replace(block, linear=block.linear - slacks)
            elastic.add_cost(slacks * SLACK_PRICE)
    return elastic
