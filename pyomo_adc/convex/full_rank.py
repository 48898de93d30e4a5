"""Equalities as Ipopt needs them: independent, and fewer than the free variables.

Ipopt counts equalities and does not look at their rank. With more of them than free variables it
refuses the program. With just as many it takes it for a system of equations, and calls any
feasible point optimal. With fewer, dependent ones can still derail it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_adc.convex.affine import Affine, Mask, Vector, group_max
from pyomo_adc.convex.highs_backend import AT_LOWER, BASIC, Lp
from pyomo_adc.convex.program import Kind, Program, Rows, by_block
from pyomo_adc.convex.solution import Solution

IMPLIED = 1e-7  # a row left out must hold this well beside its terms: Ipopt's acceptable accuracy


def solve_at_full_rank(program: Program, solve: Callable[[Program], Solution]) -> Solution:
    """Let `solve` see only independent equalities. The others get multipliers of zero."""
    equalities = [block for block in program.blocks if block.kind is Kind.EQUAL]
    if not equalities:
        return solve(program)
    rows = Affine.stack([block.linear for block in equalities])
    kept = _independent(rows, program)
    solution = _solve_with(kept, equalities, program, solve)
    if solution.has_point and not kept.all() and not _hold(rows, solution.point)[~kept].all():
        # They contradict the others, or were only nearly dependent. The solver must tell which.
        return _solve_with(np.ones_like(kept), equalities, program, solve)
    return solution


def _hold(rows: Affine, point: Vector) -> Mask:
    """Which of the equalities `rows == 0` hold at the point, relative to their terms."""
    return np.abs(rows(point)) <= IMPLIED * rows.magnitudes(np.maximum(np.abs(point), 1.0))


def _independent(rows: Affine, program: Program) -> Mask:
    """A largest set of rows that are independent on the columns that are not fixed.

    HiGHS is offered every column as a basis. It repairs that by a sparse LU, and fills it up with
    the slack of each row in which it found no pivot.
    """
    width = program.width
    free = program.columns.lower < program.columns.upper
    rows = rows.entries(free[rows.columns] & (rows.values != 0))
    if not len(rows.values):
        return np.zeros(len(rows), dtype=bool)
    # The LU's tolerance is absolute, so each row's and column's largest entry is made 1.
    values = rows.values / rows.largest()[rows.rows]
    values /= group_max(rows.columns, np.abs(values), width)[rows.columns]
    lp = Lp()
    every = np.ones(len(rows), dtype=bool)
    unit = Affine(rows.rows, rows.columns, values, np.zeros(len(rows)))
    is_loaded = lp.load(np.zeros(width), unit, every, np.zeros(width), np.ones(width))
    if not (
        is_loaded and lp.highs.getNumNz() and lp.start([BASIC] * width, [AT_LOWER] * len(rows))
    ):
        return every
    return np.array([int(status) != BASIC for status in lp.highs.getBasis().row_status])


def _solve_with(
    kept: Mask, equalities: list[Rows], program: Program, solve: Callable[[Program], Solution]
) -> Solution:
    """Solve with the `kept` equalities, and with spare columns until those outnumber them."""
    places = {block: np.flatnonzero(own) for block, own in by_block(equalities, kept).items()}
    shown = {block: block for block in program.blocks}
    for block, at in places.items():
        shown[block] = replace(block, ids=block.ids[at], linear=block.linear.take(at))
    reduced = program.copy()
    reduced.blocks = [block for block in shown.values() if len(block)]
    missing = int(kept.sum()) + 1 - _counted_columns(reduced)
    if missing > 0:  # each is in no row and costs its square, so it ends at zero
        reduced.add_squared_cost(Affine.of(reduced.add_columns("spare", missing)))
    solution = solve(reduced)
    multipliers: dict[Rows, Vector] = {}
    for block in program.blocks if solution.multipliers else ():
        multipliers[block] = np.zeros(len(block))
        multipliers[block][places.get(block, slice(None))] = solution.multiplier(shown[block])
    return replace(solution, point=solution.point[: program.width], multipliers=multipliers)


def _counted_columns(program: Program) -> int:
    """How many free columns Ipopt is sure to see: an NL file leaves out those that nothing uses."""
    maps = [program.cost, program.squares]
    for block in program.blocks:
        maps += [block.linear, block.arguments]
    used = np.zeros(program.width, dtype=bool)
    for functions in maps:
        starts, _, values = functions.compressed(program.width)
        used[np.repeat(np.arange(program.width), np.diff(starts))[values != 0]] = True
    return int(np.sum(used & (program.columns.lower < program.columns.upper)))
