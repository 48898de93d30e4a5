"""Inner LPs and QPs: their extensive form, their dual, or both with complementarity."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Vector
from pyomo_adc.convex.propagation import largest
from pyomo_adc.exact.formulation import Formulation
from pyomo_adc.exact.networks import largest_duals
from pyomo_adc.exact.tightening import MARGIN
from pyomo_adc.graph.nodes import ANYWHERE
from pyomo_adc.graph.response import Multipliers
from pyomo_adc.inner.conditions import Blocks
from pyomo_adc.inner.domain import Domain
from pyomo_adc.inner.matrices import applied, widened, zeros
from pyomo_adc.inner.shard import QuadraticShard
from pyomo_adc.inner.sharding import solve_now
from pyomo_adc.inner.stack import Stack
from pyomo_adc.reformulate.pressure import DOWN, UP

#: A linear function, and the factors of the products that are added to it.
Quadratic = tuple[Affine, Affine, Affine]


def optimal_values(
    formulation: Formulation, stack: Stack, weights: Vector, columns: Indices, pushed: int
) -> Quadratic:
    """The weighted sum of the stack's optimal values, in the form that needs no products if one
    does.

    Where the sum is `pushed` one way only, the result is something that is no better and can equal
    it. `columns` gives each slot's column.
    """
    blocks = Blocks(stack, columns[stack.inputs])
    is_primal = not stack.moves_cost or (stack.moves_rows and pushed == DOWN)
    is_dual = not stack.moves_rows and (stack.moves_cost or pushed == UP)
    if is_dual and pushed == UP:
        return _dual_value(blocks, weights, *_add_dual(formulation, blocks))
    if pushed == UP and formulation.is_binary()[columns[stack.inputs]].all():
        most = largest_duals(stack)
        is_proved = np.isfinite(most).all()
        if formulation.guesses or is_proved:
            ends = formulation.ends[columns]
            formulation.is_exact &= bool(is_proved)
            if is_proved and not np.isfinite(value_ranges(stack, ends)[:, 1]).all():
                _add_primal(formulation, blocks)  # the inputs must leave it feasible
            return _dual_value(blocks, weights, *_add_dual(formulation, blocks, most.ravel()))
    is_discrete = formulation.is_binary() | formulation.program.columns.integer
    is_discrete |= formulation.ends[:, 0] == formulation.ends[:, 1]
    if is_primal and stack.moves_cost and not is_discrete[columns[stack.inputs]].any():
        formulation.admit_nonlinear()  # its cost has products; say so before every row is written
    y = _add_primal(formulation, blocks)
    if is_primal and pushed == DOWN:
        if stack.moves_cost:  # the inputs must leave it bounded
            _add_dual(formulation, blocks)
        return _primal_value(blocks, weights, y)
    roots = blocks.roots(y)
    multipliers = blocks.add_dual(formulation, roots)
    formulation.complementary(*multipliers.pairs(blocks.limits(y)))
    if is_dual:
        return _dual_value(blocks, weights, roots, multipliers)
    return _primal_value(blocks, weights, y)


def require_domain(stack: Stack) -> None:
    """Raise `ModelError` if rows that hold no input conflict, or if a cost that holds none has a
    ray. The dual alone, or the primal alone, would then be unbounded in place of infeasible."""
    origin = np.zeros(stack.inputs.max(initial=0) + 1)
    sides = stack.lo, stack.hi, stack.lower, stack.upper
    lo, hi, lower, upper = (np.where(np.isinf(side), side, 0.0) for side in sides)
    cone = replace(stack, lo=lo, hi=hi, lower=lower, upper=upper)
    for each in (stack, cone):
        Domain().learn(QuadraticShard.of(each).at(origin, lambda: np.inf)[1], origin)


def value_ranges(stack: Stack, ends: Vector) -> Vector:
    """By block, a lower and an upper bound on its optimal value while the slots are within `ends`.

    They are its values with each row as loose, and as tight, as the inputs can make it.
    """
    ranges = np.tile(ANYWHERE, (stack.count, 1))
    if stack.moves_cost or stack.reference is not None:
        return ranges
    moves = applied(stack.A, widened(stack.inputs, (stack.count, stack.shape[0])))
    least, most = (sign * largest(moves * sign, ends).reshape(stack.count, -1) for sign in (-1, 1))
    _, variables, rows, _ = stack.shape
    for side, (above, below) in enumerate(((least, most), (most, least))):
        lo = np.where(np.isfinite(stack.lo), stack.lo - below, -np.inf)
        hi = np.where(np.isfinite(stack.hi), stack.hi - above, np.inf)
        if ((lo <= hi) & (lo < np.inf) & (hi > -np.inf)).all():
            bare = replace(stack, inputs=stack.inputs[:, :0], A=zeros(rows, 0), lo=lo, hi=hi)
            values = solve_now(replace(bare, C=zeros(variables, 0), frozen=np.empty(0))).value
            values = values + (2 * side - 1) * MARGIN * np.abs(values)
            ranges[:, side] = np.where(np.isfinite(values), values, ranges[:, side])
    return ranges


def _add_primal(formulation: Formulation, blocks: Blocks) -> Affine:
    """Add the variables `y` and their constraints, and return `y`."""
    low, high = blocks.sides
    y = formulation.columns(len(blocks.bounds), low[blocks.bounds], high[blocks.bounds])
    limits = blocks.limits(y)
    equal = blocks.rows[(low == high)[blocks.rows]]
    formulation.zero(limits.take(equal) - high[equal])
    for sign, side in ((1.0, high), (-1.0, low)):
        at = blocks.rows[(np.isfinite(side) & (low != high))[blocks.rows]]
        formulation.nonpositive((limits.take(at) - side[at]) * sign)
    return y


def _add_dual(
    formulation: Formulation, blocks: Blocks, most: Vector | float = np.inf
) -> tuple[Affine, Multipliers]:
    """Add the dual alone, with variables of its own for `Ry`. Returns those and the multipliers."""
    roots = formulation.columns(blocks.stack.count * blocks.stack.shape[3])
    return roots, blocks.add_dual(formulation, roots, most=most)


def _primal_value(blocks: Blocks, weights: Vector, y: Affine) -> Quadratic:
    """The weighted sum of `(c + Cu)'y + |Ry|^2 / 2`."""
    costs = blocks.costs * np.repeat(weights, blocks.stack.shape[1])
    return _value(blocks, weights, y, costs, blocks.roots(y), 0.5)


def _dual_value(
    blocks: Blocks, weights: Vector, roots: Affine, multipliers: Multipliers
) -> Quadratic:
    """The weighted sum of the dual objectives."""
    _, variables, rows, _ = blocks.stack.shape
    own = np.repeat(weights, variables + rows)[multipliers.functions.rows]
    return _value(
        blocks, weights, multipliers.signed * -own, blocks.rooms(multipliers), roots, -0.5
    )


def _value(
    blocks: Blocks, weights: Vector, amounts: Affine, rates: Affine, roots: Affine, half: float
) -> Quadratic:
    """`amounts'rates`, plus the weighted sum of `half * |roots|^2` and of what the stack's
    reference adds to its cost. A constant rate makes no product."""
    stack = blocks.stack
    value, gradient = stack.cost(
        np.zeros(blocks.inputs.shape), np.zeros((stack.count, stack.shape[1]))
    )
    offset = Affine.of(blocks.inputs.ravel(), (gradient * weights[:, None]).ravel()).total()
    linear = (amounts * rates.constant).total() + offset + float(value @ weights)
    at = np.unique(rates.rows)
    left = [(rates - rates.constant).take(at), roots * (half * np.repeat(weights, stack.shape[3]))]
    return linear, Affine.stack(left), Affine.stack([amounts.take(at), roots])
