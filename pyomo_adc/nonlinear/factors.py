"""The proof that affine functions of the inner variables are nonnegative on the inner set."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from pyomo_adc.algorithm.descent import solve_alone
from pyomo_adc.convex.affine import Affine, Vector, group_sum
from pyomo_adc.convex.program import LINEAR_KINDS, PAIRED_KINDS, Kind, Program, Rows
from pyomo_adc.convex.propagation import largest, propagated
from pyomo_adc.graph.form import Form, stack
from pyomo_adc.graph.intervals import ANYWHERE
from pyomo_adc.graph.statement import Statement
from pyomo_adc.nonlinear.solving import SETTINGS
from pyomo_adc.watch import WORK_PER_SECOND, Watch, affordable_work

#: Of a radius, or of a function's summands and range: what `propagated` adds to bounds in a chain.
ROUNDED = 1e-10
#: Of the size of its summands: far more than a conic solver's error in a function's minimum.
CLEAR = 1e-5
ROUNDS = 4  # rows, then bounds and radii, then a ball's arguments, and then a ball inside those
POWERS = {Kind.NORM: 1.0, Kind.SQUARES: 2.0}  # of a lone argument, in each shape


def are_nonnegative(factors: Sequence[Form], inner: Statement, program: Program) -> bool:
    """Whether each factor is proved nonnegative on the set of `inner`, whose conic form is
    `program`. Bounds settle most. Each of the others takes a solve or two."""
    columns = np.searchsorted(list(inner.variables), np.arange(len(inner.builder.nodes)))
    functions = stack(factors).renumbered(columns).merged(program.width)
    ends = _box(program)
    low, high = -largest(-functions, ends), largest(functions, ends)
    parts = functions.values * ends[functions.columns, (functions.values < 0).astype(np.intp)]
    sizes = group_sum(functions.rows, np.abs(parts), len(functions)) + np.abs(functions.constant)
    is_shown = np.isfinite(low) & (low >= -ROUNDED * np.clip(high - low, 0.0, sizes))
    return all(_has_no_negative_minimum(each, inner) for each in compress(factors, ~is_shown))


def _box(program: Program) -> Vector:
    """Bounds on the program's columns, from its linear rows and the boxes around its balls.

    The first round goes without the given bounds, so that a row `p >= 0` gets no allowance.
    """
    columns = program.columns
    ends = np.tile(ANYWHERE, (program.width, 1))
    for _ in range(ROUNDS):
        rows = Affine.stack([part for block in program.blocks for part in _implied(block, ends)])
        low, high = propagated(rows.merged(program.width), ends).T
        ends = np.column_stack([np.maximum(low, columns.lower), np.minimum(high, columns.upper)])
    return ends


def _implied(block: Rows, ends: Vector) -> list[Affine]:
    """Linear rows that hold wherever the block does, within the bounds `ends`."""
    if block.kind in LINEAR_KINDS:
        return [block.linear, -block.linear] if block.kind is Kind.EQUAL else [block.linear]
    if block.kind in PAIRED_KINDS:
        return [-block.arguments]
    if block.kind is Kind.EXP:
        return []
    powers = (
        block.exponents if block.kind is Kind.POWER else np.full(len(block), POWERS[block.kind])
    )
    room = np.maximum(largest(-block.linear, ends), 0.0)[block.owners]
    at = np.flatnonzero(np.isfinite(room) & (powers[block.owners] >= 1))
    radii = (1 - ROUNDED) * room[at] ** (1 / powers[block.owners[at]])
    sides = [block.arguments.take(at) * sign - radii for sign in (1.0, -1.0)]
    return [block.linear.take(np.flatnonzero(powers >= 1)), *sides]


def _has_no_negative_minimum(factor: Form, inner: Statement) -> bool:
    """Whether the factor is nonnegative on the linear rows alone, where a minimum of zero is found
    to within rounding; or else is clearly positive on the whole set."""
    watch = Watch(affordable_work() / WORK_PER_SECOND)
    linear = [row for row in inner.rows if inner.builder.is_affine(row.body)]
    for rows in [linear] if len(linear) == len(inner.rows) else [linear, inner.rows]:
        outcome = solve_alone(
            replace(inner, objective=factor, rows=rows).problem(), SETTINGS, watch
        )
        if outcome.is_certified and outcome.point is not None:
            sizes = np.abs(outcome.point.values)
            summands = stack([factor]).magnitudes
            if rows is linear:
                needed = -np.finfo(float).eps * len(sizes) * summands(sizes)[0]
            else:  # the error of one variable grows with all of them
                needed = CLEAR * summands(np.full(len(sizes), np.abs(outcome.point.x).max()))[0]
            if outcome.point.objective >= needed:
                return True
    return False
