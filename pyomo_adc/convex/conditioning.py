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


def positive(sizes: Vector) -> Vector:
    """Sizes that are safe to divide by."""
    return np.where((sizes > 1e-150) & (sizes < 1e150), sizes, 1.0)


def _largest(functions: Affine) -> Vector:
    return group_max(functions.rows, np.abs(functions.values), len(functions))


def _without_constants(functions: Affine) -> Affine:
    return replace(functions, constant=np.zeros(len(functions)))


class Conditioned:
    def __init__(self, original: Program) -> None:
        self._original = columns = original.columns
        centre = np.where(np.isfinite(columns.centre), columns.centre, 0.0)
        # A whole shift, and no stretch, keep an integer column whole.
        self.origin = np.where(columns.integer, np.round(centre), centre)
        self.origin[original.exclusions] = 0.0
        self._scale = np.where(columns.integer, 1.0, positive(columns.scale))
        self.program = Program()
        self.program.exclusions = original.exclusions
        self.program.extend(
            Columns(
                columns.labels,
                (columns.lower - self.origin) / self._scale,
                (columns.upper - self.origin) / self._scale,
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
        step = np.where(np.abs(conditioned) > DUST, self._scale * conditioned, 0.0)
        point = self.origin + step
        point[np.abs(point) <= DUST * np.abs(step)] = 0.0
        return np.minimum(np.maximum(point, self._original.lower), self._original.upper)

    def restore(self, solution: Solution) -> Solution:
        multipliers: dict[Rows, Vector] = {}
        for conditioned, found in solution.multipliers.items():
            block, sizes = self._rows[conditioned]
            multipliers[block] = found * self.cost_size / sizes
        return replace(solution, point=self.original_point(solution.point), multipliers=multipliers)

    def moved(self, functions: Affine) -> Affine:
        """The same functions of the conditioned columns."""
        values = functions.values * self._scale[functions.columns]
        return Affine(functions.rows, functions.columns, values, functions(self.origin))

    def _condition_cost(self, cost: Affine, squares: Affine) -> None:
        width = self.program.width
        slopes = cost.transposed(np.ones(1), width)
        slopes += squares.transposed(2 * squares.constant, width)
        slopes[self._original.lower == self._original.upper] = 0.0
        size = max(np.abs(slopes).max(initial=0.0), np.abs(squares.values).max(initial=0.0) ** 2)
        self.cost_size = size if 0 < size < np.inf else 1.0
        self.program.add_cost(Affine.of(np.arange(width), slopes / self.cost_size).total())
        self.program.add_squared_cost(_without_constants(squares) * self.cost_size**-0.5)

    def _condition(self, block: Rows) -> tuple[Rows, Vector]:
        linear = self.moved(block.linear)
        if block.kind in LINEAR_KINDS:
            sizes = positive(np.maximum(_largest(linear), -linear.constant / FAR))
            return replace(block, linear=linear * (1 / sizes)), sizes
        arguments = self.moved(block.arguments)
        owners = block.owners
        count = len(block)
        inside = group_max(owners, np.maximum(_largest(arguments), abs(arguments.constant)), count)
        if block.kind is Kind.SQUARES:
            cross = (arguments * (2 * arguments.constant)).gathered(owners, count)
            cross.constant = group_sum(owners, arguments.constant**2, count)
            linear = linear + cross
            arguments = _without_constants(arguments)
            bend = group_max(owners, _largest(arguments), count) ** 2
            sizes = positive(np.maximum(np.maximum(_largest(linear), bend), -linear.constant))
            arguments = arguments * (sizes**-0.5)[owners]
        elif block.kind is Kind.NORM:
            sizes = positive(np.maximum(_largest(linear), inside))
            arguments = arguments * (1 / sizes)[owners]
        elif block.kind is Kind.EXP:
            sizes = positive(np.maximum(_largest(linear), np.abs(linear.constant)))
            arguments = arguments - np.log(sizes)
        elif block.kind is Kind.POWER:
            sizes = positive(inside**block.exponents)
            arguments = arguments * sizes ** (-1 / block.exponents)
        elif block.kind in PAIRED_KINDS:
            own = positive(np.maximum(_largest(arguments), abs(arguments.constant)))
            first, second = own.reshape(-1, 2).T
            if block.kind is Kind.MEAN:
                sizes = first**block.exponents * second ** (1 - block.exponents)
            else:
                sizes = first
                linear = linear + arguments.take(2 * np.arange(count)) * np.log(first / second)
            arguments = arguments * (1 / own)
        else:
            sizes = np.ones(count)
        return replace(block, linear=linear * (1 / sizes), arguments=arguments), sizes
