"""Two rewrites of a program that keep its solutions: merging blocks and folding squares."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_adc.convex.affine import NO_INDICES, NO_VALUES, Affine, Indices, Vector
from pyomo_adc.convex.program import Kind, Program, Rows, by_block
from pyomo_adc.convex.solution import Solution


def by_kind(blocks: list[Rows]) -> dict[Kind, list[Rows]]:
    """The blocks of each kind, with the kinds in the order in which they first appear."""
    groups: dict[Kind, list[Rows]] = {}
    for block in blocks:
        groups.setdefault(block.kind, []).append(block)
    return groups


def merge(blocks: list[Rows]) -> Rows:
    """Blocks of one kind as one block, whose rows keep their labels."""
    firsts = np.cumsum([0, *map(len, blocks)])
    merged = Rows(
        "",
        blocks[0].kind,
        np.concatenate([block.labels for block in blocks]),
        Affine.stack([block.linear for block in blocks]),
    )
    if merged.kind not in (Kind.EQUAL, Kind.LINEAR):
        merged.arguments = Affine.stack([block.arguments for block in blocks])
        merged.owners = np.concatenate([b.owners + n for b, n in zip(blocks, firsts, strict=False)])
        merged.exponents = np.concatenate([block.exponents for block in blocks])
        merged.functions = tuple(f for block in blocks for f in block.functions)
    return merged


def select(block: Rows, which: Indices) -> Rows:
    """Some rows, in ascending order, of a block of squares."""
    place = np.full(len(block), -1)
    place[which] = np.arange(len(which))
    kept = np.flatnonzero(place[block.owners] >= 0)
    return replace(
        block,
        ids=block.ids[which],
        linear=block.linear.take(which),
        arguments=block.arguments.take(kept),
        owners=place[block.owners[kept]],
    )


class Folded:
    """`program` has one block per kind, and a quadratic cost in place of `squares <= t` wherever
    only the cost mentions `t`. More solvers take a QP than a cone, and to more digits."""

    def __init__(self, original: Program) -> None:
        self._sources = by_kind(original.blocks)
        self.program = original.copy()
        self.program.blocks = [merge(blocks) for blocks in self._sources.values()]
        self._rows = NO_INDICES
        self.columns = NO_INDICES
        self._weights = NO_VALUES
        for block in self.program.blocks:
            if block.kind is Kind.SQUARES:
                self._fold(block)
                break

    def _fold(self, block: Rows) -> None:
        """Move each row `|a|^2 + rest <= s t` into the cost, where `t` is a free column that is in
        no other row and has a cost `c > 0`. It holds with equality, and its multiplier is
        `c / s`."""
        program = self.program
        linear = block.linear
        maps = [program.squares, *(a for b in program.blocks for a in (b.linear, b.arguments))]
        uses = np.bincount(np.concatenate([a.columns for a in maps]), minlength=program.width)
        cost = program.cost.transposed(np.ones(1), program.width)
        columns = program.columns
        free = (uses == 1) & (cost > 0) & np.isinf(columns.lower) & np.isinf(columns.upper)
        entries = np.flatnonzero(free[linear.columns] & (linear.values < 0))
        if not len(entries):
            return
        self._rows, first = np.unique(linear.rows[entries], return_index=True)
        entries = entries[first]
        self.columns = linear.columns[entries]
        self._slopes = -linear.values[entries]
        self._weights = cost[self.columns] / self._slopes
        folded = select(block, self._rows)
        self._block = folded
        program.add_cost(folded.linear * self._weights)
        program.add_squared_cost(folded.arguments * np.sqrt(self._weights)[folded.owners])
        program.fix(self.columns)
        program.blocks.remove(block)
        self._kept = np.setdiff1d(np.arange(len(block)), self._rows, assume_unique=True)
        if len(self._kept):
            program.blocks.append(select(block, self._kept))

    def restore(self, solution: Solution) -> Solution:
        """The original program's solution, with the folded columns and multipliers filled in."""
        point = solution.point
        found = {block.kind: own for block, own in solution.multipliers.items()}
        if len(self._rows):
            point[self.columns] += self._block.body(point) / self._slopes
            squares = np.zeros(len(self._rows) + len(self._kept))
            squares[self._rows] = self._weights
            squares[self._kept] = found.get(Kind.SQUARES, 0.0)
            found[Kind.SQUARES] = squares
        multipliers: dict[Rows, Vector] = {}
        for kind, own in found.items():
            multipliers |= by_block(self._sources[kind], own)
        return replace(solution, point=point, multipliers=multipliers)
