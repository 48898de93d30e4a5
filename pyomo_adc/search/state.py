"""One search: all that its strategies share, and the few things that they all do."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_adc.algorithm.descent import Aim, descend, first_point
from pyomo_adc.algorithm.explorer import Explorer
from pyomo_adc.algorithm.history import History
from pyomo_adc.algorithm.outcome import Ending, Outcome, Stop
from pyomo_adc.algorithm.run import Run
from pyomo_adc.algorithm.state import State
from pyomo_adc.algorithm.steps.cuts import Bundles
from pyomo_adc.algorithm.unboundedness import RAN_AWAY
from pyomo_adc.algorithm.workspace import Workspace
from pyomo_adc.audit.feasibility import Point
from pyomo_adc.convex.affine import Vector
from pyomo_adc.exact.formulation import Scope
from pyomo_adc.graph.protocols import searching
from pyomo_adc.leader.descent import LeaderDescent
from pyomo_adc.leader.oracles import Oracle, oracle_for
from pyomo_adc.leader.prices import Prices
from pyomo_adc.parallel import Pool
from pyomo_adc.search.exact_model import ExactModel, linear_model
from pyomo_adc.search.incumbents import Incumbents, Standing
from pyomo_adc.search.job import Job
from pyomo_adc.search.restrictions import Restriction, relaxed, restricted, with_whole_bounds
from pyomo_adc.search.starts import Starts

#: It is told of each improvement: the name of its strategy, and where the search then stands.
Announcer = Callable[[str, Standing], None]
VISIBLE = 1e3  # times a margin: HiGHS takes a step as short as the margin itself for none
ROUGH_STEPS = 25  # of a descent that only judges a choice of integers


@dataclass
class Tally:
    """An entry of `results.adc.strategies`."""

    name: str
    seconds: float = 0.0
    improvements: int = 0


class Search:
    """Every point that a run of this search judges is offered to its `incumbents`."""

    def __init__(self, job: Job, pool: Pool, history: History, announce: Announcer) -> None:
        self.job = job
        self.problem = with_whole_bounds(job.problem)
        self.settings = job.settings
        self.history = history
        self.incumbents = Incumbents(self.problem, job.settings.gap, self._note_gain)
        self.shared = Workspace(
            self.problem, job.settings, pool, history, job.backend, self.incumbents.offer
        )
        self.watch = pool.watch
        self.budget = self.shared.budget
        self.random = self.shared.random
        self.start = self.shared.start
        self.has_integers = bool(self.problem.integer.any())
        self.relaxation = relaxed(self.problem) if self.has_integers else self.problem
        #: A run on the relaxation, for evaluations and for steps that belong to no descent.
        self.run = Run(self.shared, self.relaxation)
        self.tallies: dict[str, Tally] = {}
        self.notes: list[str] = []
        #: The best point at the end of the last full descent or polish, and its outcome.
        self.examined: tuple[Point | None, Outcome] | None = None
        self.tried: dict[bytes, Outcome] = {}  # by the `key` of their integers
        self._announce = announce

    @cached_property
    def oracle(self) -> Oracle:
        """The solver of the job's followers."""
        assert self.job.followers is not None and self.shared.context.pool is not None
        return oracle_for(self.job.followers, self.shared.context.pool, self.budget)

    @cached_property
    def leader(self) -> LeaderDescent:
        """The local method in the leader's space, which the job must have."""
        space = self.job.leader
        assert space is not None
        prices = None
        if space.sets_prices:
            prices = Prices(space, self.shared, self.oracle, self.leader_box)
        return LeaderDescent(space, self.shared, self.oracle, prices)

    @property
    def leader_box(self) -> tuple[Vector, Vector]:
        """The box of the `starts`, for the leader's own variables."""
        assert self.job.leader is not None
        low, high = self.starts.box
        return low[self.job.leader.is_own], high[self.job.leader.is_own]

    @property
    def is_led(self) -> bool:
        """Whether descents are in the leader's space."""
        return self.job.leader is not None and self.job.leader.is_large

    @cached_property
    def starts(self) -> Starts:
        """Seeded points, in a box that holds the start and the best point so far."""
        problem = self.relaxation
        if self.job.leader is not None and self.is_led:
            problem = problem.with_only(self.job.leader.rows)
        return Starts(problem, self.settings.seed, self.random, self.watch, self.best_x)

    @cached_property
    def linear_model(self) -> ExactModel | None:
        """The exact model as a MILP, if need be with guessed bounds; None if it is no MILP."""
        return self.exact_model(Scope.MILP)

    def exact_model(self, scope: Scope) -> ExactModel | None:
        """The exact model, if it is linear within the `scope`."""
        statement = self.job.statement
        if statement is None:
            return None
        return linear_model(statement, self.run, self.incumbents, scope)

    @property
    def best_x(self) -> Vector:
        """The variables at the best feasible point, or else at the start."""
        best = self.incumbents.feasible
        return self.start if best is None else best.x

    def offer(self, x: Vector) -> Point:
        """Judge a point as it is."""
        return self.run.judge(self.run.evaluate(x, 0.0))

    def take(self, x: Vector) -> None:
        """Offer a solver's point. If it misses a row, as by that solver's tolerance, polish it."""
        x = self.with_margins(x)
        if not self.offer(x).feasible:
            self.descend(x, Aim.POLISH)

    def with_margins(self, x: Vector) -> Vector:
        """`x`; or one step from it, if it misses a row that keeps a margin. A search keeps no
        margin, and a limit on a VaR that is missed by rounding would spoil the user's count."""
        if not searching(self.shared.graph.evaluators):  # there is no VaR
            return x
        part = self.restriction(x)
        run = Run(self.shared, part.problem)
        point = first_point(run, part.x)
        if not (point.is_finite and point.is_true):  # steps on approximations keep their own
            return x
        rows = part.problem.rows
        if not point.tightening(rows)[(rows(point.values) > 0) & ~part.problem.equal].any():
            return x
        state = State(run, part.problem, point)
        state.merit = replace(state.merit, tightening=VISIBLE * point.tightening(rows))
        return Explorer(state, Bundles(point), "true", reaches_far=True).step(point).x

    def key(self, x: Vector) -> bytes:
        """The same for all points with the same nearest integers."""
        return (np.round(x[self.problem.integer]) + 0.0).tobytes()

    def restriction(self, x: Vector) -> Restriction:
        """The continuous problem that is left with the integers nearest to `x`."""
        return restricted(self.problem, x)

    def descend(
        self,
        x: Vector,
        aim: Aim,
        start: Vector | None = None,
        steps: float = math.inf,
        is_cut_off: bool = True,
    ) -> Outcome:
        """Run the local method from `x`, with its integers fixed. A success is kept. Raise `Stop`
        if the problem is unbounded or seems so.

        `start` and `steps` are as for a `Run`. If it `is_cut_off`, a rough descent ends once it
        cannot hope to beat the best point.
        """
        part = self.restriction(x)
        rival = self.incumbents.feasible if is_cut_off else None
        run = Run(self.shared, part.problem, start, steps, rival)
        found = self.leader.descend(run, part.x, aim) if self.is_led else None
        reached = run.best.x if run.best is not None and run.best.feasible else part.x
        outcome = part.priced(found or descend(run, reached, aim))
        self.tried[self.key(x)] = outcome
        if outcome.ending is Ending.UNBOUNDED:
            raise Stop(outcome.ending, outcome.detail)
        if outcome.is_certified:
            self.incumbents.certify(outcome)
        if outcome.ending is Ending.OPTIMAL and outcome.point and not self.has_integers:
            self.incumbents.raise_bound(outcome.point.objective)
        best = self.incumbents.best
        if aim is not Aim.ROUGH and best is not None and best is outcome.point:
            self.examined = best, outcome
        if outcome.detail == RAN_AWAY and best is outcome.point:
            self.examined = best, outcome
            raise Stop(outcome.ending, outcome.detail)
        return outcome

    def try_integers(self, x: Vector | None) -> Point | None:
        """Roughly the best point with the integers of `x`. None if they were tried before."""
        if x is None or self.key(x) in self.tried:
            return None
        steps = ROUGH_STEPS if self.shared.context.exact else math.inf
        return self.descend(x, Aim.ROUGH, steps=steps).point

    def relax(self, x: Vector, aim: Aim, steps: float = math.inf) -> Outcome:
        """Run the local method on the relaxation. Raise `Stop` if that is proved infeasible."""
        outcome = descend(
            Run(self.shared, self.relaxation, None, steps, self.incumbents.feasible), x, aim
        )
        if outcome.ending is Ending.INFEASIBLE:
            raise Stop(outcome.ending, outcome.detail)
        return outcome

    def adopt(self, outcome: Outcome) -> None:
        """Take over the result of another search on the same problem."""
        if outcome.point is None:
            return
        if outcome.is_certified:
            self.incumbents.certify(outcome)
        elif self.incumbents.certified is not None:  # among starts, a success is preferred
            return
        self.incumbents.offer(outcome.point, self.run.evaluate(outcome.point.x, 0.0))
        if self.incumbents.best is outcome.point:
            self.examined = outcome.point, outcome

    def with_bound(self, outcome: Outcome) -> Outcome:
        """The outcome with the bound and its gap, unless it is infeasible or unbounded."""
        if outcome.ending in (Ending.INFEASIBLE, Ending.UNBOUNDED):
            return outcome
        point = outcome.point if outcome.is_feasible else None
        bound = min(self.incumbents.bound, np.inf if point is None else point.objective)
        return replace(outcome, bound=bound, gap=self.incumbents.gap_of(point))

    def tally(self, name: str) -> Tally:
        """The statistics of the strategy with this name."""
        return self.tallies.setdefault(name, Tally(name))

    def has_gained(self, name: str) -> bool:
        """Whether the strategy with this name has improved the best point."""
        return name in self.tallies and self.tallies[name].improvements > 0

    def _note_gain(self) -> None:
        standing = self.incumbents.standing
        self.history.bound = standing.bound if math.isfinite(standing.bound) else None
        if math.isfinite(standing.objective) or self.history.bound is not None:
            self.tally(self.history.strategy).improvements += 1
            self._announce(self.history.strategy, standing)
