"""A proof that the objective falls without limit: a ray of a convex program that majorizes it.

The program's rows imply the problem's, and its cost lies above the objective. So from a feasible
point, a direction of recession along which its cost falls is a ray of the problem itself.

A cone's row that some costless direction relaxes without limit can be met whatever else moves, by
going far enough along that direction. Dropping such rows finds curves too, as for `min -log(x)`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_adc.audit.balance import RELATIVE
from pyomo_adc.convex.affine import Affine, Mask, Vector, group_sum
from pyomo_adc.convex.folding import by_kind, merge
from pyomo_adc.convex.program import PAIRED_KINDS, Kind, Program, Rows, by_block
from pyomo_adc.convex.solution import Solution

Solve = Callable[[Program], Solution]
#: A rate counts as a real fall from this share of its parts on, which is far above rounding.
FALLS = 1e-9
#: A direction's entries below this share of their lengths are the solver's noise.
NOISE = 1e-13
#: A norm is held this far inside its cone, so that fixing its direction keeps it there.
INSIDE = 1e-6
DEEPEST = 4  # nesting of curves, as in log(log(x))


def has_ray(program: Program, solve: Solve) -> bool:
    """Whether the cost of `program` falls without limit along a checked ray or curve.

    `program` must have a feasible point, no squares in its cost, and no row left for later.
    """
    if Kind.SMOOTH in program.kinds:
        return False
    cone = _Recession(program, solve)
    for _ in range(DEEPEST):
        if cone.falls(program.cost, Affine.stack([])).any():
            return True
        if not cone.drop_relaxed(program.cost):
            break
    return False


class _Recession:
    """The recession cone of a program: the directions along which none of its rows gets worse."""

    def __init__(self, program: Program, solve: Solve) -> None:
        self._columns = program.columns
        self._solve = solve
        self._blocks = [merge(blocks) for blocks in by_kind(program.blocks).values()]
        self._kept = {block: np.ones(len(block), dtype=bool) for block in self._blocks}

    def drop_relaxed(self, cost: Affine) -> bool:
        """Drop the rows that one direction relaxes at no cost. True if there were any."""
        rates = [_relaxation(block) * (kept * 1.0) for block, kept in self._kept.items()]
        relaxed = self.falls(Affine.stack(rates), cost)
        for block, dropped in by_block(self._blocks, relaxed).items():
            self._kept[block] &= ~dropped
        return bool(relaxed.any())

    def falls(self, rates: Affine, held: Affine) -> Mask:
        """Which of `rates` fall along one checked direction, on which `held` does not rise."""
        none = np.zeros(len(rates), dtype=bool)
        if not rates.values.any():
            return none
        at_most, zero, norms = self._conditions()
        at_most = Affine.stack([at_most, held, rates])
        direction = self._direction(rates, at_most, zero, norms)
        if direction is not None and norms is not None:
            tangents, parallel = _along_one_direction(norms, direction)
            at_most = Affine.stack([at_most, tangents])
            zero = Affine.stack([zero, parallel])
            direction = self._direction(rates, at_most, zero, None)
        if direction is None:
            return none
        both = Affine.stack([at_most, zero, -zero])
        if (both.along(direction) > RELATIVE * both.magnitudes.along(np.abs(direction))).any():
            return none
        return rates.along(direction) < -FALLS * rates.magnitudes.along(np.abs(direction))

    def _conditions(self) -> tuple[Affine, Affine, Rows | None]:
        """The cone of the rows that are kept: functions whose rates must be at most zero, functions
        whose rates must be zero, and the rows with norms."""
        at_most: list[Affine] = []
        zero: list[Affine] = []
        norms = None
        for block, kept in self._kept.items():
            linear = block.linear * (kept * 1.0)
            arguments = block.arguments * (kept[block.owners] * 1.0)
            (zero if block.kind is Kind.EQUAL else at_most).append(linear)
            if block.kind is Kind.NORM:
                norms = replace(block, linear=linear, arguments=arguments)
            elif block.kind is Kind.SQUARES:
                zero.append(arguments)
            elif block.kind is Kind.EXP:
                at_most.append(arguments)
            elif block.kind is Kind.POWER:
                at_most += [-block.arguments * (kept | (block.exponents > 1))]
                at_most += [arguments * (block.exponents > 1)]
            elif block.kind in PAIRED_KINDS:
                at_most.append(-block.arguments)
                if block.kind is Kind.ENTROPY:
                    zero.append(block.arguments.take(2 * np.arange(len(block))))
        return Affine.stack(at_most), Affine.stack(zero), norms

    def _direction(
        self, rates: Affine, at_most: Affine, zero: Affine, norms: Rows | None
    ) -> Vector | None:
        """The direction that minimises the sum of the scaled `rates` under these conditions, within
        a box of the columns' scales. None if the solver gives no point."""
        columns = self._columns
        lengths = columns.scale
        lower = np.where(np.isfinite(columns.lower), 0.0, -lengths)
        upper = np.where(np.isfinite(columns.upper), 0.0, lengths)
        program = Program()
        program.add_columns("ray", len(lengths), lower, upper, 0.0, lengths)
        sizes = rates.largest(lengths)
        program.add_cost(rates.linear_part * np.where(sizes > 0, 1 / sizes, 0.0))
        program.nonpositive("at most", at_most.linear_part)
        program.zero("zero", zero.linear_part)
        if norms is not None:
            arguments = norms.arguments.linear_part * (1 + INSIDE)
            program.convex("norms", Kind.NORM, arguments, -norms.linear.linear_part, norms.owners)
        solution = self._solve(program)
        if not solution.has_point:
            return None
        return np.where(np.abs(solution.point) > NOISE * lengths, solution.point, 0.0)


def _relaxation(block: Rows) -> Affine:
    """For each row, a function whose fall relaxes that row without limit; zero if none does."""
    if block.kind is Kind.EQUAL:
        return block.linear * 0.0
    if block.kind is Kind.POWER:
        return block.linear - block.arguments * ((block.exponents > 0) & (block.exponents < 1))
    return block.linear * (0.0 if block.kind is Kind.NORM else 1.0)


def _along_one_direction(norms: Rows, direction: Vector) -> tuple[Affine, Affine]:
    """Linear conditions that imply the norms': each one's arguments keep their direction."""
    arguments = norms.arguments.linear_part
    moved = arguments.along(direction)
    lengths = np.sqrt(group_sum(norms.owners, moved**2, len(norms)))
    is_still = lengths <= INSIDE * norms.linear.magnitudes.along(np.abs(direction))
    units = np.where((is_still | (lengths == 0))[norms.owners], 0.0, moved / lengths[norms.owners])
    growth = (arguments * units).gathered(norms.owners, len(norms))
    parallel = arguments - growth.take(norms.owners) * units
    return Affine.stack([growth + norms.linear.linear_part, -growth]), parallel
