"""A MILP's optimum and a bound on it, from a solver that is never taken at its word."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_adc.convex.affine import Vector
from pyomo_adc.convex.program import Program
from pyomo_adc.convex.solution import Solution, Status
from pyomo_adc.errors import SolverFailure
from pyomo_adc.milp.completion import Completed, Completion
from pyomo_adc.milp.highs import Request
from pyomo_adc.milp.model import Milp
from pyomo_adc.milp.neighbours import promising
from pyomo_adc.milp.tightening import narrowed
from pyomo_adc.milp.view import View
from pyomo_adc.watch import Watch

#: Past this spread, an integer that is whole to a solver's 1e-6 moves a row by over a percent.
WIDE = 1e4
CLEARER = 100.0  # a view whose spread is less by this factor is worth another solve
NEAR = 1e2  # lengths: the box around a point in which no big-M can be wide
SOLVER_SHARE = 0.9  # of the gap; the rest is for the solver's tolerances
MOST_PARTS = 2000  # that one search examines; only big-Ms that nothing bounds need more than a few
NEIGHBOURS = 8  # that are solved; each costs a hot-started LP
ZERO = 1e-9  # of the least cost, the gap of an objective that is zero; of any, its rounding


class Part(NamedTuple):
    """The program within some bounds on its integers, and a bound on its objective there."""

    milp: Milp
    bound: float


class Search:
    """It asks `solver` for the optimum of a view of the program, and completes the answer. If that
    costs more than the solver said, the answer leaked, and the program is split at that integer.

    With a limit on nodes in the `request`, any checked point will do.
    """

    def __init__(
        self,
        milp: Milp,
        solver: Callable[[Program, Request], Solution],
        request: Request,
        watch: Watch,
    ) -> None:
        self._milp = milp
        self._solver = solver
        self._request = request
        self._watch = watch
        self._completion = Completion(milp, watch.check)
        self._best: Completed | None = None
        self._pending: list[Part] = []
        self._bound = np.inf  # over the parts that are done
        self._stopped: Solution | None = None  # the solver's answer, if it ended the search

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
            bound = min(self._bound_elsewhere, self._cutoff)
            if self._stopped is not None or not self._is_refuted(bound):
                return self._result(bound)

    @property
    def _cutoff(self) -> float:
        return np.inf if self._best is None else self._best.objective

    @property
    def _bound_elsewhere(self) -> float:
        """The bound over all parts but the one at hand."""
        return min([self._bound, *(part.bound for part in self._pending)])

    @property
    def _room(self) -> float:
        """The gap that is asked for, at the best point and in the objective's unit."""
        assert self._best is not None
        milp = self._milp
        costs = np.abs(milp.cost)
        terms = costs * np.where(
            milp.integer | (self._best.point == 0), 1.0, np.abs(self._best.point)
        )
        least = terms[terms > 0].min() if terms.any() else 1.0
        return max(self._request.gap * abs(self._best.objective), ZERO * least)

    def _is_closed(self, bound: float) -> bool:
        return bound == np.inf or (self._best is not None and self._cutoff - bound <= self._room)

    def _result(self, bound: float) -> Solution:
        last = self._stopped or Solution(Status.FAILED, message="no answer passed the check")
        known = bound if np.isfinite(bound) else None
        if self._best is not None:
            status = Status.OPTIMAL if self._is_closed(bound) else Status.INACCURATE
            return replace(last, status=status, point=self._best.point, bound=known)
        if bound == np.inf:
            return Solution(Status.INFEASIBLE, message="infeasible")
        status = Status.UNBOUNDED if last.status is Status.UNBOUNDED else Status.FAILED
        return replace(last, status=status, bound=known)

    def _begin_at(self, start: Vector | None) -> None:
        """Complete a start. The solver fills in any integers that it leaves open, as NaN."""
        if start is None:
            return
        milp = self._milp
        is_open = np.isnan(start)
        if not is_open[milp.integer].any():
            self._offer(np.nan_to_num(start))
            return
        near = np.where(milp.integer, 0.0, ZERO * np.abs(start))
        self._scout(_within(milp, start, np.where(is_open, np.inf, near)), 1)

    def _examine(self, part: Part) -> None:
        """Solve a part, and close it or split it."""
        if self._is_closed(part.bound):
            self._bound = min(self._bound, part.bound)
            return
        milp = part.milp
        if not (milp.is_free & milp.integer).any():
            if not self._offer(milp.rounded(np.zeros(milp.width))):
                self._bound = min(self._bound, part.bound)
            return
        view = self._view(milp)
        if view is not None and view.spread > WIDE and self._best is None:
            self._scout(_near(milp, view, view.origin), 1)
            view = self._view(milp)
        if view is None:
            return
        before = self._best
        answer = self._answer(view, self._request.nodes, reports=view.spread <= WIDE)
        is_cut_short = answer.status not in (Status.OPTIMAL, Status.INFEASIBLE)
        if view.spread > WIDE and not is_cut_short:
            centre = view.origin if self._best is None else self._best.point
            self._scout(_near(milp, view, centre), self._request.nodes, view.spread / CLEARER)
        bound = self._believed(part, view, answer, self._best is not before)
        if is_cut_short or (self._request.nodes is not None and self._best is not None):
            self._stopped = answer
            self._pending.append(Part(milp, bound))
        elif self._is_closed(bound):
            self._bound = min(self._bound, bound)
        elif self._best is not before:
            self._pending.append(Part(milp, bound))
        else:
            point = view.restored(answer.point) if answer.has_point else view.origin
            self._pending += [Part(piece, bound) for piece in _split(milp, point)]

    def _believed(self, part: Part, view: View, answer: Solution, has_improved: bool) -> float:
        """The solver's bound on a part. The part keeps its old one if the best point refutes that,
        or shows the view to have been far wider than it need be."""
        if answer.status is Status.INFEASIBLE:
            bound = np.inf if _holds(part.milp, self._best) else self._cutoff
        else:
            bound = -np.inf if answer.bound is None else view.bound(answer.bound)
        if _holds(part.milp, self._best) and bound > self._cutoff + self._room:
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
        if self._best is None:
            return View(milp, narrow, None, self._request.gap)
        return View(milp, narrow, self._best.point, self._room)

    def _scout(self, milp: Milp, nodes: int | None, widest: float = np.inf) -> None:
        """Look for a better point in a restriction of the program, which gives no bound."""
        view = self._view(milp)
        if view is not None and view.spread <= widest:
            self._answer(view, nodes, reports=False)

    def _answer(self, view: View, nodes: int | None, reports: bool) -> Solution:
        """The solver's answer on a view. Its point is offered, and if it `reports`, the listener
        gets its bounds on the way."""
        request = self._request

        def listen(claimed: float) -> None:
            bound = min(view.bound(claimed), self._bound_elsewhere, self._cutoff)
            request.listener(bound if reports and self._best is not None else -np.inf)

        start = None if self._best is None else view.shown(self._best.point)
        cutoff = np.inf
        if start is not None and not _is_inside(view.scaled, start):
            start = None
            cutoff = self._cutoff / view.unit
        gap = SOLVER_SHARE * request.gap
        own = request._replace(gap=gap, nodes=nodes, start=start, cutoff=cutoff, listener=listen)
        answer = self._solver(view.scaled.program(), own)
        if answer.has_point:
            self._offer(view.restored(answer.point))
        return answer

    def _offer(self, point: Vector) -> bool:
        """Complete the integers of this point, and keep the result if it is the best so far.
        Returns whether it is now known what those integers are worth."""
        milp = self._milp
        best = self._best
        if best is not None and (milp.rounded(point) == best.point)[milp.integer].all():
            return True
        try:
            with self._watch.paused():
                found = self._completion(point)
        except SolverFailure:
            return False
        if found is not None and found.objective < self._cutoff:
            self._best = found
        return True

    def _is_refuted(self, bound: float) -> bool:
        """Whether a neighbour of the best point beats the bound. It is then the best point."""
        if self._best is None:
            return False
        beaten = bound - ZERO * abs(bound)
        moves = promising(self._completion.whole, self._best, beaten)
        for point in itertools.islice(moves, NEIGHBOURS):
            self._offer(point)
        return self._cutoff < beaten


def _holds(milp: Milp, best: Completed | None) -> bool:
    """Whether the best point lies in this part."""
    return best is not None and _is_inside(milp, best.point)


def _is_inside(milp: Milp, point: Vector) -> bool:
    """Whether the point's integers are within their bounds."""
    return bool((milp.rounded(point) == point)[milp.integer].all())


def _near(milp: Milp, view: View, centre: Vector) -> Milp:
    """The program with each continuous column within `NEAR` of its lengths from `centre`."""
    return _within(milp, centre, np.where(milp.integer, np.inf, NEAR * view.lengths))


def _within(milp: Milp, centre: Vector, radii: Vector) -> Milp:
    centre = milp.rounded(np.nan_to_num(centre))
    lower = np.maximum(milp.ends[:, 0], centre - radii)
    upper = np.minimum(milp.ends[:, 1], centre + radii)
    return replace(milp, ends=np.column_stack([lower, upper]))


def _split(milp: Milp, point: Vector) -> list[Milp]:
    """The parts in which one integer is below, above and at its whole value in a leaking answer.

    That integer is in the row that the whole values miss most, and is itself furthest from whole.
    """
    whole = milp.rounded(point)
    rows = milp.rows.entries((milp.is_free & milp.integer)[milp.rows.columns])
    sizes = milp.rows.magnitudes.along(np.abs(whole) * ~milp.integer)
    misses = milp.misses(whole)
    shares = misses / np.where(misses > 0, misses + sizes, 1.0)
    weights = (np.abs(point - whole) + ZERO)[rows.columns] * np.abs(rows.values)
    weights /= np.maximum(np.bincount(rows.rows, weights, len(rows)), 1e-300)[rows.rows]
    blame = np.bincount(rows.columns, weights * shares[rows.rows], milp.width)
    column = int(np.argmax(np.where(milp.is_free & milp.integer, blame, -1.0)))
    lower, upper = milp.ends[column]
    value = whole[column]
    pieces = []
    for low, high in ((lower, value - 1), (value + 1, upper), (value, value)):
        if low <= high:
            ends = milp.ends.copy()
            ends[column] = low, high
            pieces.append(replace(milp, ends=ends))
    return pieces
