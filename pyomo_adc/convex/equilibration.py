"""The units that a matrix itself suggests, and a program in them.

Global solvers have absolute tolerances, and prove wrong bounds on badly scaled programs.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Vector, group_sum
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.convex.program import LINEAR_KINDS, Program

SWEEPS = 12  # of rows and columns in turn; scales pass through so many rows in a chain
SETTLED = 0.05  # a change in log2 that the rounding to powers of two would hide
RUIZ_PASSES = 3  # each takes the square root of what is left of the imbalance


class CostScale(NamedTuple):
    """A solver sees `(objective - constant) / size`, so its relative gap omits the constant."""

    constant: float
    size: float = 1.0

    def restored(self, bound: float) -> float:
        """A solver's value in the objective's own unit."""
        return bound * self.size + self.constant


def equilibrated(program: Program, known: Vector | None = None) -> tuple[Program, Vector]:
    """The program in the columns `z / scales`, with its linear rows rescaled; and those scales.

    The objective and the nonlinear rows keep their values. `known` is as in `scales_of`.
    """
    factors, scales = scales_of(program, known)

    def scaled(functions: Affine) -> Affine:
        return replace(functions, values=functions.values * scales[functions.columns])

    columns = program.columns
    result = Program()
    result.extend(replace(columns, lower=columns.lower / scales, upper=columns.upper / scales))
    result.exclusions = program.exclusions
    result.add_cost(scaled(program.cost))
    first = 0
    for block in program.blocks:
        linear = scaled(block.linear)
        if block.kind in LINEAR_KINDS:
            linear = linear * factors[first : first + len(block)]
            first += len(block)
        result.blocks.append(replace(block, linear=linear, arguments=scaled(block.arguments)))
    return result, scales


def scales_of(program: Program, known: Vector | None = None) -> tuple[Vector, Vector]:
    """The `geometric_scales` of the linear rows and of the columns. An integer column has the scale
    1. Any other keeps its `known` scale, unless that is NaN."""
    known = np.where(program.columns.integer, 1.0, np.nan if known is None else known)
    rows = Affine.stack([block.linear for block in program.blocks if block.kind in LINEAR_KINDS])
    return geometric_scales(rows.merged(program.width), known)


def geometric_scales(entries: Affine, known: Vector) -> tuple[Vector, Vector]:
    """Powers of two for the rows and for the columns, with which the nonzero `entries` of each have
    a geometric mean near 1. A column keeps its `known` scale, unless that is NaN."""
    by_row, by_column = geometric_exponents(entries, np.log2(known), np.zeros(len(known)), SWEEPS)
    return 2.0 ** np.round(by_row), 2.0 ** np.round(by_column)


def geometric_exponents(
    entries: Affine, known: Vector, start: Vector, most_sweeps: int
) -> tuple[Vector, Vector]:
    """Numbers to add to `log2 |entry|`, by row and by column, so that each has a mean near zero.
    A column keeps its `known` number. Where that is NaN, it begins at `start`."""
    is_free = np.isnan(known)
    logs = np.log2(np.abs(entries.values))
    by_row: Vector = np.zeros(len(entries))
    by_column = np.where(is_free, start, known)
    for _ in range(most_sweeps):
        by_row = -_means(entries.rows, logs + by_column[entries.columns], len(entries))
        balanced = -_means(entries.columns, logs + by_row[entries.rows], len(known))
        before, by_column = by_column, np.where(is_free, balanced, known)
        if np.abs(by_column - before).max(initial=0.0) < SETTLED:
            break
    return by_row, by_column


def ruiz_factors(largest: Callable[[Vector], Vector], factors: Vector) -> Vector:
    """Ruiz's method: improve the `factors` `d` until each row of a symmetric `diag(d) M diag(d)`
    has a largest entry near 1. `largest(d)` gives that of each row of `|M| diag(d)`."""
    for _ in range(RUIZ_PASSES):
        factors = factors / np.sqrt(positive(largest(factors) * factors))
    return factors


def with_scaled_cost(program: Program, constant: float, most: float) -> tuple[Program, CostScale]:
    """The program with its linear cost divided by the geometric mean of its entries, or by `most`
    if that is less; and the way back. A solver would take tiny costs for zero."""
    entries = np.abs(program.cost.merged(program.width).values)
    mean = float(np.exp2(np.log2(entries).mean())) if len(entries) else 1.0
    scale = CostScale(constant, float(np.exp2(np.round(np.log2(min(mean, most))))))
    return program.copy((program.cost - constant) * (1 / scale.size)), scale


def _means(groups: Indices, values: Vector, count: int) -> Vector:
    """The mean of the values in each group; 0 for an empty one."""
    return group_sum(groups, values, count) / np.maximum(np.bincount(groups, minlength=count), 1)
