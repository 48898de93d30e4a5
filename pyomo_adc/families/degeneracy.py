"""The kinks and second derivatives of optimal values, from the inner optima.

With `Y` the inner solutions and `M` their multipliers, the directional derivative is

    f'(d) = min_{y in Y} y'Cd + max_{mu in M} mu'Ad.

So a block has a convex kink where its multipliers are not unique, and a concave one where its
solution is not. Each is the value of a small LP in `d`. Between kinks, the active set gives the
Hessian.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector
from pyomo_adc.convex.elimination import SINGULAR, spectral_work
from pyomo_adc.convex.kkt import solve_kkt
from pyomo_adc.graph import kinks
from pyomo_adc.graph.expansion import Expansion
from pyomo_adc.graph.local import Bends
from pyomo_adc.inner.matrices import (
    Matrix,
    applied,
    beside,
    identity,
    one,
    pick,
    rescaled,
    tiled,
    times,
    transposed,
    widened,
    zeros,
)
from pyomo_adc.inner.results import Optima
from pyomo_adc.inner.shard import Shard
from pyomo_adc.inner.stack import Stack
from pyomo_adc.watch import Watch, afford

#: In an equilibrated matrix, a singular value or a residual below this share is zero.
RANK = 1e-10
#: A multiplier is zero if it is this small beside the other parts of its reduced costs,
NOISE = 1e-12
#: or within the costs' relative blur, which counts up to this much.
WIDEST_BLUR = 1e-6


def beyond_the_tangent(
    shard: Shard, optima: Optima, expansion: Expansion, count: int, exact: bool
) -> Affine:
    """What one shard's kinks and curvature add to the change of each of `count` terms. An
    envelope, which is not `exact`, has smoothed the convex kinks away."""
    stack = shard.stack
    terms = shard.block_terms
    blocks = Blocks(stack, optima, expansion)
    owners = np.repeat(terms, stack.shape[0])
    # These entries add up to zero. They tell the audit how much rounding the slopes may hold.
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


class Blocks:
    """The inner problems of a stack at their optima. A block's *limits* are its rows and then its
    variables' bounds."""

    def __init__(self, stack: Stack, optima: Optima, expansion: Expansion) -> None:
        self._stack = stack
        self._optima = optima
        self._expansion = expansion
        inputs, variables, _, _ = stack.shape
        count = stack.count
        self.slots = widened(stack.inputs, (count, inputs))
        self._normals = tiled([[stack.B], [identity(variables)]])
        self._shifts = tiled([[stack.A], [zeros(variables, inputs)]])
        self._multipliers = beside(count, optima.mu, optima.nu)
        levels = beside(count, optima.activity, optima.y)
        lows = beside(count, stack.lo, stack.lower)
        highs = beside(count, stack.hi, stack.upper)
        self._equal = lows == highs
        #: By side, upper first: the slack of each limit.
        self._slacks = np.maximum([highs - levels, levels - lows], 0.0)
        self._factors = beside(count, stack.scaling.rows, 1 / stack.scaling.columns)
        self._columns = widened(stack.scaling.columns, (count, variables))

    def slope_parts(self) -> Vector:
        """`|A|'|mu| + |C'y|` for each block and input: the size of the parts of the slope."""
        stack = self._stack
        parts = times(abs(transposed(stack.A)), np.abs(self._optima.mu))
        return parts + np.abs(stack.cost(self._optima.inputs, self._optima.y)[1])

    def hessians(self) -> Vector:
        """`-[C; A]' K^+ [C; A]` for the KKT matrix `K` of each block's active set."""
        stack = self._stack
        factors = self._factors * self._binding
        normals = rescaled(self._normals, factors, self._columns)
        roots = rescaled(stack.R, np.ones((1, stack.shape[3])), self._columns)
        units = np.ones((1, stack.shape[0]))
        size = widened(stack.scaling.curvature.max(axis=1, initial=0.0), (stack.count,))
        size = np.where(size > 0, size, 1.0)[:, None]
        tilts = rescaled(stack.C, self._columns / size, units)
        shifts = rescaled(self._shifts, factors, units)
        if any(map(sparse.issparse, (normals, roots, tilts, shifts))):
            found = []
            for at in range(stack.count):
                parts = [sparse.csr_array(one(p, at)) for p in (normals, roots, tilts, shifts)]
                found.append(_sparse_hessian(size[at, 0], parts, self._expansion.local.watch))
            return np.array(found)
        order = np.argsort(~self._binding, axis=1, kind="stable")
        kept = order[:, : self._binding.sum(axis=1).max(), None]
        normals = np.take_along_axis(normals, kept, axis=1)
        corner = np.zeros((stack.count, normals.shape[1], normals.shape[1]))
        curvature = transposed(roots) @ roots / size[:, :, None]
        system = np.block([[curvature, transposed(normals)], [normals, corner]])
        sides = np.concatenate([tilts, np.take_along_axis(shifts, kept, axis=1)], axis=1)
        afford(spectral_work(system))
        responses = np.linalg.pinv(system, RANK, hermitian=True) @ sides
        return -size[:, :, None] * (transposed(sides) @ responses)

    def convex_kinks(self) -> tuple[Indices, Affine]:
        """The blocks whose multipliers may not be unique, and for each `max mu'Ad` over its
        multipliers, less the value at the present ones."""
        stack = self._stack
        active = stack.active(self._optima, self._expansion.blur[self.slots])
        upper = beside(stack.count, active.at_hi, active.at_upper) > 0
        lower = beside(stack.count, active.at_lo, active.at_lower) > 0
        sides = np.array([upper | self._equal, lower & ~self._equal])
        met = sides.any(axis=0)
        spare = (sides.sum(axis=0) > (self._multipliers != 0)).any(axis=1)
        blocks = np.flatnonzero(spare | (met.sum(axis=1) > stack.shape[1]))
        if len(blocks) and stack.is_dense and not sparse.issparse(self._normals):
            factors = (self._factors * met)[blocks]
            normals = rescaled(pick(self._normals, blocks), factors, self._columns[blocks])
            shifts = pick(self._shifts, blocks) * factors[:, :, None]
            two_sided = (sides[0] & sides[1]).any(axis=1)
            blocks = blocks[_leaves_range(normals, shifts) | two_sided[blocks]]
        if not len(blocks):
            return blocks, Affine.stack([])
        first = self._expansion.local.width
        moves = self._new_columns(len(blocks), stack.shape[1])
        levels = applied(pick(self._normals, blocks), moves) + self._by_inputs(self._shifts, blocks)
        owners, side, limit = np.nonzero(sides[:, blocks].swapaxes(0, 1))
        signs = 1.0 - 2 * side
        block = blocks[owners]
        slacks = levels.take(owners * met.shape[1] + limit) * -signs
        slacks = slacks + self._slacks[side, block, limit] * ~self._equal[block, limit]
        weights = np.maximum(signs * self._multipliers[block, limit], 0.0)
        equal = self._equal[block, limit]
        return blocks, kinks.least_cost(
            self._expansion.local, slacks, owners, weights, equal, first
        )

    def concave_kinks(self) -> tuple[Indices, Affine]:
        """The blocks whose solution may not be unique, and for each `-min y'Cd` over its solutions,
        less the value at the present one. By duality that is the least `slacks'multipliers` over
        the multipliers that fit the tilted cost."""
        stack = self._stack
        _, variables, _, squares = stack.shape
        firm = self._firm()
        blocks = self._with_tied_solutions(firm)
        if not len(blocks):
            return blocks, Affine.stack([])
        local = self._expansion.local
        first = local.width
        count = len(blocks)
        limits = firm.shape[1]
        sides = np.isfinite(self._slacks[:, blocks]) & ~firm[blocks]
        owners, side, limit = np.nonzero(sides.swapaxes(0, 1))
        signs = 1.0 - 2 * side
        rises = local.add_columns(len(owners))
        free = np.flatnonzero(firm[blocks])
        changes = Affine.of(rises, signs).gathered(owners * limits + limit, count * limits)
        changes += Affine.of(local.add_columns(len(free))).gathered(free, count * limits)
        places = np.arange(count * limits).reshape(count, limits)
        balance = changes.through(applied(transposed(pick(self._normals, blocks)), places))
        balance += applied(transposed(pick(stack.R, blocks)), self._new_columns(count, squares))
        balance += self._by_inputs(stack.C, blocks)
        present = np.maximum(signs * self._multipliers[blocks[owners], limit], 0.0)
        slacks = Affine.stack([Affine.of(rises, 1.0, present), balance])
        weights = np.where(present > 0, 0.0, self._slacks[side, blocks[owners], limit])
        weights = np.append(weights, np.zeros(len(balance)))
        equal = np.arange(len(slacks)) >= len(rises)
        owners = np.append(owners, np.repeat(np.arange(count), variables))
        order = np.argsort(owners, kind="stable")
        ordered = (slacks.take(order), owners[order], weights[order], equal[order])
        return blocks, kinks.least_cost(local, *ordered, first)

    def _with_tied_solutions(self, firm: Mask) -> Indices:
        """The blocks in which the `firm` limits and the curvature may leave `y` free to move in a
        direction that changes `y'C`."""
        stack = self._stack
        _, variables, _, squares = stack.shape
        # Only the limits with multipliers are independent: a network has one balance too many.
        independent = (firm & (self._multipliers != 0)).sum(axis=1)
        blocks = np.flatnonzero((independent != variables) & (squares < variables))
        if len(blocks) and stack.is_dense and not sparse.issparse(self._normals):
            columns = self._columns[blocks]
            normals = rescaled(pick(self._normals, blocks), (self._factors * firm)[blocks], columns)
            roots = pick(stack.R, blocks) * columns[:, None, :]
            roots = roots / np.maximum(np.abs(roots).max(axis=2, keepdims=True), RANK**2)
            spanning = transposed(np.concatenate([normals, roots], axis=1))
            blocks = blocks[_leaves_range(spanning, pick(stack.C, blocks) * columns[:, :, None])]
        return blocks

    @cached_property
    def _binding(self) -> Mask:
        """The active set: the equalities, and the limits that have a multiplier."""
        return (self._multipliers != 0) | self._equal

    def _firm(self) -> Mask:
        """The limits that keep a multiplier while the inputs stay within their blur."""
        stack = self._stack
        sizes = np.abs(self._multipliers)
        normals = abs(self._normals)
        parts = times(transposed(normals), sizes) + np.abs(stack.c)
        parts = parts + times(abs(stack.C), np.abs(self._optima.inputs))
        tilts = times(abs(stack.C), self._expansion.blur[self.slots])
        shares = np.where(parts > 0, tilts / parts, 0.0).max(axis=1, initial=0.0, keepdims=True)
        noise = tilts + parts * (NOISE + np.minimum(shares, WIDEST_BLUR))
        visibility = times(normals, np.where(noise > 0, 1 / noise, 0.0))
        return (sizes * visibility > 1) | self._equal

    def _new_columns(self, count: int, each: int) -> Indices:
        """Add `each` columns to the local model for each of `count` blocks."""
        return self._expansion.local.add_columns(count * each).reshape(count, each)

    def _by_inputs(self, matrix: Matrix, blocks: Indices) -> Affine:
        """Each chosen block's matrix times the change `d` of its inputs."""
        return self._expansion.of(applied(pick(matrix, blocks), self.slots[blocks]))


def _leaves_range(matrices: Vector, vectors: Vector) -> Mask:
    """For each block, whether some column of `vectors` lies outside the range of its matrix."""
    afford(SINGULAR * spectral_work(matrices))
    rest = vectors - matrices @ (np.linalg.pinv(matrices, RANK) @ vectors)
    return (np.abs(rest).max(axis=1) > RANK * np.abs(vectors).max(axis=1)).any(axis=1)


def _sparse_hessian(size: float, parts: list[Matrix], watch: Watch) -> Vector:
    """`-[C; A]' K^+ [C; A]` for one sparse block. It is zero if the block sits on a kink, where the
    system of its active set has no solution."""
    normals, roots, tilts, shifts = parts
    width = normals.shape[1]
    curvature = roots.T @ roots / size
    sides = sparse.vstack([tilts, shifts]).toarray()
    responses = solve_kkt(curvature, normals, sides, np.ones(width), watch)
    moves, prices = responses[:width], responses[width:]
    rest = sides - np.vstack([curvature @ moves + normals.T @ prices, normals @ moves])
    solved = np.abs(rest).max(axis=0) <= RANK**0.5 * np.abs(sides).max(axis=0)
    return -size * sides.T @ responses * solved.all()
