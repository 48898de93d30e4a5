"""A MILP's optimum and a bound on it, from a solver whose every answer is checked."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_adc.convex.affine import Vector
from pyomo_adc.convex.program import Program
from pyomo_adc.convex.solution import Solution, Status
from pyomo_adc.errors import SolverFailure, TimeLimit
from pyomo_adc.milp.completion import Remainder, exactly, holds
from pyomo_adc.milp.highs import Request
from pyomo_adc.milp.model import Milp
from pyomo_adc.milp.neighbours import neighbours
from pyomo_adc.milp.parts import split, within
from pyomo_adc.milp.tightening import narrowed
from pyomo_adc.milp.view import View
from pyomo_adc.watch import Watch

#: Past this spread, an integer that is whole to a solver's 1e-6 moves a row by over a percent.
WIDE = 1e4
BLIND = 1e12  # past this one, too few of a solver's digits are left for any bound
CLEARER = 100.0  # a view whose spread is less by this factor is worth another solve
NEAR = 1e2  # lengths: the box around a point in which no big-M can be wide
SOLVER_SHARE = 0.9  # of the gap; the rest is for the solver's tolerances
MOST_PARTS = 2000  # that one search examines; only big-Ms that nothing bounds need more than a few
ACCURACY = 1e-9  # of a checked value; and of the least cost, the gap of an objective that is zero


class Part(NamedTuple):
    """The program within some bounds on its integers, and a bound on its objective there."""

    milp: Milp
    bound: float


class CheckedSolve:
    """It asks `solver` for the optimum of a view of the program, and checks the answer. If that
    fails or costs more than the solver said, it leaked, and the program is split in parts.

    With a limit on nodes in the `request`, it only proposes a point, unless it `proves`. The caller
    then judges that point, which need not pass the check.
    """

    def __init__(
        self,
        milp: Milp,
        solver: Callable[[Program, Request], Solution],
        request: Request,
        watch: Watch,
        proves: bool = False,
    ) -> None:
        self._only_proposes = request.nodes is not None and not proves
        self._milp = milp
        self._solver = solver
        self._request = request
        self._watch = watch
        self._best: Vector | None = None
        self._cutoff = np.inf  # its objective
        self._pending: list[Part] = []
        self._bound = np.inf  # over the parts that are done
        self._stopped: Solution | None = None  # the answer that ended the search early

    def solution(self) -> Solution:
        """The best checked point, with a bound that none of its neighbours refutes."""
        self._begin_at(self._request.start)
        while True:
            self._pending = [Part(self._milp, -np.inf)]
            self._bound = np.inf
            for _ in range(MOST_PARTS):
                if not self._pending or self._stopped is not None:
                    break
                self._examine(self._pending.pop())
            bound = self._bound_elsewhere
            if self._stopped is not None or not self._is_refuted(bound):
                return self._result(bound)

    @property
    def _bound_elsewhere(self) -> float:
        """The bound over all but the part at hand."""
        return min(self._cutoff, self._bound, *(part.bound for part in self._pending))

    @property
    def _room(self) -> float:
        """The gap that is asked for, at the best point and in the objective's unit."""
        assert self._best is not None
        milp = self._milp
        terms = np.abs(milp.cost * np.where(milp.integer | (self._best == 0), 1.0, self._best))
        least = terms[terms > 0].min() if terms.any() else 1.0
        return max(self._request.gap * abs(self._cutoff), ACCURACY * least)

    def _is_closed(self, bound: float) -> bool:
        return bound == np.inf or (self._best is not None and self._cutoff - bound <= self._room)

    def _result(self, bound: float) -> Solution:
        last = self._stopped or Solution(Status.FAILED, message="no answer passed the check")
        known = bound if np.isfinite(bound) else None
        if self._best is not None:
            status = Status.OPTIMAL if self._is_closed(bound) else Status.INACCURATE
            return replace(last, status=status, point=self._best, bound=known)
        if bound == np.inf:
            return Solution(Status.INFEASIBLE, message="infeasible")
        status = Status.UNBOUNDED if last.status is Status.UNBOUNDED else Status.FAILED
        return replace(last, status=status, bound=known)

    def _begin_at(self, start: Vector | None) -> None:
        """Check a start. The solver fills in any integers that it leaves open, as NaN."""
        milp = self._milp
        if start is None:
            return
        if np.isnan(start[milp.integer]).any():
            radii = np.where(np.isnan(start), np.inf, ACCURACY * np.abs(start) * ~milp.integer)
            self._scout(within(milp, start, radii), 1)
            return
        point = milp.rounded(np.nan_to_num(start))
        if not self._offer(point, np.zeros(milp.width)) and (view := self._view(milp)):
            self._complete(point, view)

    def _examine(self, part: Part) -> None:
        """Solve a part, and close it or split it."""
        milp = part.milp
        if self._is_closed(part.bound):
            self._bound = min(self._bound, part.bound)
            return
        if not (milp.is_free & milp.integer).any() and milp is not self._milp:
            self._settle(part)
            return
        view = self._view(milp)
        if view is not None and view.spread > WIDE and self._best is None:
            self._scout(_near(milp, view, view.origin), 1)
            view = self._view(milp)
        if view is not None:
            self._solve(part, view)

    def _solve(self, part: Part, view: View) -> None:
        milp = part.milp
        nodes = self._request.nodes
        before = self._best
        answer = self._answer(view, nodes, reports=view.spread <= WIDE)
        is_cut_short = answer.status not in (Status.OPTIMAL, Status.INFEASIBLE)
        is_enough = self._only_proposes and self._best is not None
        if view.spread > WIDE and not (is_cut_short or is_enough):
            centre = view.origin if self._best is None else self._best
            self._scout(_near(milp, view, centre), nodes, view.spread / CLEARER)
        bound = self._believed(part, view, answer, self._best is not before)
        if is_cut_short or is_enough:
            self._stopped = answer
            self._pending.append(Part(milp, bound))
        elif self._is_closed(bound) or self._best is not before:
            self._pending.append(Part(milp, bound))
        elif (milp.is_free & milp.integer).any():
            point = view.restored(answer.point) if answer.has_point else view.origin
            self._pending += [Part(piece, bound) for piece in split(milp, point)]
        else:
            self._settle(Part(milp, bound))

    def _settle(self, part: Part) -> None:
        """Solve a part whose integers are all fixed. If that fails, its bound stands."""
        point = part.milp.rounded(np.zeros(part.milp.width))
        try:
            found = exactly(self._milp, point, self._watch.check)
        except (SolverFailure, TimeLimit):
            self._bound = min(self._bound, part.bound)
            return
        if found is not None:
            self._keep(found)

    def _believed(self, part: Part, view: View, answer: Solution, has_improved: bool) -> float:
        """The solver's bound on a part. The part keeps its old one if the best point refutes that,
        or shows the view to have been far wider than it need be."""
        has_best = self._best is not None and part.milp.admits(self._best)
        if answer.status is Status.INFEASIBLE:
            bound = np.inf if has_best else self._cutoff
        else:
            bound = -np.inf if answer.bound is None else view.bound(answer.bound)
        if view.spread > BLIND or (has_best and bound > self._cutoff + self._room):
            return part.bound
        if has_improved and view.spread > WIDE:
            later = self._view(part.milp)
            if later is not None and CLEARER * later.spread < view.spread:
                return part.bound
        return max(bound, part.bound)

    def _view(self, milp: Milp) -> View | None:
        """A view of the points that are no worse than the best; None if there are none."""
        narrow = narrowed(milp, self._cutoff)
        if narrow is None:
            return None
        room = self._request.gap if self._best is None else self._room
        return View(milp, narrow, self._best, room)

    def _scout(self, milp: Milp, nodes: int | None, widest: float = np.inf) -> None:
        """Look for a better point in a restriction of the program, which gives no bound."""
        view = self._view(milp)
        if view is not None and view.spread <= widest:
            self._answer(view, nodes, reports=False)

    def _answer(self, view: View, nodes: int | None, reports: bool) -> Solution:
        """The solver's answer on a view, whose point is checked. If it `reports`, the listener gets
        its bounds on the way."""
        request = self._request

        def listen(claimed: float) -> None:
            bound = min(view.bound(claimed), self._bound_elsewhere)
            request.listener(bound if reports and self._best is not None else -np.inf)

        start = None
        cutoff = self._cutoff / view.unit
        if self._best is not None and view.given.admits(self._best):
            start = view.shown(self._best)
            cutoff = np.inf
        gap = SOLVER_SHARE * request.gap
        own = request._replace(gap=gap, nodes=nodes, start=start, cutoff=cutoff, listener=listen)
        own = own._replace(wants_any_point=not reports and self._best is None and nodes == 1)
        answer = self._solver(view.scaled.program(), own)
        if answer.has_point:
            point = self._milp.rounded(view.restored(answer.point))
            if not self._offer(point, view.lengths):
                self._complete(point, view)
        return answer

    def _complete(self, point: Vector, view: View) -> None:
        """Solve the continuous columns again for the integers of a point that missed some row."""
        found = Remainder(view).solve(point, self._watch.remaining)
        if found is None or self._offer(self._milp.rounded(found), view.lengths):
            return
        if self._only_proposes:
            self._keep(self._milp.rounded(found))
        else:
            self._settle(Part(self._milp.fixed_at(point), np.inf))

    def _offer(self, point: Vector, lengths: Vector) -> bool:
        """Whether the point meets the rows as written. If so, it may become the best."""
        is_feasible = holds(self._milp, point, lengths)
        if is_feasible:
            self._keep(point)
        return is_feasible

    def _keep(self, point: Vector) -> None:
        objective = self._milp.objective(point)
        if self._best is None or objective < self._cutoff - ACCURACY * abs(self._cutoff):
            self._best = point
            self._cutoff = objective

    def _is_refuted(self, bound: float) -> bool:
        """Whether a neighbour of the best point beats the bound. It is then the best point."""
        view = None if self._best is None or bound == -np.inf else self._view(self._milp)
        if view is None or self._best is None:
            return False
        beaten = bound - 2 * ACCURACY * abs(bound)
        for point in neighbours(view, self._best, beaten, self._watch.remaining):
            if self._milp.objective(point) < beaten:
                self._offer(self._milp.rounded(point), view.lengths)
        return self._cutoff < beaten


def _near(milp: Milp, view: View, centre: Vector) -> Milp:
    """The program with each continuous column within `NEAR` of its lengths from `centre`."""
    return within(milp, centre, np.where(milp.integer, np.inf, NEAR * view.lengths))
