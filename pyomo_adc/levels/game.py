"""A problem that uses the values of levels, with its best point and its bound."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from pyomo_adc.algorithm.outcome import Outcome
from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector
from pyomo_adc.errors import TimeLimit
from pyomo_adc.inner.accuracy import ROUNDING
from pyomo_adc.levels.draft import Draft
from pyomo_adc.levels.level import Answer, Level, Use, first
from pyomo_adc.levels.linear import Linear, Relaxed
from pyomo_adc.levels.shapes import box, value_range
from pyomo_adc.levels.tools import Found, Tools

ACCURACY = 1e-9  # of the continuous parts of a checked objective
INNER_EFFORT = 10.0  # an inner problem has no value until it is proved, so it is given up late
FINEST = 1e-8  # the least relative gap that is sought where a constant cancels the objective


class Oracles(Protocol):
    """The solvers of all levels."""

    tools: Tools

    def answer(self, level: Level, inputs: Vector) -> Answer:
        """The level's proved minimum at these inputs."""

    def linear(self, level: Level) -> Linear | None:
        """Its hot solver, if it is linear in its own variables."""

    def polished(self, level: Level, inputs: Vector, columns: Vector) -> Vector:
        """The local minimum next to these columns of a nonlinear level."""

    def solved(self, draft: Draft, uses: Sequence[Use], gap: float, start: Vector) -> Game:
        """The game of a draft and its uses, played to its end."""


class Candidate(NamedTuple):
    """A feasible point, with the true values of the levels in their slots."""

    point: Vector
    objective: float
    answers: Sequence[Answer]
    outcome: Outcome | None = None  # of the search that found the other variables
    is_settled: bool = False  # whether those are known to be at least locally optimal


class Game:
    """Minimise the `base`, in which the value of each of the `uses` must be its level's minimum.

    This class is an inner problem, where values may be infinite and the proof has no limit.
    """

    is_top = False
    effort = INNER_EFFORT

    def __init__(self, base: Draft, uses: Sequence[Use], oracles: Oracles, gap: float) -> None:
        self.base = base
        self.uses = uses
        self.oracles = oracles
        self.tools = oracles.tools
        self.budget = oracles.tools.budget
        self.gap = gap
        self.start = np.full(base.width, np.nan)
        self.constant = float(base.cost.constant[0])
        self.best: Candidate | None = None
        self.bound = -np.inf
        #: Whether the best point is known to be at least a local optimum.
        self.is_stationary = False
        self.is_proved = False  # whether a solver has proved it, though its bound may not show that
        self.is_unbounded = False
        #: Whether each visit so far has proved the best point with its inputs.
        self.is_exhaustive = True
        self.excuse = ""  # why there is no proof
        self.values = np.array([use.value for use in uses], dtype=np.intp)
        self._visited: dict[bytes, float] = {}  # by inputs, the best objective with them

    def narrow(self) -> None:
        """Give the inputs the bounds that the rows imply, and the values their ranges."""
        base = self.base
        ends = base.implied_ends()
        is_implied = base.integer[self.linking, None] | np.isinf(base.ends[self.linking])
        base.bound(self.linking, np.where(is_implied, ends[self.linking], base.ends[self.linking]))
        ranges = [value_range(use.level, box(use.inputs, base.ends)) for use in self.uses]
        base.bound(self.values, np.reshape(ranges, (-1, 2)))

    @cached_property
    def linking(self) -> Indices:
        """The slots of the variables that are inputs of the levels."""
        return np.unique(Affine.stack([use.inputs for use in self.uses]).columns)

    @property
    def is_discrete(self) -> bool:
        """Whether the inputs have finitely many values."""
        widths = np.diff(self.base.ends[self.linking]).ravel()
        return bool(((self.base.integer[self.linking] & np.isfinite(widths)) | (widths == 0)).all())

    @cached_property
    def weights(self) -> Vector:
        """By use, the cost of its value."""
        return self.base.cost.transposed(np.ones(1), self.base.width)[self.values]

    @property
    def own_cost(self) -> Affine:
        """The base's cost without the values of the levels."""
        cost = self.base.cost
        return cost.entries(~np.isin(cost.columns, self.values))

    @cached_property
    def is_separable(self) -> bool:
        """Whether the levels reach the base only through the linear part of its cost."""
        is_free = not self._is_read.any() and all(use.exposed is None for use in self.uses)
        read = np.concatenate([block.bodies.columns for block in self.base.blocks])
        return is_free and not np.isin(self.values, read).any()

    @cached_property
    def _is_read(self) -> Mask:
        """By use, whether its value is an input of a node or of another level."""
        nodes = self.base.statement.builder.nodes
        read = [slot for node in nodes for slot in node.inputs]
        return np.isin(self.values, [*read, *self.linking])

    @property
    def objective(self) -> float:
        """That of the best point."""
        return np.inf if self.best is None else self.best.objective

    @property
    def accuracy(self) -> float:
        """How far the best objective is uncertain."""
        if self.best is None:
            return 0.0
        base = self.base
        shares = np.where(base.integer, ROUNDING, ACCURACY)
        parts = base.cost.magnitudes.along(np.abs(self.best.point) * shares)[0]
        return float(parts + ROUNDING * abs(self.constant))

    @property
    def fine_gap(self) -> float:
        """The gap to aim for. It is finer than the one sought if a constant cancels the rest."""
        size = abs(self.objective - self.constant)
        if not 0 < size < np.inf:
            return self.gap
        return min(self.gap, max(self.gap * abs(self.objective) / size, FINEST))

    @property
    def cutoff(self) -> float:
        """A point is worth finding only if its objective is below this."""
        if not np.isfinite(self.objective):
            return self.objective
        room = self.fine_gap * abs(self.objective - self.constant)
        return self.objective - max(room, self.accuracy)

    @property
    def is_closed(self) -> bool:
        return self.is_proved or self.is_unbounded or self.bound >= self.cutoff

    @property
    def is_late(self) -> bool:
        """Whether so much of the time is gone that a good point comes before a bound."""
        return False

    @property
    def has_time(self) -> bool:
        """Whether a solve that the clock cut short is worth another."""
        return False

    def raise_bound(self, bound: float) -> None:
        """Note a bound on the points that may beat the best one."""
        self.bound = max(self.bound, min(bound, self.objective))

    def solve(
        self,
        draft: Draft,
        gap: float,
        start: Vector | None = None,
        share: float = 1.0,
        is_last: bool = False,
    ) -> Found:
        """Solve a draft that has the base's objective, with this share of the work for one
        solve. If it `is_last`, no other is expected to follow."""
        start = self.start if start is None else start
        found = self.tools.solve(draft, gap, start=start, constant=self.constant)
        if found.is_cut_short and not found.is_proved:
            raise TimeLimit
        return found

    @contextmanager
    def turn(self, strategy: str) -> Iterator[None]:
        """One round of a strategy."""
        self.budget.watch.check()
        yield

    def answers(self, point: Vector) -> list[Answer]:
        """Each level's answer at the point."""
        return [self.oracles.answer(use.level, use.inputs(point)) for use in self.uses]

    def relaxations(self, point: Vector) -> list[Relaxed | None]:
        """The optimum of each level's relaxation. All must be linear."""
        solvers = [(self.oracles.linear(use.level), use) for use in self.uses]
        return [each.relaxed(use.inputs(point)) if each else None for each, use in solvers]

    def keep(self, candidate: Candidate) -> None:
        if candidate.objective < self.objective:
            self.is_stationary &= candidate.objective >= self.cutoff
            self.best = candidate

    def visit(self, point: Vector, outcome: Outcome | None = None, is_whole: bool = True) -> float:
        """Offer the best point that has the inputs of this one, and return its objective.

        If it `is_whole`, it meets the base with whatever it has in the slots of the values.
        """
        point = point[: self.base.width].copy()
        answers: Sequence[Answer] = self.answers(point)
        values = np.array([answer.value for answer in answers])
        is_finite = np.isfinite(values)
        if self.rules_out(values):
            return np.inf
        room = self.tools.settings.feasibility_tolerance * self._sizes(point, answers)
        is_near = is_whole & (np.abs(point[self.values] - values) <= room)
        has_followers = any(use.exposed is not None for use in self.uses)
        is_settled = False
        key = None
        if not (is_whole and (self.is_separable or (is_near.all() and not has_followers))):
            key = point[self.linking].tobytes()
            if key in self._visited:
                return self._visited[key]
            point[self.values] = np.where(is_finite, values, 0.0)
            completed = self._completed(point, answers)
            self._visited[key] = np.inf  # only now, since the time may have run out before
            if completed is None:
                return np.inf
            point, _, answers, outcome, is_settled = completed
        point[self.values] = np.where(is_finite, values, 0.0)
        is_endless = (self.weights[~is_finite] != 0).any()
        objective = -np.inf if is_endless else float(self.base.cost(point)[0])
        self.keep(Candidate(point, objective, answers, outcome, is_settled))
        if key is not None:
            self._visited[key] = objective
        return objective

    def settle(self) -> None:
        """With discrete inputs, make the best point stationary in the other variables."""
        if self.best is None or self.is_stationary or not self.is_discrete:
            return
        base = self.base
        is_free = ~base.integer & (base.ends[:, 0] < base.ends[:, 1])
        is_free[self.values] = False
        best: Candidate | None = self.best
        if is_free.any() and not self.best.is_settled:
            best = self._completed(self.best.point, self.best.answers)
        if best is not None:
            self.keep(best)
            self.is_stationary = best.is_settled or not is_free.any()

    def rules_out(self, values: Vector) -> bool:
        """Whether some infinite value makes the cost plus infinity, or is of no use."""
        is_follower = np.array([use.exposed is not None for use in self.uses], dtype=bool)
        is_costly = self.weights * np.sign(values) > 0
        return bool((np.isinf(values) & (is_costly | is_follower | self._is_read)).any())

    def _sizes(self, point: Vector, answers: Sequence[Answer]) -> Vector:
        """By use, the continuous parts of its value. Integers earn it no tolerance."""
        sizes = np.zeros(len(answers))
        for at, (use, answer) in enumerate(zip(self.uses, answers, strict=True)):
            level = use.level
            if answer.columns is not None and np.isfinite(answer.value) and not self.is_separable:
                parts = np.abs(np.append(use.inputs(point), answer.columns))
                ends = np.concatenate([box(use.inputs, self.base.ends), level.ends])
                parts = np.minimum(parts, np.diff(ends).ravel()) * (parts != np.round(parts))
                is_curved = bool(level.curves) and parts.any()
                linear = first(level.functions).magnitudes.along(parts)[0]
                sizes[at] = linear + is_curved * abs(answer.value)
        return sizes

    def _completed(self, point: Vector, answers: Sequence[Answer]) -> Candidate | None:
        """The best point with the inputs and values of this one. Followers favour the base."""
        draft = self.base.copy()
        draft.fix(np.union1d(self.linking, self.values), point)
        signs = np.zeros(draft.width)
        signs[self.values] = [np.sign(a.value) * np.isinf(a.value) for a in answers]
        if signs.any() and not _admit_infinite(draft, signs):
            return None
        copies, children = self.write_followers(draft, point, answers)
        best = self._best_of(draft, children, point)
        if best is not None and self._fix_flat_followers(draft, copies, best.point):
            best = self._best_of(draft, children, best.point)
        if best is None:
            return None
        answers, remaining = list(answers), iter(best.answers)
        for at, own in copies.items():
            theirs = [next(remaining) for _ in self.uses[at].level.children]
            answers[at] = answers[at]._replace(columns=best.point[own], children=theirs)
        return best._replace(point=best.point[: self.base.width], answers=answers)

    def _best_of(self, draft: Draft, uses: Sequence[Use], start: Vector) -> Candidate | None:
        """The best point of a part of this game, which may have uses of its own."""
        if uses:
            game = self.oracles.solved(draft, uses, self.fine_gap / 2, start)
            self.is_exhaustive &= game.is_closed
            self.is_unbounded |= game.is_unbounded
            return game.best and game.best._replace(is_settled=game.is_closed)
        found = self.solve(draft, self.fine_gap / 2, np.append(start, np.nan))
        self.is_exhaustive &= found.is_proved
        self.is_unbounded |= found.is_unbounded
        if found.point is None:
            return None
        return Candidate(found.point, found.objective, (), found.outcome, found.is_stationary)

    def write_followers(
        self, draft: Draft, point: Vector, answers: Sequence[Answer]
    ) -> tuple[dict[int, Indices], list[Use]]:
        """Hold each follower to its value, in a draft whose inputs are fixed as at the point.
        Return each copy's slots by the number of its use, and the uses of all their children."""
        copies, children = {}, []
        for at, use in enumerate(self.uses):
            columns = answers[at].columns
            if use.exposed is not None and answers[at].is_unique and columns is not None:
                draft.pin(use.exposed, columns[: len(use.exposed)])
            elif use.exposed is not None:
                inputs = use.inputs(point)
                fixed = Use(use.level, Affine.constants(inputs), use.value, use.exposed)
                slack = np.append(answers[at].error, use.level.slack(inputs))
                copies[at], own = draft.write(fixed, slack)
                children += own
        return copies, children

    def _fix_flat_followers(self, draft: Draft, copies: dict[int, Indices], point: Vector) -> bool:
        """Fix each nonlinear follower at its nearest true minimum, and return whether there is one.
        A cost that is flat there would let the base move it by the root of the tolerance."""
        levels = {at: self.uses[at].level for at in copies}
        curved = [at for at, level in levels.items() if self.oracles.linear(level) is None]
        flat = [at for at in curved if levels[at].curves and not levels[at].integer.all()]
        for at in flat:
            use = self.uses[at]
            assert use.exposed is not None
            columns = self.oracles.polished(use.level, use.inputs(point), point[copies[at]])
            draft.pin(use.exposed, columns[: len(use.exposed)])
        return bool(flat)


def _admit_infinite(draft: Draft, signs: Vector) -> bool:
    """Drop the rows that infinite values, with these signs by slot, meet whatever the rest is.
    Return False if they break a row."""
    dropped = []
    for bodies, equal, _, _ in draft.blocks:
        pulls = bodies.values * signs[bodies.columns]
        is_touched = bodies.entries(pulls != 0).lengths() > 0
        if (pulls > 0).any() or (is_touched & equal).any():
            return False
        dropped.append(is_touched)
    draft.drop(dropped)
    return True
