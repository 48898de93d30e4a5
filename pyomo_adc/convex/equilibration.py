"""A program in units that its own matrix suggests, so that the user's units do not matter.

Global solvers have absolute tolerances, and prove wrong bounds on badly scaled programs.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Vector, group_sum
from pyomo_adc.convex.program import LINEAR_KINDS, Program

SWEEPS = 12  # of rows and columns in turn; scales pass through so many rows in a chain


def equilibrated(program: Program) -> tuple[Program, Vector]:
    """The program in which each row's and each continuous column's entries have a geometric mean
    near 1; and each column's scale. The objective keeps its values, and so do nonlinear rows and
    their columns."""
    columns = program.columns
    is_free = ~columns.integer
    linear_blocks = [block for block in program.blocks if block.kind in LINEAR_KINDS]
    others = [block for block in program.blocks if block.kind not in LINEAR_KINDS]
    for block in others:
        is_free[np.append(block.linear.columns, block.arguments.columns)] = False
    matrix = Affine.stack([block.linear for block in linear_blocks]).to_sparse(program.width)
    matrix.eliminate_zeros()
    entries = Affine.matrix(matrix, np.arange(program.width))
    logs = np.log2(np.abs(entries.values))
    by_row: Vector = np.zeros(len(entries))
    by_column: Vector = np.zeros(program.width)
    for _ in range(SWEEPS):
        by_row = -_means(entries.rows, logs + by_column[entries.columns], len(entries))
        by_column = -_means(entries.columns, logs + by_row[entries.rows], program.width)
        by_column *= is_free
    factors, scales = (2.0 ** np.round(each) for each in (by_row, by_column))

    def scaled(functions: Affine) -> Affine:
        return replace(functions, values=functions.values * scales[functions.columns])

    result = Program()
    result.extend(replace(columns, lower=columns.lower / scales, upper=columns.upper / scales))
    result.exclusions = program.exclusions
    result.add_cost(scaled(program.cost))
    first = 0
    for block in linear_blocks:
        linear = scaled(block.linear) * factors[first : first + len(block)]
        result.blocks.append(replace(block, linear=linear))
        first += len(block)
    result.blocks += others
    return result, scales


def _means(groups: Indices, values: Vector, count: int) -> Vector:
    return group_sum(groups, values, count) / np.maximum(np.bincount(groups, minlength=count), 1)
