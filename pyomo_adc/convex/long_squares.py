"""A square of a long sum would fill the cost's matrix in, so the sum gets a column of its own."""

from __future__ import annotations

import numpy as np

from pyomo_adc.convex.affine import Affine, Mask
from pyomo_adc.convex.program import Program

LONG = 60  # entries; a shorter square's matrix costs a solver nothing to factor


def are_long(factors: Affine) -> Mask:
    """Which factors of a matrix are worth a column of their own."""
    lengths = factors.lengths()
    # As many long factors as they have entries fill the matrix in either way.
    return lengths > max(LONG, 2 * int((lengths > LONG).sum()))


def with_short_squares(program: Program) -> Program:
    """The program with each long `a**2` in its cost written as `t**2` and `t == a`. The new columns
    and rows come after its own."""
    squares = program.squares
    is_long = are_long(squares)
    if not is_long.any():
        return program
    long = np.flatnonzero(is_long)
    short = program.copy(squares=squares.take(np.flatnonzero(~is_long)))
    sums = Affine.of(short.add_columns("long sum", long))
    short.zero("long sum", squares.take(long) - sums, long)
    short.add_squared_cost(sums)
    return short
