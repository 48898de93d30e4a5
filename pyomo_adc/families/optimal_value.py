"""Optimal values of inner problems, each term a positively weighted sum of blocks.

A term whose inputs are only in the rows is convex, and only in the costs concave. With both, the
paper's method uses the partial Moreau envelope (6), whose upper model at the centre is

    f_gamma + G'd + |d|^2 / (2 gamma).

The accelerated method needs no envelope: `lifted` has both models of the true value.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector, group_sum
from pyomo_adc.convex.program import Kind
from pyomo_adc.errors import ModelError
from pyomo_adc.families.degeneracy import Blocks
from pyomo_adc.families.lifted import Lifted
from pyomo_adc.graph.expansion import Expansion
from pyomo_adc.graph.family import Context, Evaluator, Family
from pyomo_adc.graph.local import Bends
from pyomo_adc.graph.protocols import (
    Approximating,
    Curved,
    Expandable,
    Linearised,
    Reporting,
    Restricted,
)
from pyomo_adc.graph.response import Obstacle
from pyomo_adc.graph.sample import Sample, finite, tangent_gap
from pyomo_adc.graph.surrogate import Surrogate
from pyomo_adc.inner.domain import Domain
from pyomo_adc.inner.matrices import applied, entries
from pyomo_adc.inner.results import Cut, Optima
from pyomo_adc.inner.shard import Shard
from pyomo_adc.inner.sharding import shards_of
from pyomo_adc.inner.smooth import SmoothShard
from pyomo_adc.inner.stack import MATRICES, Stack
from pyomo_adc.parallel import Pool

#: Nonzeros past which many blocks are not written into a subproblem.
LIFTED_ENTRIES = 30_000
FEW_BLOCKS = 20  # so few are always written in, since their cuts would be as many as their rows
ACCURACY = 1e-13  # of a sum of checked LP and QP values
SMOOTH_ACCURACY = 1e-9  # of Ipopt's values


class Member(NamedTuple):
    """An item of the family is a list of these."""

    stack: Any
    weights: Vector  # by block
    key: int  # under which `report` gives its optima; -1 if they are not wanted
    lipschitz: float | None = None
    blocks: range | None = None  # if given, the member is only these blocks of the stack


class OptimalValues(Family):
    noun = "optimal value"
    summable = True

    def __init__(self, items: Sequence[list[Member]], slots: Indices, names: Sequence[Any]) -> None:
        super().__init__([], slots, names)
        self.stacks: list[tuple[Any, Indices, list[Member]]] = []  # with each block's term
        self.given_pull = np.array([_given_pull(item) for item in items])
        alike: dict[Any, list[tuple[int, Member]]] = {}
        parted: dict[int, list[tuple[int, Member]]] = {}
        for term, item in enumerate(items):
            for member in item:
                stack = member.stack
                if member.blocks is not None:
                    parted.setdefault(id(stack), []).append((term, member))
                    continue
                joins = isinstance(stack, Stack) and stack.count == 1 and stack.is_dense
                alike.setdefault(stack.shape if joins else len(alike), []).append((term, member))
        for group in alike.values():
            members = [member for _, member in group]
            stack = Stack.joined([m.stack for m in members]) if group[1:] else members[0].stack
            terms = np.concatenate([np.full(member.stack.count, term) for term, member in group])
            self.stacks.append((stack, terms, members))
        self.stacks += map(_rejoined, parted.values())

    @classmethod
    def summed(cls, items: Sequence[list[Member]], weights: Vector) -> list[Member]:
        return [
            member._replace(weights=member.weights * weight)
            for item, weight in zip(items, weights, strict=True)
            for member in item
        ]

    def open(self, context: Context) -> Evaluator:
        return OptimalValueEvaluator(self, context)


def _rejoined(group: list[tuple[int, Member]]) -> tuple[Stack, Indices, list[Member]]:
    """Parts of one stack, each with its term, as one member."""
    stack = group[0][1].stack
    blocks = np.array([block for _, member in group for block in member.blocks or ()])
    if not np.array_equal(blocks, np.arange(stack.count)):
        stack = stack.take(blocks)
    weights = np.concatenate([member.weights for _, member in group])
    terms = np.repeat([term for term, _ in group], [len(member.weights) for _, member in group])
    return stack, terms, [Member(stack, weights, -1)]


def _given_pull(item: list[Member]) -> float:
    """The weighted sum of squared Lipschitz constants; nan unless all are given."""
    return sum(
        m.weights.sum() * (np.nan if m.lipschitz is None else m.lipschitz) ** 2 for m in item
    )


@dataclass
class OptimalSample(Sample):
    optima: list[Any]  # by shard
    cuts: list[Cut]


class OptimalValueEvaluator(
    Evaluator, Approximating, Curved, Expandable, Linearised, Reporting, Restricted
):
    def __init__(self, family: OptimalValues, context: Context) -> None:
        self._family = family
        self._context = context
        count = len(family.slots)
        self._shards = [
            shard
            for stack, terms, members in family.stacks
            for shard in shards_of(stack, terms, np.concatenate([m.weights for m in members]))
        ]
        self._held = (context.pool or Pool(context.watch)).hold(self._shards)
        self._terms = np.concatenate([shard.terms for shard in self._shards])
        rows, slots = (np.concatenate([s.pattern[axis] for s in self._shards]) for axis in (0, 1))
        keys = rows.astype(np.int64) * len(context.metric) + slots  # it can outgrow 32 bits
        keys, self._places = np.unique(keys, return_inverse=True)
        self._rows, self._slots = np.divmod(keys, len(context.metric))
        mass = self._by_entry([shard.mass for shard in self._shards])
        self._bend = mass / context.metric[self._slots] ** 2 / 2
        self._in_rows, self._in_cost, self._smooth, self._curved = np.zeros((4, count), dtype=bool)
        for shard in self._shards:
            smooth = isinstance(shard, SmoothShard)
            self._smooth[shard.terms] |= smooth
            self._curved[shard.terms] |= smooth or shard.stack.shape[3] > 0
            self._in_rows[shard.terms] |= smooth or _moves(shard.stack.A, shard)
            self._in_cost[shard.terms] |= smooth or _moves(shard.stack.C, shard)
        self._both = self._in_rows & self._in_cost
        cuts = context.exact and not context.standalone
        stacks = [stack for stack, _, _ in family.stacks]
        self._detailed = not (cuts and is_large(stacks, len(np.unique(self._slots))))
        self.decomposed = np.full(count, not self._detailed)
        self.linearised = self.decomposed | (self._both & cuts)
        self.accuracy = SMOOTH_ACCURACY if self._smooth.any() else ACCURACY
        self._pull = np.zeros(count)
        self._domain = Domain()
        self._known: tuple[Affine, list[str]] = Affine.stack([]), []

    def own_gamma(self, gamma: Vector) -> Vector:
        return gamma * (self._both & (not self._context.exact))

    def evaluate(self, point: Vector, gamma: Vector) -> OptimalSample:
        totals = self._held(point, self._context.metric, gamma, self._detailed)
        count = len(gamma)
        values = group_sum(self._terms, np.concatenate([t.values for t in totals]), count)
        pull = group_sum(self._terms, np.concatenate([t.pull for t in totals]), count)
        self._pull = np.maximum(self._pull, pull * (gamma == 0))
        cuts = [cut for total in totals for cut in total.cuts]
        self._domain.learn(cuts, point)
        gradient = self._by_entry([total.gradient for total in totals])
        slopes = Affine(self._rows, self._slots, gradient, np.zeros(count))
        return OptimalSample(values, slopes, gamma, [total.optima for total in totals], cuts)

    def upper(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        lifted = (self._in_rows & (sample.gamma == 0))[which]
        for term in which[lifted & self._smooth[which]][:1]:
            raise ModelError(f"'{self._family.names[term]}' is nonlinear. Give a gamma above 0.")
        room = bound - model.above(model.tangent(_finite(sample), which) * (~lifted * 1.0))
        steps = np.flatnonzero(self._marked(which[sample.gamma[which] > 0])[self._rows])
        rows = self._rows[steps]
        slots = self._slots[steps]
        factors = np.sqrt(self._bend[steps] / sample.gamma[rows])
        squares = model.above(Affine.of(slots, factors, -factors * model.centre[slots]))
        self._rows_for(model, sample, which, lifted, "upper", room, [(squares, rows)])

    def lower(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        for term in which[self._smooth[which]][:1]:
            raise ModelError(f"The envelope of '{self._family.names[term]}' has no lower model.")
        room = model.above(model.tangent(_finite(sample), which)) - bound
        self._rows_for(model, sample, which, self._in_cost[which], "lower", room, [])

    def gaps(self, centre: Sample, new: Sample, step: Vector) -> tuple[Vector, Vector]:
        """Without an envelope, a term with inputs on both sides gets only its tangent's error.
        That is no bound, but (29) always has the envelope."""
        gap = tangent_gap(centre, new, step)
        smoothed = centre.gamma > 0
        bend = group_sum(self._rows, self._bend * step[self._slots] ** 2, len(gap))
        bend /= np.where(smoothed, centre.gamma, 1.0)
        upper = np.where(smoothed, bend - gap, np.abs(gap) * self._in_cost)
        return upper, np.where(smoothed, bend, np.abs(gap) * self._in_rows)

    def smoothness(self, centre: Sample, new: Sample, lengths: Vector) -> Vector:
        """A QP's value curves on the side that is a tangent. An LP's has only kinks."""
        turn = (new.slopes.values - centre.slopes.values) * lengths[self._slots]
        turns = np.sqrt(group_sum(self._rows, turn**2, len(centre.values)))
        return turns * (centre.gamma == 0) * self._curved * np.array([self._in_cost, self._in_rows])

    def drift(self, point: Vector, sample: Sample) -> tuple[Vector, float]:
        """`gamma L^2 / 2`. Unless given, `L` is the largest that the true problem has shown."""
        given = self._family.given_pull * self._context.metric[self._slots].max(initial=0.0) ** 2
        return sample.gamma * np.where(np.isnan(given), self._pull, given) / 2, 0.0

    def expand(self, expansion: Expansion, sample: Sample) -> Affine:
        assert isinstance(sample, OptimalSample)
        changes = expansion.of(sample.slopes)
        if not expansion.local.kinks:
            return changes
        for shard, optima in zip(self._shards, sample.optima, strict=True):
            if isinstance(shard.stack, Stack):
                exact = not sample.gamma[shard.terms].any()
                changes += _beyond_the_tangent(shard, optima, expansion, len(changes), exact)
        return changes

    def domain(self) -> tuple[Affine, list[str]]:
        if len(self._known[1]) < len(self._domain.rows):
            names = [f"the domain of the inner problem '{name}'" for name in self._domain.names]
            self._known = Affine.stack(self._domain.rows), names
        return self._known

    def obstacles(self, sample: Sample) -> list[Obstacle]:
        assert isinstance(sample, OptimalSample)
        return [] if np.isfinite(sample.values).all() else [cut.obstacle for cut in sample.cuts]

    def explain(self, sample: Sample, term: int) -> str:
        assert isinstance(sample, OptimalSample)
        return f"the inner problem '{sample.cuts[0].name}' is {sample.cuts[0].fault}"

    def report(self, point: Vector) -> dict[int, Any]:
        if all(member.key < 0 for _, _, members in self._family.stacks for member in members):
            return {}
        totals = iter(self._held(point, self._context.metric, np.zeros(len(self._both)), True))
        found = {}
        for stack, _, members in self._family.stacks:
            pieces: list[Optima] = []
            while sum(len(piece.y) for piece in pieces) < stack.count:
                pieces.append(next(totals).optima)
            optima = [np.concatenate(arrays) for arrays in zip(*pieces, strict=True)]
            first = 0
            for member in members:
                last = first + member.stack.count
                found[member.key] = Optima(*(array[first:last] for array in optima))
                first = last
        found.pop(-1, None)
        return found

    def _rows_for(
        self,
        model: Surrogate,
        sample: Sample,
        which: Indices,
        lifted: Mask,
        side: str,
        room: Affine,
        squares: list[tuple[Affine, Indices]],
    ) -> None:
        """Add `squares <= room` for each term, after adding the pieces of the `lifted` terms."""
        assert isinstance(sample, OptimalSample)
        chosen = self._marked(which[lifted])
        for number, (shard, optima) in enumerate(zip(self._shards, sample.optima, strict=True)):
            at = np.flatnonzero(chosen[shard.block_terms])
            if not len(at):
                continue
            terms = shard.block_terms[at]
            weights = shard.weights[at]
            blocks = Lifted(model, f"{side}{number}", at, shard, optima, self._context.metric)
            pieces = blocks.upper() if side == "upper" else blocks.lower(sample.gamma[terms])
            linear = (pieces.linear * weights).gathered(np.searchsorted(which, terms), len(which))
            room = room - linear if side == "upper" else room + linear
            for part in pieces.squares:
                each = len(part) // len(at)
                squares.append((part * np.repeat(np.sqrt(weights), each), np.repeat(terms, each)))
        owners = np.concatenate([which[:0], *(terms for _, terms in squares)])
        order = np.argsort(owners, kind="stable")
        bent = self._marked(owners)[which]
        flat = np.flatnonzero(~bent)
        model.program.nonpositive(model.key(f"flat {side}"), -room.take(flat), which[flat])
        model.program.convex(
            model.key(side),
            Kind.SQUARES,
            Affine.stack([part for part, _ in squares]).take(order),
            room.take(np.flatnonzero(bent)),
            np.searchsorted(which[bent], owners[order]),
            which[bent],
        )

    def _marked(self, terms: Indices) -> Mask:
        return np.bincount(terms, minlength=len(self._both)) > 0

    def _by_entry(self, by_shard: list[Vector]) -> Vector:
        return group_sum(self._places, np.concatenate(by_shard), len(self._rows))


def is_large(stacks: Sequence[Any], inputs: int) -> bool:
    """Whether cuts serve better than writing the blocks into each subproblem."""
    stacks = [stack for stack in stacks if isinstance(stack, Stack)]
    if sum(stack.count for stack in stacks) <= max(FEW_BLOCKS, inputs):
        return False
    size = sum(s.count * sum(entries(getattr(s, m)) for m in MATRICES) for s in stacks)
    return size > LIFTED_ENTRIES


def _beyond_the_tangent(
    shard: Shard, optima: Optima, expansion: Expansion, count: int, exact: bool
) -> Affine:
    """What one shard's kinks and curvature add to each of `count` terms. An envelope, which is
    not `exact`, has smoothed the convex kinks away."""
    stack = shard.stack
    terms = shard.block_terms
    blocks = Blocks(stack, optima, expansion)
    owners = np.repeat(terms, stack.shape[0])
    parts = (blocks.slope_parts() * shard.weights[:, None]).ravel() / 2
    nothing = Affine(owners, blocks.slots.ravel(), 0 * parts, np.zeros(count))
    added = expansion.of(nothing.with_cancelled(parts))
    for sign, wanted, find in (
        (1.0, stack.moves_rows and exact, blocks.convex_kinks),
        (-1.0, stack.moves_cost, blocks.concave_kinks),
    ):
        if wanted:
            kinked, changes = find()
            added += (changes * (sign * shard.weights[kinked])).gathered(terms[kinked], count)
    if exact and len(owners) and (stack.shape[3] or (stack.moves_rows and stack.moves_cost)):
        hessians = applied(blocks.hessians(), blocks.slots)
        weights = np.repeat(shard.weights, stack.shape[0])
        inputs = Affine.of(blocks.slots.ravel())
        bends = Bends(owners, inputs, hessians, weights, np.full(len(owners), np.inf))
        added += expansion.bent(count, bends)
    return added


def _moves(matrix: Any, shard: Shard) -> Any:
    """By term of the shard: whether one of its blocks has entries in `matrix`."""
    if not isinstance(matrix, np.ndarray) or len(matrix) == 1:
        return entries(matrix) > 0
    return np.isin(shard.terms, shard.block_terms[matrix.any(axis=(1, 2))])


def _finite(sample: Sample) -> Sample:
    return Sample(finite(sample.values), sample.slopes, sample.gamma)
