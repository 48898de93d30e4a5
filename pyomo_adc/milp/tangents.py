"""A linear relaxation of a convex program, from tangents at the points that it is shown.

Each square, and each entry of a norm, gets a column of its own. A few tangents of each then do what
would take exponentially many of their sum (Vielma, Dunning, Huchette and Lubin).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_adc.convex.affine import Affine, Mask, Vector, group_sum, padded
from pyomo_adc.convex.conditioning import Conditioned, positive
from pyomo_adc.convex.folding import merge
from pyomo_adc.convex.program import LINEAR_KINDS, PAIRED_KINDS, Kind, Program, Rows
from pyomo_adc.convex.shapes import differentiated
from pyomo_adc.inner.accuracy import cleaned

SEPARATED = (Kind.SQUARES, Kind.NORM)
INSIDE = 1e-6  # the least argument of a root or a log at which a tangent is taken
STEEPEST = 20.0  # the largest argument of an exp at which one is
FAINT = 1e-4  # a square this near its least is zero to a solver, so its slope is only noise
VIOLATED = 1e-6  # of a tangent's largest entry: more than a MILP solver leaves
SEEDS = (-1.0, -0.3, 0.3, 1.0)  # of an argument's change over one scale: its first tangents


class Relaxation:
    """`linear` is an outer approximation of a program, whose columns it has first.

    Tangents are taken in conditioned units. The linear rows stay exactly as they are written.
    """

    def __init__(self, program: Program) -> None:
        self.linear = program.copy()
        self.linear.blocks = [block for block in program.blocks if block.kind in LINEAR_KINDS]
        curved = program.copy()
        kinds = sorted(program.kinds - LINEAR_KINDS, key=str)
        curved.blocks = [merge([b for b in program.blocks if b.kind is kind]) for kind in kinds]
        self._conditioned = Conditioned(curved)
        blocks = self._conditioned.program.blocks
        self._blocks = [block for block in blocks if block.kind not in SEPARATED]
        #: Arguments, their columns, and the norms' blocks: `argument**2 <= column * (norm or 1)`.
        self._pieces: list[tuple[Affine, Affine, Rows | None]] = []
        for block in blocks:
            if block.kind in SEPARATED:
                is_norm = block.kind is Kind.NORM
                parts = self._separated(block.arguments, block if is_norm else None)
                self._add(parts.gathered(block.owners, len(block)) + block.linear)
            elif block.kind is Kind.POWER or block.kind in PAIRED_KINDS:
                self._add(-block.arguments)
        self.cut(self._conditioned.origin, everywhere=True)

    def completed(self, point: Vector) -> Vector:
        """A point of the program, with values for the new columns."""
        parts = [point]
        point = self._shown(point)
        for arguments, _, norm in self._pieces:
            divisor = 1.0 if norm is None else positive(norm.shape(point))[norm.owners]
            parts.append(arguments(point) ** 2 / divisor)
        return np.concatenate(parts)

    def cut(self, point: Vector, everywhere: bool = False) -> int:
        """Add the tangents there, and count them. Unless they are wanted `everywhere`, the point
        must have all columns, and only those that it violates are added."""
        point = self._shown(point)
        cuts = [_tangents(block, point) for block in self._blocks]
        for arguments, columns, norm in self._pieces:
            divisor = 1.0 if norm is None else positive(norm.shape(point))[norm.owners]
            cuts.append(_under_squares(arguments, columns, norm, arguments(point) / divisor))
        return self._add(Affine.stack(cuts), None if everywhere else point)

    def _units(self, width: int) -> tuple[Vector, Vector]:
        """The origin and the scale of the first columns. The new ones are in conditioned units."""
        return padded(self._conditioned.origin, width), padded(self._conditioned.scale, width, 1.0)

    def _shown(self, point: Vector) -> Vector:
        """A point in conditioned units."""
        origin, scale = self._units(len(point))
        return (point - origin) / scale

    def _separated(self, arguments: Affine, norm: Rows | None) -> Affine:
        """Add a column above each argument's square, with its first tangents, and return the
        columns.

        In a `norm` with the bound `r`, the column is above `argument**2 / r`.
        """
        key = f"piece{len(self._pieces)}"
        columns = Affine.of(self.linear.add_columns(key, len(arguments), 0.0))
        self._pieces.append((arguments, columns, norm))
        radius = arguments.largest() if norm is None else 1.0
        centre = arguments.constant * (norm is None)
        for seed in SEEDS:
            self._add(_under_squares(arguments, columns, norm, centre + seed * radius))
        return columns

    def _add(self, rows: Affine, violated_at: Vector | None = None) -> int:
        """Add the finite rows at unit size, or only those `violated_at` a point, and count them."""
        rows = rows * (1 / positive(rows.largest()))
        wanted: Mask = np.isfinite(rows.magnitudes(np.ones(self.linear.width)))
        if violated_at is not None:
            wanted &= rows(violated_at) > VIOLATED
        key = f"tangent{len(self.linear.blocks)}"
        origin, scale = self._units(self.linear.width)
        rows = rows.take(np.flatnonzero(wanted))
        rows = replace(rows, values=rows.values / scale[rows.columns])
        constant = cleaned(rows(-origin), rows.magnitudes(np.abs(origin)))
        return len(self.linear.nonpositive(key, replace(rows, constant=constant)))


def _under_squares(arguments: Affine, columns: Affine, norm: Rows | None, at: Vector) -> Affine:
    """The tangent `2 at a - at**2 r <= column` of `a**2 / r`, where `r` is the norm's bound or
    1."""
    at = at * (np.abs(at) > FAINT)
    rest = Affine.constants(-(at**2)) if norm is None else norm.linear.take(norm.owners) * at**2
    return arguments * (2 * at) + rest - columns


def _tangents(block: Rows, point: Vector) -> Affine:
    """Each row's tangent at the point, with the arguments moved to where the slopes are moderate.
    Rows with a faint slope are left out."""
    inside = block.arguments(point)
    if block.kind is Kind.EXP:
        inside = np.minimum(inside, STEEPEST)
    elif block.kind is not Kind.SMOOTH:
        inside = np.maximum(inside, INSIDE)
    values, slopes, _ = differentiated(replace(block, arguments=Affine.constants(inside)), point)
    offsets = values - group_sum(block.owners, slopes * inside, len(block))
    rows = (block.arguments * slopes).gathered(block.owners, len(block)) + offsets + block.linear
    is_faint = (np.abs(slopes) <= FAINT**2) & (slopes != 0)
    return rows.take(np.flatnonzero(group_sum(block.owners, is_faint * 1.0, len(block)) == 0))
