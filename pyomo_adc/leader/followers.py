"""All followers of a model as one problem, and its optimality conditions to first order."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_adc.convex.affine import NO_INDICES, NO_VALUES, Affine, Indices, Vector, group_max
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.convex.equilibration import geometric_scales
from pyomo_adc.graph.evaluation import Evaluation, OpenGraph
from pyomo_adc.graph.family import Context
from pyomo_adc.graph.nodes import Nodes
from pyomo_adc.graph.response import Duals, Multipliers, Optimality, Response
from pyomo_adc.graph.statement import Statement

DUST = 1e-11  # of its size: what a solver and a factorisation leave of a zero
USABLE = 1e-8  # of its size: a miss of a condition that a solver's error explains


class Reply(NamedTuple):
    """The followers' variables and multipliers at some values of the leader's."""

    values: Vector  # by slot; those of nodes mean nothing
    multipliers: Vector  # by limit, positive at an upper side


class Followers:
    """`min cost(u, y)` subject to `low <= limits(u, y) <= high`, in which the followers are blocks.

    The *unknowns* are `y` and then the multipliers. Each has an equation: the Lagrangian's
    derivative by it.
    """

    def __init__(self, responses: Sequence[Response], nodes: Nodes) -> None:
        self.responses = responses
        parts = [each.optimality for each in responses if each.optimality is not None]
        self.slots = np.concatenate([each.slots for each in parts])
        self.low, self.high = (np.concatenate([each.sides[at] for each in parts]) for at in (0, 1))
        self.width = len(self.slots)
        widths = [len(each.slots) for each in parts]
        heights = [len(each.limits) for each in parts]
        ends = np.cumsum(heights)
        #: By variable, the limit that is its own bounds.
        self.bounds = np.arange(self.width) + np.repeat(ends - np.cumsum(widths), widths)
        #: By unknown, the number of its follower.
        self.owners = np.repeat(np.tile(np.arange(len(parts)), 2), widths + heights)
        self.equations = Affine.stack([p.gradient for p in parts] + [p.limits for p in parts])
        self.prices = _joined(responses, parts)
        assert self.prices.duals is not None
        self._duals = self.prices.duals
        #: The slots that a reply fills in.
        self.decided = np.concatenate(
            [self.slots, self._duals.slots, self.prices.functions.columns]
        )
        self.graph = nodes.graph(self.equations.columns.tolist())
        self.is_linear = not self.graph.layers
        is_curved = self.graph.is_node[self.equations.columns]
        self._curved = self.equations.entries(is_curved)
        #: The slopes of the other entries, which are the same at every reply.
        self._straight = self.equations.entries(~is_curved).to_sparse(self.graph.size).tocsc()
        self._lacks_prices = np.repeat([not each.is_of_lagrangian for each in parts], widths)
        #: The slots of the outer variables that they read.
        self.inputs = np.unique(np.concatenate([each.inputs for each in parts]))
        self._slopes: Slopes | None = None

    @staticmethod
    def of(statement: Statement) -> Followers | None:
        """Those of the statement's followers that have derivatives; None if there are none."""
        others = [each for each in statement.responses if not each.is_quadratic and each.optimality]
        responses = [*statement.followers.values(), *others]
        return Followers(responses, statement.builder) if responses else None

    def reply(self, values: Vector, y: Vector, multipliers: Vector) -> Reply:
        """`values` with these variables, and with the prices and duals of these multipliers."""
        values = values[: self.graph.size].copy()
        values[self.slots] = y
        self.prices.fill(values, multipliers)
        return Reply(values, multipliers)

    def by_unknowns(self, functions: Affine) -> sparse.csr_array:
        """The matrix of linear functions of the followers' variables and duals, by the unknowns."""
        matrix = functions.to_sparse(self.graph.size).tocsc()
        duals = matrix[:, self._duals.slots] @ self._duals.weights.to_sparse(len(self.low))
        return sparse.hstack([matrix[:, self.slots], duals], format="csr")

    def at(self, reply: Reply) -> Conditions:
        """The optimality conditions, to first order."""
        graph = self.graph
        point = OpenGraph(graph, Context(NO_VALUES)).evaluate(reply.values[graph.variables])
        if self._slopes is None or not self.is_linear:
            curved = point.tangents(self._curved).to_sparse(graph.size).tocsc()
            self._slopes = Slopes(self, self._straight + curved, self._slopes)
        levels = self.equations(point.values)
        weighted = self._slopes.normals.T @ reply.multipliers
        levels[: self.width] += weighted * self._lacks_prices
        return Conditions(self, self._slopes, reply, point, levels, weighted)


class Slopes:
    """The derivatives of the equations: `matrix = [H, N'; N, 0]` by the unknowns, and `by_inputs`.

    `scales` are units for the unknowns in which the entries of `N` are near 1.
    """

    def __init__(
        self, followers: Followers, whole: sparse.csc_array, earlier: Slopes | None
    ) -> None:
        """`whole` has a column for each slot."""
        width = followers.width
        whole.eliminate_zeros()
        own = sparse.csr_array(whole[:, followers.slots])
        self.hessian = own[:width]
        self.normals = own[width:]
        self.matrix = sparse.block_array(
            [[self.hessian, self.normals.T], [self.normals, None]], format="csr"
        )
        self.by_inputs = sparse.csr_array(whole[:, followers.inputs])
        self.scales: Vector
        self.is_finite: bool = bool(np.isfinite(whole.data).all())
        self.scales = earlier.scales if earlier and earlier.is_finite else self._scales(followers)

    def _scales(self, followers: Followers) -> Vector:
        if not self.is_finite:
            return np.ones(self.matrix.shape[0])
        entries = Affine.matrix(self.normals, np.arange(followers.width))
        entries = entries.entries(~np.isin(entries.rows, followers.bounds))
        rows, columns = geometric_scales(entries, np.full(followers.width, np.nan))
        rows[followers.bounds] = 1 / columns
        return np.append(columns, rows)


@dataclass
class Conditions:
    """The followers' optimality conditions near a reply, which need not be optimal."""

    followers: Followers
    slopes: Slopes
    reply: Reply
    point: Evaluation
    #: The Lagrangian's gradient by `y`, and then the limits.
    levels: Vector
    weighted_normals: Vector

    @property
    def is_finite(self) -> bool:
        return self.slopes.is_finite and bool(np.isfinite(self.levels).all())

    @property
    def is_optimal(self) -> bool:
        return self.error <= USABLE

    def snapped(self, values: Vector, y: Vector, multipliers: Vector) -> Reply:
        """A reply nearby, with what rounding leaves of zeros and of bounds cleared away."""
        followers = self.followers
        near, dust = np.split(DUST * self.sizes, [followers.width])
        for mark in (0.0, followers.low[followers.bounds], followers.high[followers.bounds]):
            y = np.where(np.abs(y - mark) <= near, mark, y)
        return followers.reply(values, y, multipliers * (np.abs(multipliers) > dust))

    @property
    def unknowns(self) -> Vector:
        return np.append(self.y, self.reply.multipliers)

    @property
    def y(self) -> Vector:
        return self.reply.values[self.followers.slots]

    @property
    def stationarity(self) -> Vector:
        return self.levels[: self.followers.width]

    @property
    def limits(self) -> Vector:
        return self.levels[self.followers.width :]

    @cached_property
    def sizes(self) -> Vector:
        """A typical size for each unknown, in its own unit. A variable's comes from its follower's
        largest variable, and a multiplier's from that follower's largest cost."""
        followers = self.followers
        width = followers.width
        scales = self.slopes.scales
        owners = followers.owners
        count = len(followers.responses)
        primal = group_max(owners[:width], np.abs(self.y) / scales[:width], count)
        primal = np.maximum(primal, self._least_lengths())
        dual = group_max(owners[:width], self.cost_parts * scales[:width], count)
        return scales * np.append(positive(primal)[owners[:width]], positive(dual)[owners[width:]])

    @cached_property
    def cost_parts(self) -> Vector:
        """By variable, the sum of the absolute parts of the cost's derivative."""
        followers = self.followers
        return followers.equations.magnitudes(np.abs(self.point.values))[: followers.width]

    def _least_lengths(self) -> Vector:
        """By follower, the shortest length in its data, or zero: to a side, or over which a
        curvature balances a slope. Variables that are all zero but for noise give no size."""
        followers = self.followers
        width = followers.width
        slopes = self.slopes
        shifts = abs(slopes.by_inputs[width:]) @ np.abs(self.reply.values[followers.inputs])
        sides = np.array([followers.low, followers.high]) - followers.equations.constant[width:]
        distances = (np.abs(sides) + shifts) * slopes.scales[width:]
        pulls = self.cost_parts - abs(slopes.hessian) @ np.abs(self.y)
        pulls[pulls <= USABLE * self.cost_parts] = 0.0
        lengths = np.append(pulls / slopes.hessian.diagonal() / slopes.scales[:width], distances)
        owners = np.append(followers.owners, followers.owners[width:])
        inverses = np.where(lengths > 0, 1 / lengths, 0.0)
        largest = group_max(owners, inverses, len(followers.responses))
        return np.where(largest > 0, 1 / largest, 0.0)

    @cached_property
    def level_sizes(self) -> Vector:
        """A typical size for each of the `levels`: that of the cost, over that of its unknown."""
        followers = self.followers
        width = followers.width
        costs = np.ones(len(followers.responses))
        costs[followers.owners[:width]] = self.sizes[:width] * self.sizes[width + followers.bounds]
        return costs[followers.owners] / self.sizes

    @cached_property
    def pairs(self) -> Pairs:
        """Each limit's multiplier and slack, at the side that is the nearer to holding it."""
        followers = self.followers
        width = followers.width
        prices = self.reply.multipliers / self.sizes[width:]
        above = (followers.high - self.limits) / self.level_sizes[width:]
        below = (self.limits - followers.low) / self.level_sizes[width:]
        signs = np.where(above - prices <= below + prices, 1.0, -1.0)
        return Pairs(signs, signs * prices, np.where(signs > 0, above, below))

    @cached_property
    def errors(self) -> Vector:
        """By follower, the largest miss of a condition, as a share of its size."""
        followers = self.followers
        _, prices, slacks = self.pairs
        misses = np.where(followers.low == followers.high, slacks, np.minimum(prices, slacks))
        tilts = self.stationarity / self.level_sizes[: followers.width]
        shares = np.nan_to_num(np.abs(np.append(tilts, misses)), nan=np.inf)
        return group_max(followers.owners, shares, len(followers.responses))

    @cached_property
    def error(self) -> float:
        return float(self.errors.max()) if self.is_finite else np.inf


class Pairs(NamedTuple):
    """By limit: 1 for its upper side or -1 for its lower, and its price and its slack there, as
    shares of their sizes. At an optimum neither is negative, and one is zero."""

    signs: Vector
    prices: Vector
    slacks: Vector


def _joined(responses: Sequence[Response], parts: Sequence[Optimality]) -> Multipliers:
    """The multipliers of all limits. Those of a follower without prices read no slot."""
    functions = []
    floors = [NO_VALUES]
    slots: list[Indices] = [NO_INDICES]
    weights = []
    first = 0
    for response, part in zip(responses, parts, strict=True):
        own = response.multipliers
        count = len(part.limits)
        functions.append(Affine.constants(np.zeros(count)) if own is None else own.functions)
        if own is not None:
            floors.append(own.floors)
        if own is not None and own.duals is not None:
            slots.append(own.duals.slots)
            weights.append(own.duals.weights.renumbered(first + np.arange(count)))
        first += count
    duals = Duals(np.concatenate(slots), Affine.stack(weights))
    return Multipliers(Affine.stack(functions), NO_VALUES, np.concatenate(floors), duals)
