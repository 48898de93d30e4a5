"""The primal, the dual and the optimality conditions of inner problems, in any outer model.

The conditions are the primal and the dual together, with `Multipliers.pairs` complementary. How
that is said is the outer model's own affair: by a binary, by a node, or by a zero duality gap.
"""

from __future__ import annotations

from functools import cached_property
from typing import Protocol

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector, broadcast
from pyomo_adc.graph.response import Duals, Multipliers
from pyomo_adc.inner.matrices import Matrix, applied, beside, transposed, widened
from pyomo_adc.inner.stack import Stack


class Target(Protocol):
    """A model that can be given more variables and equalities."""

    def columns(self, count: int, lower: Vector, upper: Vector) -> Affine:
        """Add `count` variables, and return them as functions."""

    def zero(self, body: Affine) -> None:
        """Add the rows `body == 0`."""


def add_multipliers(
    target: Target,
    sides: tuple[Vector, Vector],
    factors: Vector | float = 1.0,
    most: Vector | float = np.inf,
) -> Multipliers:
    """Add a `price >= 0` for each finite side of the limits, and one free price for an equality.

    A limit's multiplier is its factor times its upper price less its lower price. By limit, `most`
    bounds the size of the prices.
    """
    low, high = sides
    is_equality = low == high
    ends = np.array([high, np.where(is_equality, -np.inf, low)]).T
    limits, is_low = np.isfinite(ends).nonzero()
    floors = np.where(is_equality[limits], -np.inf, 0.0)
    most = broadcast(most, len(low))[limits]
    prices = target.columns(len(limits), np.maximum(floors, -most), most)
    functions = Affine(limits, prices.columns, 1.0 - 2 * is_low, np.zeros(len(low)))
    return Multipliers(functions * factors, ends[limits, is_low], floors)


def priced_sides(
    sides: tuple[Vector, Vector], holds_variables: Mask, duals: Duals | None
) -> tuple[Vector, Vector]:
    """The sides that optimality conditions need prices for. A limit on the inputs alone needs none,
    unless its dual is asked for: a positive one would only hold that limit tight."""
    is_priced = holds_variables.copy()
    if duals is not None:
        is_priced[duals.weights.columns] = True
    return np.where(is_priced, sides[0], -np.inf), np.where(is_priced, sides[1], np.inf)


def through(matrix: Matrix, vectors: Affine, count: int) -> Affine:
    """Each of `count` blocks' matrix times that block's part of the vectors."""
    places = np.arange(len(vectors)).reshape(count, matrix.shape[-1])
    return vectors.through(applied(matrix, places))


class Blocks:
    """The problems `min (c + Cu)'y + |Ry|^2 / 2` of a stack, whose inputs `u` are the variables
    `inputs` of some model. A block's *limits* are `(Au + By, y)`, between their `sides`.

    Each vector has the entries of one block after those of another.
    """

    def __init__(self, stack: Stack, inputs: Indices) -> None:
        self.stack = stack
        count = stack.count
        width, _, height, _ = stack.shape
        self.inputs = widened(inputs, (count, width))
        low, high = beside(count, stack.lo, stack.lower), beside(count, stack.hi, stack.upper)
        self.sides = low.ravel(), high.ravel()
        self._size = low.size
        places = np.arange(low.size).reshape(low.shape)
        #: The positions of the rows among the limits, and those of the variables.
        self.rows, self.bounds = places[:, :height].ravel(), places[:, height:].ravel()

    @cached_property
    def moves(self) -> Affine:
        """`(Au, 0)`, which is what the inputs add to the limits."""
        return applied(self.stack.A, self.inputs).gathered(self.rows, self._size)

    @cached_property
    def normals(self) -> Affine:
        """`[B; I]`, the limits' gradients. Its columns are positions in `y`."""
        places = np.arange(len(self.bounds))
        rows = applied(self.stack.B, places.reshape(self.stack.count, self.stack.shape[1]))
        return Affine(
            np.concatenate([self.rows[rows.rows], self.bounds]),
            np.concatenate([rows.columns, places]),
            np.concatenate([rows.values, np.ones(len(places))]),
            np.zeros(self._size),
        )

    @cached_property
    def costs(self) -> Affine:
        """`c + Cu`, the linear coefficients of the cost."""
        return applied(self.stack.C, self.inputs) + beside(self.stack.count, self.stack.c).ravel()

    def limits(self, y: Affine) -> Affine:
        """`(Au + By, y)`."""
        return self.moves + y.through(self.normals)

    def roots(self, y: Affine) -> Affine:
        """`Ry`, whose squared norm is twice the quadratic part of the cost."""
        return through(self.stack.R, y, self.stack.count)

    def gradient(self, roots: Affine) -> Affine:
        """`c + Cu + R'Ry`, the gradient of the cost by `y`."""
        return self.costs + through(transposed(self.stack.R), roots, self.stack.count)

    def weighted_normals(self, multipliers: Affine) -> Affine:
        """`B'mu + nu`, which the limits' `multipliers` add to the Lagrangian's gradient."""
        normals = self.normals
        parts = multipliers.take(normals.rows) * normals.values
        return parts.gathered(normals.columns, len(self.bounds))

    def add_dual(
        self,
        target: Target,
        roots: Affine,
        factors: Vector | float = 1.0,
        most: Vector | float = np.inf,
        sides: tuple[Vector, Vector] | None = None,
    ) -> Multipliers:
        """`add_multipliers`, for these `sides` or else all, and add the rows that make the
        Lagrangian stationary."""
        multipliers = add_multipliers(target, sides or self.sides, factors, most)
        target.zero(self.gradient(roots) + self.weighted_normals(multipliers.functions))
        return multipliers

    def rooms(self, multipliers: Multipliers) -> Affine:
        """`side - moves` for each price. The dual objective is `-|roots|^2 / 2 - signed'rooms`,
        and so the duality gap is `gradient'y + signed'rooms`."""
        return -self.moves.take(multipliers.functions.rows) + multipliers.sides
