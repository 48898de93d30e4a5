"""The values and the exact sparse derivatives of a convex program, as cyipopt asks for them."""

from __future__ import annotations

import time

import numpy as np
from scipy import sparse

from pyomo_adc.convex.affine import Affine, Indices, Vector, group_sum
from pyomo_adc.convex.program import LINEAR_KINDS, PAIRED_KINDS, Kind, Program, Rows
from pyomo_adc.convex.shapes import differentiated


class Callbacks:
    """The object that cyipopt calls, by the names of its methods.

    Every row is `shape(arguments) + linear`, so the chain rule needs only the shapes' derivatives
    by their arguments. `blocks` are the program's, and then rows that keep arguments in their
    domains.
    """

    def __init__(self, program: Program, deadline: float) -> None:
        self._program = program
        self._deadline = deadline
        width = program.width
        self.blocks = list(program.blocks)
        for block in program.blocks:
            if block.kind in (Kind.POWER, *PAIRED_KINDS):
                ids = 2 * block.ids[block.owners] + np.append(False, np.diff(block.owners) == 0)
                self.blocks.append(Rows("domain", Kind.LINEAR, ids, -block.arguments))
        self._cost = program.cost.transposed(np.ones(1), width)
        squares = program.squares.to_sparse(width)
        self._cost_hessian = 2 * (squares.T @ squares)
        self._arguments = [block.arguments.to_sparse(width) for block in self.blocks]
        entries = self._jacobian(np.zeros(width))
        keys = entries.rows.astype(np.int64) * width + entries.columns
        self._keys, self._places = np.unique(keys, return_inverse=True)
        if self.blocks and not len(keys):  # Ipopt refuses rows whose Jacobian has no entry
            self._keys = np.zeros(1, dtype=np.int64)
        pattern = abs(squares.T) @ abs(squares)
        for block, arguments in zip(self.blocks, self._arguments, strict=True):
            mixed = abs(arguments)
            if block.kind in (Kind.NORM, Kind.SMOOTH, *PAIRED_KINDS):
                mixed = _by_owner(block, np.ones(len(block.owners))) @ mixed
            pattern = pattern + mixed.T @ mixed
        self._pattern = sparse.tril(pattern + sparse.eye_array(width)).nonzero()

    def objective(self, point: Vector) -> float:
        """`cost + |squares|^2`."""
        return self._program.objective(point)

    def gradient(self, point: Vector) -> Vector:
        """The objective's gradient."""
        squares = self._program.squares
        return self._cost + squares.transposed(2 * squares(point), len(point))

    def constraints(self, point: Vector) -> Vector:
        """The body of every row."""
        bodies = [differentiated(block, point)[0] + block.linear(point) for block in self.blocks]
        return np.concatenate([np.empty(0), *bodies])

    def jacobianstructure(self) -> tuple[Indices, Indices]:
        """The rows and the columns of the Jacobian's entries."""
        return np.divmod(self._keys, self._program.width)

    def jacobian(self, point: Vector) -> Vector:
        """The Jacobian's entries, in the order of its structure."""
        return group_sum(self._places, self._jacobian(point).values, len(self._keys))

    def hessianstructure(self) -> tuple[Indices, Indices]:
        """The rows and the columns of the entries in the Hessian's lower triangle."""
        return self._pattern

    def hessian(self, point: Vector, multipliers: Vector, cost_factor: float) -> Vector:
        """The Hessian of `cost_factor * objective + multipliers @ bodies`, in that order."""
        total = cost_factor * self._cost_hessian
        for block, arguments in zip(self.blocks, self._arguments, strict=True):
            weights = multipliers[: len(block)]
            multipliers = multipliers[len(block) :]
            if block.kind not in LINEAR_KINDS:
                total = total + _curvature(block, point, weights, arguments)
        return np.asarray(sparse.csr_array(total)[self._pattern]).ravel()

    def intermediate(self, *progress: float) -> bool:
        """Whether Ipopt may go on. It asks after each iteration."""
        return time.monotonic() < self._deadline

    def _jacobian(self, point: Vector) -> Affine:
        """The rows' gradients, whose entries have the same places at every point."""
        parts = []
        for block in self.blocks:
            slopes = differentiated(block, point)[1]
            chained = (block.arguments * slopes).gathered(block.owners, len(block))
            parts.append(block.linear + chained)
        return Affine.stack(parts)


def _by_owner(block: Rows, entries: Vector) -> sparse.csr_array:
    """The matrix that has each argument's entry in the row that owns the argument."""
    places = (block.owners, np.arange(len(entries)))
    return sparse.csr_array((entries, places), shape=(len(block), len(entries)))


def _curvature(
    block: Rows, point: Vector, weights: Vector, arguments: sparse.csr_array
) -> sparse.sparray:
    """The Hessian of `weights @ shapes` by the columns. `arguments` is the block's matrix of
    them."""
    values, slopes, second = differentiated(block, point)
    if block.kind in PAIRED_KINDS:
        turns = _by_owner(block, second[1]) @ arguments
        return turns.T @ sparse.diags_array(weights * second[0]) @ turns
    if block.kind is Kind.SMOOTH:
        middle = sparse.block_diag([w * h for w, h in zip(weights, second, strict=True)])
    else:
        middle = sparse.diags_array(second * weights[block.owners])
    total = arguments.T @ middle @ arguments
    if block.kind is Kind.NORM:
        gradients = _by_owner(block, slopes) @ arguments
        total = total - gradients.T @ sparse.diags_array(weights / values) @ gradients
    return total
