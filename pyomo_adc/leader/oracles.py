"""Solving all followers at the leader's values, each from its last solution."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable
from contextlib import suppress
from typing import Protocol

import clarabel
import numpy as np
from scipy import sparse

from pyomo_adc.budget import INNER, INNER_ENTRY, STEP, Budget
from pyomo_adc.convex.affine import Affine, Mask, Vector
from pyomo_adc.convex.clarabel_backend import STATUSES, quiet_settings
from pyomo_adc.convex.solution import Status
from pyomo_adc.errors import SolverFailure
from pyomo_adc.inner.follower import Follower
from pyomo_adc.inner.sharding import shards_of
from pyomo_adc.inner.stack import Stack
from pyomo_adc.leader.face import Face
from pyomo_adc.leader.followers import USABLE, Conditions, Followers, Reply
from pyomo_adc.parallel import Pool

EXACT = 1e-13  # of its size: a condition that holds to rounding
NEAR = 1e-3  # an error below which the active limits are usually the right ones
#: What an interior-point method leaves of a price and a slack that are both nearly zero. It stands
#: where the active limits cannot be told apart.
INTERIOR = 1e-5
NEWTON_STEPS = 6  # from `NEAR` to `EXACT` takes three, and a change of the active limits one more
PROGRAMS = 40  # for one solve; from far away it takes about ten
PROGRAM_ENTRY = 1.5  # the work for each entry of such a program, with the steps that follow it
#: The programs come scaled, and Newton's steps finish their solutions.
QUICK = {"iterative_refinement_enable": False, "equilibrate_enable": False}
FACE = 5000.0  # the work for a face with its slopes
FACE_ENTRY = 1.0  # and for each entry of its matrix
HALVINGS = 30
OVERSHOOT = 0.5  # of the cost's slope at the start of a step: how far it may have turned at the end


class Oracle(Protocol):
    def solve(self, values: Vector) -> Conditions | None:
        """The conditions at the followers' optimum; None if one of them has none."""

    def corrected(self, conditions: Conditions) -> Conditions | None:
        """As `solve`, but from a reply that a face has predicted. Ties are kept if they can be."""


def oracle_for(followers: Followers, pool: Pool, budget: Budget) -> Oracle:
    """The oracle that suits these followers."""
    linear = [each for each in followers.responses if isinstance(each, Follower)]
    if len(linear) == len(followers.responses):
        return Batches(followers, linear, pool, budget)
    return Newton(followers, budget)


def as_given(followers: Followers, oracle: Oracle, values: Vector) -> Conditions:
    """The conditions at the slots' own values. Multipliers that have no slot come from a solve."""
    prices = followers.prices.functions
    multipliers = prices(values)
    lacks_price = (prices.lengths() == 0) & (
        np.isfinite(followers.low) | np.isfinite(followers.high)
    )
    if lacks_price.any() and (solved := oracle.solve(values)) is not None:
        multipliers = np.where(lacks_price, solved.reply.multipliers, multipliers)
    return followers.at(Reply(values, multipliers))


class Batches:
    """LPs and QPs. Those of one shape are a batch, which the pool's workers share."""

    def __init__(
        self, followers: Followers, members: list[Follower], pool: Pool, budget: Budget
    ) -> None:
        self._followers = followers
        self._budget = budget
        alike: defaultdict[Hashable, list[int]] = defaultdict(list)
        for number, member in enumerate(members):
            alike[member.stack.likeness].append(number)
        shards = []
        for numbers in alike.values():
            stack = Stack.joined([members[number].stack for number in numbers])
            shards += shards_of(stack, np.zeros(stack.count, dtype=np.intp), np.ones(stack.count))
        self._held = pool.hold(shards)
        turns = np.argsort(np.concatenate(list(alike.values())))[followers.owners]
        self._y, self._limits = (
            np.argsort(each, kind="stable") for each in np.split(turns, [followers.width])
        )
        self._shifted = Affine.stack([member.y for member in members])
        self._work = INNER * len(shards) + INNER_ENTRY * len(followers.equations.values)

    def solve(self, values: Vector) -> Conditions | None:
        followers = self._followers
        self._budget.charge(self._work)
        totals = self._held(values, np.ones(len(values)), np.zeros(1), True)
        optima = [each.optima for each in totals if each.optima is not None]
        if not all(np.isfinite(each.value).all() for each in optima):
            return None
        y = np.empty(followers.width)
        y[self._y] = np.concatenate([each.y.ravel() for each in optima])
        y += values[followers.slots] - self._shifted(values)
        multipliers = np.empty(len(followers.low))
        multipliers[self._limits] = np.concatenate(
            [np.hstack([o.mu, o.nu]).ravel() for o in optima]
        )
        return followers.at(followers.reply(values, y, multipliers))

    def corrected(self, conditions: Conditions) -> Conditions | None:
        return refined(conditions, self._budget)


class Newton:
    """Smooth convex followers, by quadratic programs until the active limits show, and then by
    Newton's method on those. Where that fails, each follower solves itself."""

    def __init__(self, followers: Followers, budget: Budget) -> None:
        self._followers = followers
        self._budget = budget
        self._last: Reply | None = None

    def solve(self, values: Vector) -> Conditions | None:
        followers = self._followers
        last = self._last or Reply(values, np.zeros(len(followers.low)))
        y = last.values[followers.slots]
        return self.corrected(followers.at(followers.reply(values, y, last.multipliers)))

    def corrected(self, conditions: Conditions) -> Conditions | None:
        try:
            found = self._from(conditions)
        except SolverFailure:
            found = self._one_by_one(conditions.reply.values.copy())
        self._last = self._last if found is None else found.reply
        return found

    def _from(self, conditions: Conditions) -> Conditions | None:
        """Raises `SolverFailure` if it reaches neither an optimum nor a proof that there is
        none."""
        before = np.inf
        for _ in range(PROGRAMS):
            if not conditions.is_finite:
                break
            if conditions.error <= NEAR:
                conditions = refined(conditions, self._budget)
            if conditions.is_optimal or before / 2 < conditions.error <= INTERIOR:
                return conditions
            before = conditions.error
            found = self._quadratic_step(conditions)
            if found is None:
                return None
            conditions = self._searched(conditions, *found)
        raise SolverFailure("Newton's method did not solve the followers")

    def _quadratic_step(self, conditions: Conditions) -> tuple[Vector, Vector] | None:
        """The step and the multipliers of the second-order model. None if its limits conflict: they
        are tangents of convex ones, and so relax them."""
        followers = self._followers
        width = followers.width
        slopes = conditions.slopes
        columns = sparse.diags_array(conditions.sizes[:width])
        tilts = 1 / conditions.level_sizes[:width]
        is_equality = followers.low == followers.high
        groups = (
            is_equality,
            *(np.isfinite(s) & ~is_equality for s in (followers.high, followers.low)),
        )
        limits = np.concatenate([np.flatnonzero(each) for each in groups])
        counts = [int(each.sum()) for each in groups]
        signs = np.repeat([1.0, 1.0, -1.0], counts)
        factors = signs / conditions.level_sizes[width + limits]
        sides = np.where(signs > 0, followers.high[limits], followers.low[limits])
        rows = sparse.csc_array(sparse.diags_array(factors) @ slopes.normals[limits] @ columns)
        self._budget.charge(STEP + PROGRAM_ENTRY * (rows.nnz + slopes.hessian.nnz))
        result = clarabel.DefaultSolver(
            sparse.triu(sparse.diags_array(tilts) @ slopes.hessian @ columns, format="csc"),
            tilts * (conditions.stationarity - conditions.weighted_normals),
            rows,
            factors * (sides - conditions.limits[limits]),
            [clarabel.ZeroConeT(counts[0]), clarabel.NonnegativeConeT(sum(counts[1:]))],
            quiet_settings(self._budget.watch.check(), QUICK),
        ).solve()
        status = STATUSES.get(str(result.status))
        if status is Status.INFEASIBLE:
            return None
        if status not in (Status.OPTIMAL, Status.INACCURATE):
            raise SolverFailure(str(result.status))
        prices = np.bincount(limits, signs * result.z, len(followers.low))
        return columns @ result.x, prices * conditions.sizes[width:]

    def _searched(self, conditions: Conditions, step: Vector, multipliers: Vector) -> Conditions:
        """The step, halved until the cost is defined at its end and does not rise steeply there."""
        followers = self._followers
        slopes = conditions.slopes
        most = abs(multipliers @ (slopes.normals @ step)) + OVERSHOOT * step @ (
            slopes.hessian @ step
        )
        most += USABLE * np.abs(step) @ conditions.level_sizes[: followers.width]
        for share in 0.5 ** np.arange(HALVINGS):
            y = conditions.y + share * step
            y = np.clip(y, followers.low[followers.bounds], followers.high[followers.bounds])
            found = followers.at(followers.reply(conditions.reply.values, y, multipliers))
            if found.is_finite and found.stationarity @ step <= most:
                return found
        raise SolverFailure("no step lowers the followers' cost")

    def _one_by_one(self, values: Vector) -> Conditions | None:
        followers = self._followers
        self._budget.charge(sum(each.work for each in followers.responses))
        if not all(each.fill(values, self._budget.watch) for each in followers.responses):
            return None
        found = followers.at(Reply(values, followers.prices.functions(values)))
        if found.error <= NEAR:
            return refined(found, self._budget)
        with suppress(SolverFailure):  # an LP's multipliers have no slots, and are still to find
            return self._from(found)
        return None


def refined(conditions: Conditions, budget: Budget) -> Conditions:
    """The most nearly optimal of some Newton's steps on the limits that seem active."""
    best = conditions
    with suppress(SolverFailure):
        for _ in range(NEWTON_STEPS):
            if best.error <= EXACT or conditions.error > NEAR:
                break
            face = face_of(conditions, budget)
            conditions = face.followers.at(face.moved(conditions.reply.values, face.step))
            if conditions.error < best.error:
                best = conditions
            elif best.is_optimal:
                break
    return best


def face_of(conditions: Conditions, budget: Budget, opened: Mask | bool = False) -> Face:
    """The face at a reply, with its work counted."""
    budget.watch.check()
    budget.charge(FACE + FACE_ENTRY * conditions.slopes.matrix.nnz)
    return Face(conditions, opened)
