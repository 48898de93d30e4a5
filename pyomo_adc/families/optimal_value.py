"""The family of optimal values of inner problems.

`members` gathers the inner problems into stacks, `lifted` writes the models that carry their
variables or multipliers, and `degeneracy` gives their kinks and second derivatives to the audit.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_adc.budget import INNER, INNER_ENTRY
from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector, group_sum
from pyomo_adc.convex.program import Kind
from pyomo_adc.errors import ModelError
from pyomo_adc.families.degeneracy import beyond_the_tangent
from pyomo_adc.families.lifted import Lifted
from pyomo_adc.families.members import Member, gathered, squared_lipschitz
from pyomo_adc.graph.expansion import Expansion
from pyomo_adc.graph.family import Context, Evaluator, Family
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
from pyomo_adc.inner.matrices import Matrix, entries
from pyomo_adc.inner.results import Cut, Optima
from pyomo_adc.inner.shard import InnerOracle, Shard
from pyomo_adc.inner.sharding import shards_of
from pyomo_adc.inner.stack import MATRICES, Stack
from pyomo_adc.parallel import Pool

#: Nonzeros past which many blocks are not written into a subproblem.
LIFTED_ENTRIES = 30_000
FEW_BLOCKS = 20  # so few are always written in, since their cuts would be as many as their rows
ACCURACY = 1e-13  # of a sum of checked LP and QP values
SMOOTH_ACCURACY = 1e-9  # of a nonlinear problem's values


class OptimalValues(Family):
    """`f(u) = sum_b w_b f_b(u)` with `w > 0`, where each block is an inner problem such as

        f_b(u) = min_y (c + Cu)'y + |Ry|^2 / 2   subject to   lo <= Au + By <= hi and bounds on y.

    With inputs only in the rows, `f` is convex: its upper model is the inner problem itself, and
    its lower model the tangent. With inputs only in the cost, `f` is concave: its upper model is
    the tangent, and its lower model the inner problem's dual.

    With inputs in both, the default method uses the models of the true value from `lifted`. The
    paper's method uses the partial Moreau envelope (6), whose upper model is
    `f_gamma + G'd + |d|^2 / (2 gamma)` and whose lower model comes from its dual. A smooth
    nonlinear block has only that upper model.
    """

    noun = "optimal value"
    summable = True

    def __init__(
        self, items: Sequence[list[Member]], slots: Indices, names: Sequence[object]
    ) -> None:
        super().__init__([], slots, names)
        self.stacks = gathered(items)
        self.squared_lipschitz = np.array([squared_lipschitz(item) for item in items])

    @property
    def work(self) -> float:
        stacks = [stack for stack, _, _ in self.stacks]
        return INNER * len(stacks) + INNER_ENTRY * _entries(stacks)

    @classmethod
    def summed(cls, items: Sequence[list[Member]], weights: Vector) -> list[Member]:
        return [
            member._replace(weights=member.weights * weight)
            for item, weight in zip(items, weights, strict=True)
            for member in item
        ]

    def open(self, context: Context) -> Evaluator:
        return OptimalValueEvaluator(self, context)


@dataclass
class OptimalSample(Sample):
    """A sample with the inner optima, and the cuts on the domain that this evaluation found."""

    optima: list[Optima | None]  # by shard; None where the terms are modelled only by cuts
    cuts: list[Cut]


class OptimalValueEvaluator(
    Evaluator, Approximating, Curved, Expandable, Linearised, Reporting, Restricted
):
    """Solves the inner problems in shards, which the run's pool holds with their hot starts. It
    learns the terms' domain from the blocks that have no optimum."""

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
        rows = np.concatenate([shard.pattern[0] for shard in self._shards])
        slots = np.concatenate([shard.pattern[1] for shard in self._shards])
        keys = rows.astype(np.int64) * len(context.metric) + slots  # it can outgrow 32 bits
        keys, self._places = np.unique(keys, return_inverse=True)
        #: The term and the slot of each entry of the gradients.
        self._rows, self._slots = np.divmod(keys, len(context.metric))
        mass = self._by_entry([shard.mass for shard in self._shards])
        #: By entry, the coefficient of `d^2 / gamma` in the envelope's upper model.
        self._bend = mass / context.metric[self._slots] ** 2 / 2
        self._classify(count)
        may_cut = context.exact and not context.standalone
        stacks = [stack for stack, _, _ in family.stacks]
        self._detailed = not (may_cut and is_large(stacks, len(np.unique(self._slots))))
        self.decomposed = np.full(count, not self._detailed)
        self.linearised = self.decomposed | (self._both & may_cut)
        self.accuracy = SMOOTH_ACCURACY if self._smooth.any() else ACCURACY
        #: By term, the largest weighted sum of `|scale * A'mu|^2` that its true value has shown.
        self._seen_squares = np.zeros(count)
        self._domain = Domain()
        self._known: tuple[Affine, list[str]] = Affine.stack([]), []

    def _classify(self, count: int) -> None:
        """Mark the terms that have inputs in their rows, in their costs or in both, those that
        have a smooth nonlinear block, and those that have any block which is not an LP."""
        self._in_rows = np.zeros(count, dtype=bool)
        self._in_cost = np.zeros(count, dtype=bool)
        self._smooth = np.zeros(count, dtype=bool)
        self._curved = np.zeros(count, dtype=bool)
        for shard in self._shards:
            smooth = not isinstance(shard.stack, Stack)
            self._smooth[shard.terms] |= smooth
            self._curved[shard.terms] |= smooth or shard.stack.shape[3] > 0
            self._in_rows[shard.terms] |= smooth or _moves(shard.stack.A, shard)
            self._in_cost[shard.terms] |= smooth or _moves(shard.stack.C, shard)
        self._both = self._in_rows & self._in_cost

    def own_gamma(self, gamma: Vector) -> Vector:
        """Only a term with inputs in both its rows and its cost needs the envelope, and only in the
        paper's method."""
        return gamma * (self._both & (not self._context.exact))

    def evaluate(self, point: Vector, gamma: Vector) -> OptimalSample:
        """Solve every block, and sum the values and the gradients `G = C'y + A'mu` by term."""
        totals = self._held(point, self._context.metric, gamma, self._detailed)
        count = len(gamma)
        values = group_sum(self._terms, np.concatenate([t.values for t in totals]), count)
        squares = group_sum(self._terms, np.concatenate([t.squared_slopes for t in totals]), count)
        self._seen_squares = np.maximum(self._seen_squares, squares * (gamma == 0))
        cuts = [cut for total in totals for cut in total.cuts]
        self._domain.learn(cuts, point)
        gradient = self._by_entry([total.gradient for total in totals])
        slopes = Affine(self._rows, self._slots, gradient, np.zeros(count))
        return OptimalSample(values, slopes, gamma, [total.optima for total in totals], cuts)

    def upper(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        """The lifted model for a true value with inputs in its rows. Otherwise the tangent, plus
        `|d|^2 / (2 gamma)` for an envelope."""
        lifted = (self._in_rows & (sample.gamma == 0))[which]
        for term in which[lifted & self._smooth[which]][:1]:
            raise ModelError(
                f"The inner problem of '{self._family.names[term]}' is nonlinear, so it has no "
                "upper model at gamma = 0. Give a gamma above 0."
            )
        room = bound - model.above(model.tangent(_finite(sample), which) * (~lifted * 1.0))
        steps = np.flatnonzero(self._marked(which[sample.gamma[which] > 0])[self._rows])
        rows = self._rows[steps]
        slots = self._slots[steps]
        factors = np.sqrt(self._bend[steps] / sample.gamma[rows])
        squares = model.above(Affine.of(slots, factors, -factors * model.centre[slots]))
        self._rows_for(model, sample, which, lifted, "upper", room, [(squares, rows)])

    def lower(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        """The tangent, plus the lifted dual for a term with inputs in its cost."""
        for term in which[self._smooth[which]][:1]:
            raise ModelError(f"The envelope of '{self._family.names[term]}' has no lower model.")
        room = model.above(model.tangent(_finite(sample), which)) - bound
        self._rows_for(model, sample, which, self._in_cost[which], "lower", room, [])

    def gaps(self, centre: Sample, new: Sample, step: Vector) -> tuple[Vector, Vector]:
        """For an envelope, `|d|^2 / (2 gamma)` on the lower side, and that less the tangent's error
        on the upper side. Otherwise the tangent's error, on each side that is not exact.

        With inputs in both the rows and the cost the latter is no bound, but there (29) always has
        the envelope.
        """
        gap = tangent_gap(centre, new, step)
        smoothed = centre.gamma > 0
        bend = group_sum(self._rows, self._bend * step[self._slots] ** 2, len(gap))
        bend /= np.where(smoothed, centre.gamma, 1.0)
        upper = np.where(smoothed, bend - gap, np.abs(gap) * self._in_cost)
        return upper, np.where(smoothed, bend, np.abs(gap) * self._in_rows)

    def smoothness(self, centre: Sample, new: Sample, lengths: Vector) -> Vector:
        """How far the gradient of a true value has turned, on each side whose model is not exact.
        It is zero for an LP, whose value has only kinks."""
        turn = (new.slopes.values - centre.slopes.values) * lengths[self._slots]
        turns = np.sqrt(group_sum(self._rows, turn**2, len(centre.values)))
        return turns * (centre.gamma == 0) * self._curved * np.array([self._in_cost, self._in_rows])

    def drift(self, point: Vector, sample: Sample) -> tuple[Vector, float]:
        """The true value lies at most `gamma L^2 / 2` above the envelope, and never below it.
        Unless the user gave `L`, it is the largest that the true multipliers have shown."""
        longest = self._context.metric[self._slots].max(initial=0.0)
        given = self._family.squared_lipschitz * longest**2
        return sample.gamma * np.where(np.isnan(given), self._seen_squares, given) / 2, 0.0

    def expand(self, expansion: Expansion, sample: Sample) -> Affine:
        """The tangent, plus the kinks and second derivatives of the LPs and QPs."""
        assert isinstance(sample, OptimalSample)
        changes = expansion.of(sample.slopes)
        if not expansion.local.kinks:
            return changes
        for shard, optima in zip(self._shards, sample.optima, strict=True):
            if isinstance(shard.stack, Stack):
                assert optima is not None
                exact = not sample.gamma[shard.terms].any()
                changes += beyond_the_tangent(shard, optima, expansion, len(changes), exact)
        return changes

    def domain(self) -> tuple[Affine, list[str]]:
        """The cuts learnt so far from blocks that were infeasible or unbounded, or nearly so."""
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

    def report(self, point: Vector) -> dict[int, object]:
        """The `Optima` of the true inner problems at `point`, for each member that has a key."""
        if all(member.key < 0 for _, _, members in self._family.stacks for member in members):
            return {}
        totals = iter(self._held(point, self._context.metric, np.zeros(len(self._both)), True))
        found: dict[int, object] = {}
        for stack, _, members in self._family.stacks:
            pieces: list[Optima] = []
            while sum(len(each.y) for each in pieces) < stack.count:
                piece = next(totals).optima
                assert piece is not None  # the details were asked for
                pieces.append(piece)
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
        """Add one `side`'s model for the terms in `which`. `room` and `squares` hold what is not
        lifted, and the pieces of the `lifted` terms' blocks are added to them."""
        assert isinstance(sample, OptimalSample)
        chosen = self._marked(which[lifted])
        for number, (shard, optima) in enumerate(zip(self._shards, sample.optima, strict=True)):
            at = np.flatnonzero(chosen[shard.block_terms])
            if not len(at):
                continue
            assert optima is not None
            terms = shard.block_terms[at]
            weights = shard.weights[at]
            blocks = Lifted(model, f"{side}{number}", at, shard, optima, self._context.metric)
            pieces = blocks.upper() if side == "upper" else blocks.lower(sample.gamma[terms])
            linear = (pieces.linear * weights).gathered(np.searchsorted(which, terms), len(which))
            room = room - linear if side == "upper" else room + linear
            for part in pieces.squares:
                each = len(part) // len(at)
                squares.append((part * np.repeat(np.sqrt(weights), each), np.repeat(terms, each)))
        self._bound_squares(model, which, side, room, squares)

    def _bound_squares(
        self,
        model: Surrogate,
        which: Indices,
        side: str,
        room: Affine,
        squares: list[tuple[Affine, Indices]],
    ) -> None:
        """Add `sum of squares <= room` for each term in `which`. Each entry of `squares` has the
        functions to be squared, and the term of each. A term that has none gets a linear row."""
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
        """A mask over all terms that is true at these."""
        return np.bincount(terms, minlength=len(self._both)) > 0

    def _by_entry(self, by_shard: list[Vector]) -> Vector:
        """Sum the shards' vectors, each in its own pattern, into the entries of the gradients."""
        return group_sum(self._places, np.concatenate(by_shard), len(self._rows))


def is_large(stacks: Sequence[Stack | InnerOracle], inputs: int) -> bool:
    """Whether cuts serve better than writing the blocks into each subproblem."""
    quadratic = [stack for stack in stacks if isinstance(stack, Stack)]
    if sum(stack.count for stack in quadratic) <= max(FEW_BLOCKS, inputs):
        return False
    return _entries(quadratic) > LIFTED_ENTRIES


def _entries(stacks: Sequence[Stack | InnerOracle]) -> float:
    """The nonzeros of all blocks of the LPs and QPs."""
    quadratic = (stack for stack in stacks if isinstance(stack, Stack))
    return sum(s.count * sum(entries(getattr(s, m)) for m in MATRICES) for s in quadratic)


def _moves(matrix: Matrix, shard: Shard) -> Mask | bool:
    """For each term of the shard, whether one of its blocks has entries in `matrix`."""
    if not isinstance(matrix, np.ndarray) or len(matrix) == 1:
        return entries(matrix) > 0
    return np.isin(shard.terms, shard.block_terms[matrix.any(axis=(1, 2))])


def _finite(sample: Sample) -> Sample:
    """The sample with zero in place of each undefined value."""
    return Sample(finite(sample.values), sample.slopes, sample.gamma)
