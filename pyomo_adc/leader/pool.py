"""The known vertices of LP followers whose costs alone the leader sets.

A follower's value is then the least of its vertices' costs, each of which is affine in the leader's
variables `u`. So the leader's problem among those vertices needs only one small LP.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_adc.budget import LAYER, Budget, simplex_work
from pyomo_adc.convex.affine import Affine, Indices, Vector
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.convex.persistent import PersistentLP
from pyomo_adc.convex.program import Program
from pyomo_adc.convex.solution import Status
from pyomo_adc.graph.response import TIED

ENTRY_WORK = 0.01  # of one entry of the pool, for a choice among all its vertices
TEMPTING_PENALTIES = (1.0, 1.5)  # times a follower's weight: drawn, so that the ranking varies
BEST_FIRST = 0.3  # the chance that each vertex in that ranking is taken, so that others get a turn


class Bilinear(NamedTuple):
    """The function `(constant + matrix @ u) @ y`."""

    constant: Vector
    matrix: sparse.csr_array

    def by_vertex(self, vertices: sparse.csr_array) -> sparse.csr_array:
        """For each row of `vertices`, the coefficients of `(u, 1)`."""
        return sparse.hstack([vertices @ self.matrix, (vertices @ self.constant)[:, None]], "csr")


class VertexPool:
    """The vertices found so far. A *choice* has the number of one vertex for each follower, and a
    vertex's *harm* is what it adds to the leader's cost."""

    def __init__(
        self,
        owners: Indices,
        cost: Bilinear,
        harm: Bilinear,
        own: Vector,
        program: Program,
        budget: Budget,
    ) -> None:
        """`owners` has the follower of each variable `y`, whose `cost` they minimise. The leader
        minimises `harm + own @ u` over the columns and rows of the `program`."""
        self._owners = owners
        self._count = count = owners[-1] + 1
        self._cost, self._harm, self._own = cost, harm, own
        self._budget = budget
        self._width = program.width
        columns = program.columns
        reach = np.maximum(np.abs(columns.lower), np.abs(columns.upper))
        varying = [np.bincount(owners, abs(each.matrix) @ reach) for each in (harm, cost)]
        fixed = [np.bincount(owners, np.abs(each.constant)) for each in (harm, cost)]
        harms, costs = np.where(
            (varying[0] > 0) & (varying[1] > 0), varying, np.add(varying, fixed)
        )
        #: By follower, the harm that weighs as much as a unit of its cost.
        self.weights = np.where(harms * costs > 0, harms / costs, 1.0)
        largest = np.maximum.reduceat(
            np.abs(cost.constant) + abs(cost.matrix) @ reach, self._firsts(owners)
        )
        self._values = program.add_columns("value", count, scale=largest)
        self._lp = PersistentLP(program, for_new_costs=True)
        self._vertices = sparse.csr_array((0, len(owners)))
        self._followers = np.zeros(0, dtype=np.intp)  # by vertex
        self._known: set[bytes] = set()

    def __len__(self) -> int:
        return len(self._followers)

    def add(self, y: Vector) -> bool:
        """Keep each follower's part of `y`. Returns whether any was new."""
        at = np.flatnonzero(y)
        parts = sparse.csr_array((y[at], (self._owners[at], at)), shape=(self._count, len(y)))
        costs = self._cost.by_vertex(parts)
        harms = self._harm.by_vertex(parts)
        table = np.column_stack([np.arange(self._count), costs.toarray(), harms.toarray()])
        keys = [row.tobytes() for row in table.astype(np.float32) + 0.0]
        new = np.flatnonzero([key not in self._known for key in keys])
        if not len(new):
            return False
        self._known.update(keys)
        self._lp.add(Affine.of(self._values[new]) - _functions(costs[new]))
        self._vertices = sparse.vstack([self._vertices, parts[new]], "csr")
        self._followers = np.append(self._followers, new)
        self._costs = self._cost.by_vertex(self._vertices)
        self._harms = self._harm.by_vertex(self._vertices)
        self._cost_sizes = abs(self._costs)
        self._table = self._by_follower()
        return True

    def variables(self, choice: Indices) -> Vector:
        return self._vertices[choice].sum(axis=0)

    def reply(self, u: Vector) -> tuple[Indices, float]:
        """The cheapest vertices, with ties broken for the leader; and the leader's cost there."""
        costs, harms = self._at(u)
        harms = np.where(self._excesses(u, costs) <= TIED, harms, np.inf)
        return self._chosen(harms), float(harms.min(axis=1).sum() + self._own @ u)

    def gains(self, u: Vector, choice: Indices, other: Indices) -> bool:
        """Whether one choice serves the leader better than another, by more than rounding."""
        point = np.append(u, 1.0)
        harms = self._harms @ point
        room = TIED * (abs(self._harms) @ np.abs(point))[other]
        return bool((harms[choice] < harms[other] - room).any())

    def excess(self, u: Vector, choice: Indices) -> float:
        """The largest of the chosen vertices' `_excesses`."""
        costs = np.append(self._costs @ np.append(u, 1.0), np.inf)[self._table]
        return float(self._excesses(u, costs)[self._table == choice[:, None]].max())

    def compromise(self, u: Vector, penalties: Vector) -> Indices:
        """The vertices with the least `harm + penalty * cost`."""
        costs, harms = self._at(u)
        return self._chosen(harms + penalties[:, None] * costs)

    def region(self, choice: Indices) -> tuple[Affine, Affine]:
        """Functions of `u`: those that are at most zero where no vertex is cheaper than the chosen
        ones, and the leader's cost with those."""
        rows = self._costs[choice[self._followers]] - self._costs
        rows = rows * (abs(rows) > TIED * self._cost_sizes)
        rows = _functions(rows)
        own = Affine.of(np.arange(self._width), self._own)
        return rows.take(np.unique(rows.rows)), Affine.stack(
            [_functions(self._harms[choice]), own]
        ).total()

    def prices(self, choice: Indices, penalties: Vector) -> Vector | None:
        """The `u` with the least `harm + penalty * (cost - the cheapest vertex's cost)`."""
        weights = np.zeros(len(self))
        weights[choice] = 1.0
        slopes = weights @ self._harms
        weights[choice] = penalties
        slopes = (slopes + weights @ self._costs)[:-1] + self._own
        status = self._lp.solve(
            self._budget.watch.check(), self._lp.direction(np.append(slopes, -penalties))
        )
        self._budget.charge(simplex_work(self._costs.nnz + len(self), self._lp.pivots) + LAYER)
        return self._lp.point[: self._width] if status is Status.OPTIMAL else None

    def tempting(self, follower: int, u: Vector, random: np.random.Generator) -> int:
        """One of a follower's vertices, at random among those that could serve the leader best."""
        costs, harms = (each[follower] for each in self._at(u))
        scores = harms + self.weights[follower] * random.uniform(*TEMPTING_PENALTIES) * costs
        count = int(np.isfinite(scores).sum())
        rank = min(random.geometric(BEST_FIRST), count) - 1
        return int(self._table[follower, np.argsort(scores)[rank]])

    def _at(self, u: Vector) -> tuple[Vector, Vector]:
        """The costs and the harms by follower and vertex. Unused places are infinitely dear."""
        self._budget.charge(LAYER + ENTRY_WORK * self._costs.nnz)
        point = np.append(u, 1.0)
        costs = np.append(self._costs @ point, np.inf)
        harms = np.append(self._harms @ point, 0.0)
        return costs[self._table], harms[self._table]

    def _excesses(self, u: Vector, costs: Vector) -> Vector:
        """By follower and vertex, how much dearer it is than the cheapest, as a share of the parts
        of both: a vertex at the origin has none of its own."""
        parts = np.append(self._cost_sizes @ np.append(np.abs(u), 1.0), 0.0)[self._table]
        cheapest = np.arange(self._count), costs.argmin(axis=1)
        return (costs - costs[cheapest][:, None]) / positive(parts + parts[cheapest][:, None])

    def _chosen(self, scores: Vector) -> Indices:
        return self._table[np.arange(self._count), scores.argmin(axis=1)]

    def _by_follower(self) -> Indices:
        """The numbers of each follower's vertices, filled up with one past the last."""
        order = np.argsort(self._followers, kind="stable")
        owners = self._followers[order]
        places = np.arange(len(order)) - self._firsts(owners)[owners]
        table = np.full((self._count, places.max() + 1), len(order))
        table[owners, places] = order
        return table

    def _firsts(self, owners: Indices) -> Indices:
        return np.searchsorted(owners, np.arange(self._count))


def _functions(coefficients: sparse.csr_array) -> Affine:
    """The functions of `u` that have these coefficients of `(u, 1)`."""
    linear = coefficients[:, :-1]
    linear.eliminate_zeros()
    return Affine.matrix(linear, np.arange(linear.shape[1]), coefficients[:, [-1]].toarray()[:, 0])
