"""The data of inner problems of one shape."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol, overload

import numpy as np
from scipy import sparse

from pyomo_adc.convex.affine import Indices, Mask, Vector
from pyomo_adc.inner.accuracy import ROUNDING
from pyomo_adc.inner.matrices import (
    Matrix,
    beside,
    entries,
    pick,
    times,
    transposed,
)
from pyomo_adc.inner.results import Optima
from pyomo_adc.inner.scaling import Components, Scaling

VECTORS = ("inputs", "c", "lo", "hi", "lower", "upper", "leeway")
MATRICES = ("C", "R", "A", "B")


class Names(Protocol):
    """Something that prints as a name, for each block."""

    def __len__(self) -> int: ...

    @overload
    def __getitem__(self, which: int, /) -> object: ...

    @overload
    def __getitem__(self, which: slice, /) -> Names: ...


class Reference(NamedTuple):
    """A point `u0, y0` from which the products of a cost are measured, so that they keep their
    digits. The cost is then `slopes'y + (y - y0)'C(u - u0) + |R(y - y0)|^2 / 2`.

    With `slopes = c + C u0 + R'R y0` that differs from the stack's by a function of `u` alone.
    """

    u: Vector
    y: Vector
    slopes: Vector


class Active(NamedTuple):
    """Which rows are at `lo` or `hi`, and which variables at `lower` or `upper`, in each block."""

    at_lo: Mask
    at_hi: Mask
    at_lower: Mask
    at_upper: Mask


@dataclass(frozen=True, eq=False)
class Stack:
    """`count` blocks of one shape. With `u` the values of the slots `inputs`, each is

        min_y (c + C u)'y + |R y|^2 / 2   subject to   lo <= A u + B y <= hi,  lower <= y <= upper.

    An array's first axis has length `count`, or 1 for data that all blocks share. A matrix may
    instead be one SciPy sparse matrix, which they share too. No block lists an input twice.
    """

    names: Names
    inputs: Indices
    c: Vector
    C: Matrix
    R: Matrix
    A: Matrix
    B: Matrix
    lo: Vector
    hi: Vector
    lower: Vector
    upper: Vector
    leeway: Vector  # by row: the violation that the errors of its fixed variables explain
    reference: Reference | None = None
    frozen: Vector | None = None  # for `solve_now`: the values that `inputs` index

    @property
    def count(self) -> int:
        """The number of blocks."""
        return len(self.names)

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """How many inputs, variables, rows and squares a block has."""
        return self.inputs.shape[1], self.c.shape[1], self.lo.shape[1], self.R.shape[-2]

    @cached_property
    def is_dense(self) -> bool:
        """Whether none of the matrices is sparse."""
        return not any(sparse.issparse(getattr(self, field)) for field in MATRICES)

    @property
    def likeness(self) -> Hashable:
        """What blocks must have in common to be joined: the shape, and any sparse matrix."""
        matrices = (getattr(self, field) for field in MATRICES)
        return self.shape, *(
            (m.indptr.tobytes(), m.indices.tobytes(), m.data.tobytes()) if m.ndim == 2 else None
            for m in matrices
        )

    @cached_property
    def moves_rows(self) -> bool:
        """Whether `A != 0`, so that the feasible set depends on the inputs."""
        return entries(self.A) > 0

    @cached_property
    def moves_cost(self) -> bool:
        """Whether `C != 0`, so that the linear cost depends on the inputs."""
        return entries(self.C) > 0

    @cached_property
    def scaling(self) -> Scaling:
        """The factors that equilibrate each block."""
        return Scaling.of(self.B, self.R)

    @cached_property
    def components(self) -> Components:
        """The independent parts of each block."""
        return Components.of(self.B, self.R)

    def measured_from(self, reference: Reference) -> Stack:
        """The stack with this reference, and the `c` that goes with it."""
        curved = times(transposed(self.R), times(self.R, reference.y))
        c = reference.slopes - times(self.C, reference.u) - curved
        return replace(self, c=c, reference=reference)

    def cost(self, u: Vector, y: Vector) -> tuple[Vector, Vector]:
        """Each block's cost at `(u, y)`, measured from any `reference`, and its gradient by `u`."""
        slopes = self.c
        moved = y
        if self.reference is not None:
            slopes = self.reference.slopes
            moved = y - self.reference.y
            u = u - self.reference.u
        gradient = times(transposed(self.C), moved)
        squares = (times(self.R, moved) ** 2).sum(axis=1)
        return (slopes * y).sum(axis=1) + (gradient * u).sum(axis=1) + squares / 2, gradient

    def active(self, optima: Optima, blur: Vector | None = None) -> Active:
        """The sides that are met to the rounding of their own parts, or have a multiplier.

        `blur` says how far each input is uncertain, in the shape of `inputs` or of one row of it.
        A side then counts too if it is within what such a change moves the rows and the optimum.
        """
        variables = self.shape[1]
        slack = ROUNDING * np.abs(optima.y)
        uncertain = ROUNDING * np.abs(optima.inputs)
        if blur is not None:
            blur = np.atleast_2d(blur)
            shifts = times(abs(self.A), blur) * self.scaling.rows
            tilts = times(abs(self.C), blur) * self.scaling.columns
            curvature = np.where(self.scaling.curvature > 0, self.scaling.curvature, np.inf)
            moves = self.components.largest(beside(self.count, tilts / curvature, shifts))
            slack = slack + moves[:, :variables] * self.scaling.columns
            uncertain = uncertain + blur
        room = times(abs(self.A), uncertain) + times(abs(self.B), slack)
        solved = np.isfinite(optima.value)[:, None]
        return Active(
            solved & ((optima.activity - self.lo <= room) | (optima.mu < 0)),
            solved & ((self.hi - optima.activity <= room) | (optima.mu > 0)),
            solved & (optima.y - self.lower <= slack),
            solved & (self.upper - optima.y <= slack),
        )

    def take(self, which: Indices | slice) -> Stack:
        """Some of the blocks. A slice gives views."""
        names = self.names[which] if isinstance(which, slice) else [self.names[i] for i in which]
        data = {field: pick(getattr(self, field), which) for field in VECTORS + MATRICES}
        reference = None
        if self.reference is not None:
            reference = Reference(*(pick(each, which) for each in self.reference))
        return replace(self, names=names, reference=reference, **data)

    @staticmethod
    def joined(singles: Sequence[Stack]) -> Stack:
        """One stack from stacks of one block each and of one `likeness`. Equal data is shared."""
        data = {
            field: _shared([getattr(single, field) for single in singles])
            for field in VECTORS + MATRICES
        }
        reference = None
        if any(single.reference is not None for single in singles):
            references = [
                single.reference or Reference(0.0 * single.inputs, 0.0 * single.c, single.c)
                for single in singles
            ]
            reference = Reference(*map(_shared, zip(*references, strict=True)))
        return Stack([single.names[0] for single in singles], reference=reference, **data)


def _shared(arrays: Sequence[Matrix]) -> Matrix:
    """The arrays joined along the first axis, or only the first if all are equal."""
    first = arrays[0]
    if sparse.issparse(first) or all((array == first).all() for array in arrays):
        return first
    return np.concatenate(arrays)
