"""A nonconvex model with integers: mixed-integer steps, each followed by the continuous loop.

At a stall it tries moves of one and two variables, then steps that must leave the integers that are
known, and then the relaxation from other starts.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_adc.algorithm.outcome import Ending, Outcome, Stop
from pyomo_adc.algorithm.steps.cuts import Bundles
from pyomo_adc.audit.feasibility import Point
from pyomo_adc.convex.affine import Affine, Vector
from pyomo_adc.convex.solution import Status
from pyomo_adc.drivers.integers.convex import no_integer_point
from pyomo_adc.drivers.integers.moves import Walker, gains
from pyomo_adc.drivers.integers.session import Session, is_binary, other_than
from pyomo_adc.drivers.starts import Starts
from pyomo_adc.errors import TimeLimit
from pyomo_adc.graph.problem import Problem
from pyomo_adc.graph.protocols import Restricted

#: A step is only a proposal, so its MILP, and the loop that judges it, get little work.
NODES = 50
ROUNDS = 1
STEP_GAP = 1e-2
SUBPROBLEMS = 25
FINISHING = 10  # times as many, for the best point
SEARCH_SHARE = 0.1  # of the effort, for the terms' own searches at integers that are only tried
#: At an effort of 1: forced steps since the last gain, and other starts.
PATIENCE = 10
RESTARTS = 3
#: Steps from random centres since the last gain; more where they are only small MILPs.
KICKS = (3, 60)
REDRAWN = (0.1, 0.4, 1.0)  # the shares of the variables that those take in turns
#: The evaluations of a walk; where all variables are integers, also those with kicks.
MOVES = 300
KICKED_MOVES = 4000
INNER_COST = 5  # evaluations that one with inner problems stands for
MOVE_CYCLE = 4  # forced steps: two to other binaries, and two that move another integer
TANGENT_CYCLE = 3  # forced steps in a curved model: two on tangents, and one on the majorizer


class LocalSearch:
    """A search over the integers. The continuous loop judges each choice of them. It proves nothing
    of those that it does not try."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._run = session.run
        self._problem = problem = session.problem
        self._effort = session.run.settings.effort
        self._walker = Walker(session.run, problem)
        self._is_pure = bool((problem.integer | (problem.lower == problem.upper)).all())
        self._is_curved = any(layer.smooth for layer in problem.graph.layers)
        #: Then steps alone go from piece to piece, and the relaxation has nothing to add.
        self._is_combinatorial = self._is_pure and not self._is_curved
        self._known: list[Vector] = []  # the points that were tried
        #: The best point of the present start. It is infeasible until one is found that is not.
        self._point: Point | None = None
        #: The best outcome that is certified, and that its own step did not improve.
        self._settled: Outcome | None = None
        session.solver.gap = STEP_GAP if self._is_curved else session.gap
        session.solver.nodes = math.ceil(NODES * max(self._effort, 1.0))
        session.solver.rounds = ROUNDS

    def solve(self) -> Outcome:
        """The best certified outcome. As for continuous models, a time limit leaves that a success
        unless a better point is still uncertified."""
        run = self._run
        try:
            self._explore()
        except TimeLimit:
            if self._settled is None or self._is_beaten(self._settled):
                raise
        if self._settled is None:
            raise Stop(Ending.NO_SOLUTION if run.incumbent is None else Ending.STALLED)
        return replace(self._settled, ending=Ending.STATIONARY)

    def _explore(self) -> None:
        """Search from the given start, from kicks of the best point, and from other starts."""
        run = self._run
        given = self._problem.start[self._problem.integer]
        if (given == np.round(given)).all():
            self._try(run.start)
        self._search_from(run.start, math.ceil(self._effort * PATIENCE))
        if self._is_pure and self._is_curved and self._point is not None:
            self._try(self._walk(self._point, KICKED_MOVES, kicks=True))
            self._descend(0)
        starts = Starts(run, run.random)
        self._kick(starts, KICKS[self._is_combinatorial])
        for number in range(0 if self._is_combinatorial else int(self._effort * RESTARTS)):
            self._point = None
            run.problem = self._session.relaxation
            self._search_from(starts.numbered(number + 1), PATIENCE // RESTARTS)
        self._certify(min(self._effort, 1.0) if self._search_effort else 0.0)

    def _kick(self, starts: Starts, patience: int) -> None:
        """Take steps from centres with a share of the best point redrawn, where concave terms show
        other pieces. Stop after `effort * patience` of them in a row gain nothing."""
        run = self._run
        idle = 0
        for share in itertools.cycle(REDRAWN):
            idle += 1
            if self._point is None or idle > self._effort * patience:
                return
            run.problem = self._session.relaxation
            best = self._point
            is_redrawn = run.random.random(len(best.x)) < share
            x: Vector | None = np.where(is_redrawn, starts.anywhere(), best.x)
            for _ in range(len(REDRAWN)):
                x = None if x is None else self._proposal(self._problem, x)
                if x is None or self._session.has_tried(x):
                    break
                self._try(x)
            if self._point is not best:
                idle = 0
                self._descend(0)

    def _search_from(self, x: Vector, patience: int) -> None:
        """Solve the relaxation from `x`, try its rounding and a step from it, and descend."""
        if not (self._is_combinatorial and self._session.centre(x).is_finite):
            x = self._relaxed(x)
        rounded = self._rounded(x)
        if self._point is None and rounded is not None and self._session.has_tried(rounded):
            return
        self._try(rounded)
        self._try(self._proposal(self._problem, x))
        self._descend(patience)

    def _relaxed(self, x: Vector) -> Vector:
        """The point that the relaxation reaches from `x`. Raise `Stop` if it is proved
        infeasible."""
        relaxed = self._session.relaxed(x, self._search_effort, self._steps and 2 * self._steps)
        if relaxed.ending is Ending.INFEASIBLE:
            raise Stop(relaxed.ending, relaxed.detail)
        return x if relaxed.point is None else relaxed.point.x

    def _descend(self, patience: int) -> None:
        """Improve the present point by walks and steps. At a stall, certify the incumbent and try
        forced steps: `patience` of them, or more while the point is infeasible."""
        while (point := self._point) is not None:
            if self._try(self._walk(point, MOVES)):
                continue
            if self._try(self._proposal(self._problem, point.x)):
                continue
            incumbent = self._run.incumbent
            if (
                incumbent is not None
                and not gains(incumbent, point)
                and self._is_beaten(self._settled)
            ):
                self._certify(0.0)
            count = patience if point.feasible else max(2 * patience, RESTARTS)
            if not any(map(self._try, itertools.islice(self._forced(point.x), count))):
                return

    def _is_beaten(self, outcome: Outcome | None) -> bool:
        """Whether the incumbent is better than `outcome` by over the tolerance, or either is
        missing."""
        incumbent = self._run.incumbent
        if outcome is None or outcome.point is None or incumbent is None:
            return True
        tolerance = self._run.settings.tolerance
        return outcome.point.objective - incumbent.objective > tolerance * abs(incumbent.objective)

    def _certify(self, effort: float) -> None:
        """Let the continuous loop finish at the incumbent."""
        session = self._session
        incumbent = self._run.incumbent
        if incumbent is not None and (effort or self._is_beaten(session.best)):
            session.fixed(incumbent.x, effort, self._steps and FINISHING * self._steps)
        self._settled = session.best

    @property
    def _search_effort(self) -> float:
        """The effort for a continuous solve at integers that are only tried."""
        return SEARCH_SHARE * min(self._effort, 1.0) * self._run.has_searches

    @property
    def _steps(self) -> int | None:
        """The most subproblems for such a solve. None if it searches, or follows the paper's
        method."""
        return None if self._run.has_searches or not self._run.context.exact else SUBPROBLEMS

    def _try(self, x: Vector | None) -> bool:
        """Solve with the integers of `x` fixed, unless they were tried. Return True if that gives a
        better point than the present one, which it then replaces."""
        if x is None or self._session.has_tried(x):
            return False
        self._known.append(x)
        found = self._session.fixed(x, self._search_effort, self._steps).point
        if found is None or not gains(found, self._point):
            return False
        self._point = found
        return True

    def _walk(self, point: Point, evaluations: int, kicks: bool = False) -> Vector:
        """The end of a walk from `point`. An evaluation that solves inner problems counts for
        several."""
        self._run.problem = self._session.relaxation
        has_inner = any(isinstance(each, Restricted) for each in self._run.graph.evaluators)
        has_inner = has_inner or bool(self._problem.responses)
        count = math.ceil(self._effort * evaluations / (INNER_COST if has_inner else 1))
        return self._walker.walk(point, count, kicks).x

    def _proposal(self, problem: Problem, x: Vector, is_tangent: bool = False) -> Vector | None:
        """The solution of the mixed-integer step at `x`, or None if it has none."""
        centre = self._session.centre(x)
        if not centre.is_finite:
            return None
        stand_ins = Bundles(centre).for_true_step(np.ones(len(x)), 0.0)
        step = self._session.step(problem, centre, stand_ins, is_tangent)
        return step.solution.point[step.subproblem.x] if step.is_solved else None

    def _rounded(self, x: Vector) -> Vector | None:
        """`x` with the nearest integers that the affine rows allow. If no neighbours of `x` do, any
        such integers; None if none are found."""
        problem = self._problem
        whole = np.flatnonzero(problem.integer)
        nearest = np.round(x[whole])
        # Among a variable's two neighbours this is the distance, less a constant.
        slopes = np.where(nearest > x[whole], -1.0, 1.0) * (1 - 2 * np.abs(nearest - x[whole]))
        slopes[(nearest == x[whole]) & (nearest == problem.upper[whole])] = -1.0
        kept = np.flatnonzero(problem.affine_rows)
        linear = replace(
            problem.with_only(kept),
            objective=Affine.matrix(slopes[None], problem.graph.variables[whole]),
        )
        near = replace(
            linear,
            lower=np.where(problem.integer & ~is_binary(problem), np.floor(x), problem.lower),
            upper=np.where(problem.integer & ~is_binary(problem), np.ceil(x), problem.upper),
        )
        centre = self._session.centre(x)
        for attempt in (near, replace(linear, objective=Affine.constants(0.0))):
            step = self._session.step(attempt, centre, {})
            if step.is_solved:
                return np.where(problem.integer, step.solution.point[step.subproblem.x], x)
        if step.status is Status.INFEASIBLE and not self._run.graph.restrictions:
            self._relaxed(x)  # if that is infeasible too, the audit names the conflict
            raise Stop(Ending.INFEASIBLE, no_integer_point(self._session))
        return None

    def _forced(self, x: Vector) -> Iterator[Vector | None]:
        """Steps that must reach other binaries than all that were tried, and steps in which one
        other integer must move. Most are on tangents, which a nonconvex equality holds back
        less."""
        problem = self._problem
        is_general = problem.integer & ~is_binary(problem)
        moves = [(at, sign) for at in np.flatnonzero(is_general).tolist() for sign in (1, -1)]
        moves = [(at, s) for at, s in moves if problem.lower[at] <= x[at] + s <= problem.upper[at]]
        pending = [moves[at] for at in self._run.random.permutation(len(moves))]
        has_binaries = bool(is_binary(problem).any())
        for turn in itertools.count():
            if pending and (turn % MOVE_CYCLE >= 2 or not has_binaries):
                at, sign = pending.pop()
                rows = Affine.of(problem.graph.variables[[at]], -sign, sign * x[at] + 1)
            elif has_binaries:
                rows = other_than(problem, self._known)
            else:
                untried = (
                    each for each in self._walker.around(x) if not self._session.has_tried(each)
                )
                yield from untried
                return
            is_tangent = self._is_curved and turn % TANGENT_CYCLE < 2
            found = self._proposal(problem.with_more(rows), x, is_tangent)
            has_binaries = has_binaries and (found is not None or len(rows) == 1)
            yield found
