"""The followers' other optimal solutions and multipliers."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector, group_sum
from pyomo_adc.convex.conditioning import DUST, positive
from pyomo_adc.convex.persistent import PersistentLP
from pyomo_adc.convex.program import Program
from pyomo_adc.convex.solution import Status
from pyomo_adc.graph.response import TIED
from pyomo_adc.leader.followers import USABLE, Conditions
from pyomo_adc.watch import Watch


class Ties:
    """Two LPs, of the steps that keep a reply optimal. They are exact for followers that are LPs
    or QPs at the leader's values. For others they may allow too much."""

    def __init__(self, conditions: Conditions, watch: Watch) -> None:
        self._followers = conditions.followers
        self._watch = watch
        self._conditions = conditions

    def worst(self, slopes: Vector) -> tuple[Vector, Indices]:
        """The values of the slots at the reply with the largest `slopes @ values`, and the numbers
        of the followers that moved. An unbounded tie gives infinite values."""
        followers = self._followers
        conditions = self._conditions
        values = conditions.reply.values
        used = np.flatnonzero(slopes)
        by_unknown = followers.by_unknowns(Affine.of(used, slopes[used]).total()).toarray()[0]
        own = np.split(by_unknown, [followers.width])
        step = np.zeros(len(by_unknown))
        if conditions.is_finite:
            step = np.append(self._primal(own[0]), self.dual_step(own[1]))
        kinds = 2 * followers.owners + (np.arange(len(step)) >= followers.width)
        count = 2 * len(followers.responses)
        # A gain must be more than the reply's own error, in the unknowns that it comes from.
        noise = np.maximum(conditions.errors, USABLE)[followers.owners] * conditions.sizes
        excess = by_unknown * step - np.abs(by_unknown) * noise
        gains = group_sum(kinds, np.where((by_unknown == 0) | (step == 0), 0.0, excess), count)
        has_moved = ~(gains <= 0) | (not conditions.is_finite)
        moved = conditions.unknowns + np.where(has_moved[kinds], step, 0.0)
        reply = followers.reply(values, *np.split(moved, [followers.width]))
        return reply.values, np.unique(np.flatnonzero(has_moved) // 2)

    def are_optimal(self, values: Vector, numbers: Indices) -> Mask:
        """For each of these followers, whether its variables in `values` are as nearly optimal as
        the reply's. A convex problem's multipliers serve all its solutions."""
        conditions = self._conditions
        if not len(numbers) or not conditions.is_finite:
            return np.zeros(len(numbers), dtype=bool)
        reply = conditions.reply
        there = self._followers.reply(
            reply.values, values[self._followers.slots], reply.multipliers
        )
        return (self._followers.at(there).errors <= conditions.errors + USABLE)[numbers]

    def _primal(self, slopes: Vector) -> Vector:
        return self._step(self._solutions, slopes) if slopes[self._is_flat].any() else 0 * slopes

    def dual_step(self, slopes: Vector) -> Vector:
        """The step to the optimal multipliers with the largest `slopes @ multipliers`."""
        return self._step(self._multipliers, slopes) if slopes.any() else slopes

    def _step(self, among: tuple[PersistentLP, Indices], slopes: Vector) -> Vector:
        """The step with the largest `slopes @ step`: infinite if there is none, and zero if the LP
        fails."""
        lp, columns = among
        if not slopes[columns].any():
            return 0 * slopes
        status = lp.solve(self._watch.check(), lp.direction(-slopes[columns]))
        self._watch.check()
        step = np.zeros(len(slopes))
        if status is Status.OPTIMAL:
            step[columns] = lp.point
        elif status is Status.UNBOUNDED:
            step[columns] = np.where(slopes[columns] == 0, 0.0, slopes[columns] * np.inf)
        return step

    @cached_property
    def _is_priced(self) -> Mask:
        """The limits that every solution meets, since they have a price. That is weighed against
        the other parts of each derivative that it enters, so a large cost elsewhere hides none."""
        conditions = self._conditions
        _, prices, slacks = conditions.pairs
        normals = abs(conditions.slopes.normals)
        multipliers = np.abs(conditions.reply.multipliers)
        parts = conditions.cost_parts + normals.T @ multipliers
        shares = multipliers * (normals @ (1 / positive(parts)))
        return (prices > np.maximum(slacks, DUST)) & (shares > TIED)

    @cached_property
    def _is_flat(self) -> Mask:
        """The variables that neither a curvature of their own holds, nor a bound with a price."""
        hessian = self._conditions.slopes.hessian
        is_curved = (np.diff(hessian.indptr) == 1) & (hessian.diagonal() > 0)
        return ~is_curved & ~self._is_priced[self._followers.bounds]

    @cached_property
    def _room(self) -> Vector:
        """How far each limit may fall, and how far it may rise."""
        limits = self._conditions.limits
        followers = self._followers
        return np.array(
            [np.minimum(followers.low - limits, 0), np.maximum(followers.high - limits, 0)]
        )

    @cached_property
    def _solutions(self) -> tuple[PersistentLP, Indices]:
        """The feasible steps `d` with `H d = 0`, which leave no limit that has a price."""
        followers = self._followers
        conditions = self._conditions
        flat = np.flatnonzero(self._is_flat)
        places = np.arange(len(flat))
        room = self._room
        program = Program()
        lower, upper = room[:, followers.bounds[flat]]
        program.add_columns("step", len(flat), lower, upper, 0.0, conditions.sizes[flat])
        normals = Affine.matrix(conditions.slopes.normals[:, flat], places)
        is_row = normals.largest() > 0
        is_row[followers.bounds] = False
        is_equality = (followers.low == followers.high) | self._is_priced
        program.zero("equal", normals.take(np.flatnonzero(is_row & is_equality)))
        bends = Affine.matrix(conditions.slopes.hessian[flat][:, flat], places)
        program.zero("flat", bends.take(np.unique(bends.rows)))
        rows = Affine.stack([-normals + room[0], normals - room[1]])
        is_kept = np.tile(is_row & ~is_equality, 2) & np.isfinite(rows.constant)
        program.nonpositive("limit", rows.take(np.flatnonzero(is_kept)))
        return PersistentLP(program, for_new_costs=True, presolves=True), flat

    @cached_property
    def _multipliers(self) -> tuple[PersistentLP, Indices]:
        """The steps of the multipliers that keep `N'm`, and leave none at a side that is not
        met."""
        conditions = self._conditions
        width = self._followers.width
        present = conditions.reply.multipliers
        is_met = np.abs(self._room) <= TIED * conditions.level_sizes[width:]
        lower = np.where(is_met[0], -np.inf, np.minimum(-present, 0.0))
        upper = np.where(is_met[1], np.inf, np.maximum(-present, 0.0))
        free = np.flatnonzero(lower < upper)
        program = Program()
        program.add_columns(
            "step", len(free), lower[free], upper[free], 0.0, conditions.sizes[width + free]
        )
        program.zero(
            "balance", Affine.matrix(conditions.slopes.normals[free].T, np.arange(len(free)))
        )
        return PersistentLP(program, for_new_costs=True, presolves=True), free
