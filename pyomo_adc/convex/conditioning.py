"""A program in the units in which solvers are accurate.

Columns are measured from their centres in their scales, and every row and the cost are divided by
their own size. So the user's units do not matter, and a short step is solved as well as a long one.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_adc.convex.affine import Affine, Vector, group_max, group_sum
from pyomo_adc.convex.program import LINEAR_KINDS, PAIRED_KINDS, Columns, Kind, Program, Rows
from pyomo_adc.convex.solution import Solution

FAR = 100.0  # a row with more slack than this, in its own size, is divided by the slack
DUST = 1e-13  # of a scale or a step: what a factorisation leaves where the answer is zero
#: A size between these can be squared with no underflow or overflow.
SMALLEST = 1e-150
LARGEST = 1e150


def positive(sizes: Vector) -> Vector:
    """These sizes, with 1 in place of any that is NaN, tiny or huge. So dividing by the result
    leaves a number beyond `LARGEST` as large as it was."""
    return np.where((sizes > SMALLEST) & (sizes < LARGEST), sizes, 1.0)


def curvature_units(curvatures: Vector) -> Vector:
    """The lengths in which these curvatures are 1. Huge ones, as near a pole, get theirs too, since
    LAPACK fails on them."""
    return np.maximum(positive(curvatures), curvatures) ** -0.5


class Conditioned:
    """`program` is the original in the columns `(z - origin) / scale`. Its cost is measured from
    the origin and divided by `cost_size`, and each row is divided by its own size."""

    def __init__(self, original: Program, keeps_fixed: bool = False) -> None:
        """A column that is fixed at its origin becomes a constant, so that its coefficients set no
        row's size. `keeps_fixed` prevents that, for bounds that will change."""
        columns = original.columns
        self._original = columns
        centre = np.where(np.isfinite(columns.centre), columns.centre, 0.0)
        # A whole shift, and no stretch, keep an integer column whole.
        self.origin = np.where(columns.integer, np.round(centre), centre)
        self.origin[original.exclusions] = 0.0
        self.scale = np.where(columns.integer, 1.0, positive(columns.scale))
        is_constant = (columns.lower == self.origin) & (columns.upper == self.origin)
        self._reach = self.scale * (keeps_fixed | ~is_constant)
        self.program = Program()
        self.program.exclusions = original.exclusions
        self.program.extend(
            Columns(
                columns.labels,
                (columns.lower - self.origin) / self.scale,
                (columns.upper - self.origin) / self.scale,
                np.zeros(original.width),
                np.ones(original.width),
                columns.integer,
            )
        )
        self._condition_cost(self.moved(original.cost), self.moved(original.squares))
        self._rows: dict[Rows, tuple[Rows, Vector]] = {}
        for block in original.blocks:
            conditioned, sizes = self._condition(block)
            self.program.blocks.append(conditioned)
            self._rows[conditioned] = block, sizes

    def original_point(self, conditioned: Vector) -> Vector:
        """`origin + scale * conditioned`, within the bounds and cleared of rounding noise."""
        step = np.where(np.abs(conditioned) > DUST, self.scale * conditioned, 0.0)
        point = self.origin + step
        point[np.abs(point) <= DUST * np.abs(step)] = 0.0
        return np.minimum(np.maximum(point, self._original.lower), self._original.upper)

    def restore(self, solution: Solution) -> Solution:
        """The original program's point and multipliers. The bound is not converted."""
        multipliers: dict[Rows, Vector] = {}
        for conditioned, found in solution.multipliers.items():
            block, sizes = self._rows[conditioned]
            multipliers[block] = found * self.cost_size / sizes
        return replace(solution, point=self.original_point(solution.point), multipliers=multipliers)

    def moved(self, functions: Affine) -> Affine:
        """The same functions of the conditioned columns."""
        values = functions.values * self._reach[functions.columns]
        return Affine(functions.rows, functions.columns, values, functions(self.origin))

    def _condition_cost(self, cost: Affine, squares: Affine) -> None:
        """Divide the cost by its largest slope or curvature at the origin, and drop its
        constant."""
        width = self.program.width
        slopes = cost.transposed(np.ones(1), width)
        slopes += squares.transposed(2 * squares.constant, width)
        slopes[self._original.lower == self._original.upper] = 0.0
        size = max(np.abs(slopes).max(initial=0.0), np.abs(squares.values).max(initial=0.0) ** 2)
        self.cost_size = size if 0 < size < np.inf else 1.0
        self.program.add_cost(Affine.of(np.arange(width), slopes / self.cost_size).total())
        self.program.add_squared_cost(squares.linear_part * self.cost_size**-0.5)

    def _condition(self, block: Rows) -> tuple[Rows, Vector]:
        """The block with each row divided by a size, and those sizes.

        The arguments are rescaled so that the row keeps its kind, as in
        `exp(a) / s = exp(a - log s)`.
        """
        linear = self.moved(block.linear)
        if block.kind in LINEAR_KINDS:
            slopes = linear.largest()
            slopes = np.where(slopes > 0, slopes, block.linear.largest(self.scale))
            sizes = positive(np.maximum(slopes, -linear.constant / FAR))
            return replace(block, linear=linear * (1 / sizes)), sizes
        arguments = self.moved(block.arguments)
        owners = block.owners
        count = len(block)
        inside = group_max(owners, np.maximum(arguments.largest(), abs(arguments.constant)), count)
        if block.kind is Kind.SQUARES:
            cross = (arguments * (2 * arguments.constant)).gathered(owners, count)
            cross.constant = group_sum(owners, arguments.constant**2, count)
            linear = linear + cross
            arguments = arguments.linear_part
            bend = group_max(owners, arguments.largest(), count) ** 2
            sizes = positive(np.maximum(np.maximum(linear.largest(), bend), -linear.constant))
            arguments = arguments * (sizes**-0.5)[owners]
        elif block.kind is Kind.NORM:
            sizes = positive(np.maximum(linear.largest(), inside))
            arguments = arguments * (1 / sizes)[owners]
        elif block.kind is Kind.EXP:
            sizes = positive(np.maximum(linear.largest(), np.abs(linear.constant)))
            arguments = arguments - np.log(sizes)
        elif block.kind is Kind.POWER:
            sizes = positive(inside**block.exponents)
            arguments = arguments * sizes ** (-1 / block.exponents)
        elif block.kind in PAIRED_KINDS:
            linear, arguments, sizes = _condition_pairs(block, linear, arguments)
        else:
            sizes = np.ones(count)
        return replace(block, linear=linear * (1 / sizes), arguments=arguments), sizes


def _condition_pairs(
    block: Rows, linear: Affine, arguments: Affine
) -> tuple[Affine, Affine, Vector]:
    """Divide both arguments of each row by their own sizes. A mean or an entropy then changes by a
    factor, which is the row's size, and an entropy also by a linear term."""
    own = positive(np.maximum(arguments.largest(), abs(arguments.constant)))
    first, second = own.reshape(-1, 2).T
    if block.kind is Kind.MEAN:
        sizes: Vector = first**block.exponents * second ** (1 - block.exponents)
    else:
        sizes = first
        linear = linear + arguments.take(2 * np.arange(len(block))) * np.log(first / second)
    return linear, arguments * (1 / own), sizes
