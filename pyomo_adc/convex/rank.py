"""Solving with a sparse symmetric matrix that may be singular, on a largest regular part of it."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_adc.convex.affine import Indices, Vector, group_max
from pyomo_adc.convex.elimination import pivoted_factors
from pyomo_adc.convex.equilibration import ruiz_factors
from pyomo_adc.errors import SolverFailure

#: On the diagonal of the equilibrated matrix, it shows each dependent column as a small pivot: of
#: its own size, times the squared length of the dependency.
PROBE = 1e-14
DEPENDENT = 1e-6  # a pivot that counts as such. One too many costs only a column.
WEAK = 1e-2  # a pivot below it suggests that other columns had better been left out
ROUNDS = 4  # of leaving columns out; the first finds nearly all
STEEPEST = 1e9  # times its side: a solution beyond it rests on a dependency that was overlooked
NOISE = 1e-11  # of the largest entry, or of its own parts: what rounding leaves of a zero
MOST_CELLS = 5e7  # of the dense right-hand sides, which take 8 bytes each
SINGULAR = "the optimality conditions are nearly singular"


class RegularPart:
    """The factors of `matrix[kept][:, kept]`, where `kept` are as many columns as are independent.
    That part is regular, since the whole is symmetric. Its methods raise `SolverFailure`."""

    def __init__(
        self, matrix: sparse.sparray, signs: Vector, scales: Vector, blocks: Indices
    ) -> None:
        """`signs` are +1 for the rows of `H` in `[H, J'; J, 0]`, and -1 for the others. `scales`
        are likely units of the unknowns, and `blocks` the sizes of parts that share no entry."""
        whole = matrix.tocoo()
        sizes = np.abs(whole.data)
        self._units = scales = ruiz_factors(
            lambda d: group_max(whole.row, sizes * d[whole.col], len(d)), scales
        )
        whole.data = whole.data * scales[whole.row] * scales[whole.col]
        self._whole = whole.tocsc()
        self._signs = signs
        self._blocks = blocks
        used = np.unique(whole.row)
        least = self._factorise(used)
        if least < WEAK and len(self.kept) < len(used):
            self._factorise(np.setdiff1d(used, self._most_involved(np.setdiff1d(used, self.kept))))

    def solve(self, side: Vector) -> Vector:
        """The solution for one side, which has an entry for each column that is kept."""
        units = self._units[self.kept]
        return units * self._refined(units * side) if len(side) else side

    def solve_many(self, sides: sparse.csr_array) -> sparse.csr_array:
        """The solution for each column of a matrix."""
        units = sparse.diags_array(self._units[self.kept])
        return sparse.csr_array(units @ self._solve_many(units @ sides)) if sides.nnz else sides

    def _factorise(self, kept: Indices) -> float:
        """Leave out dependent columns until the rest has factors. Returns the least pivot."""
        for _ in range(ROUNDS):
            self.kept = kept
            self._matrix = self._whole[kept][:, kept]
            if not len(kept):
                return np.inf
            # Without a full diagonal, SuperLU can crash on a matrix that is singular by its
            # pattern.
            probes = sparse.diags_array(PROBE * self._signs[kept], format="csc")
            found = pivoted_factors(self._matrix + probes, self._blocks)
            if found is None:
                break
            self._factors = found.lu
            pivots = np.abs(found.lu.U.diagonal())[found.turns]
            if pivots.min() > DEPENDENT:
                return float(pivots.min())
            kept = kept[pivots > DEPENDENT]
        raise SolverFailure(SINGULAR)

    def _most_involved(self, left_out: Indices) -> Indices:
        """For each column that was left out, the one with the most weight in its dependency."""
        weights = abs(self._solve_many(self._whole[self.kept][:, left_out]))
        is_heavier = weights.max(axis=0).toarray().ravel() > 1
        return np.where(is_heavier, self.kept[np.ravel(weights.argmax(axis=0))], left_out)

    def _refined(self, sides: Vector) -> Vector:
        """A solve in equilibrated units, and one more that takes the probes' error out."""
        found = self._factors.solve(sides)
        return found + self._factors.solve(sides - self._matrix @ found)

    def _solve_many(self, sides: sparse.sparray) -> sparse.csr_array:
        """Columns share a solve where they touch no common part of the matrix."""
        count, parts = connected_components(self._matrix, directed=False)
        entries = sides.tocoo()
        width = sides.shape[1]
        keys = parts[entries.row].astype(np.int64) * width + entries.col
        keys, places = np.unique(keys, return_inverse=True)
        firsts = np.searchsorted(keys, np.arange(count, dtype=np.int64) * width)
        turns = np.arange(len(keys)) - firsts[keys // width]
        shape = len(parts), int(turns.max(initial=0)) + 1
        if shape[0] * shape[1] > MOST_CELLS:
            raise SolverFailure("the optimality conditions have too many parameters")
        dense: Vector = np.zeros(shape, order="F")
        dense[entries.row, turns[places]] = entries.data
        dense = self._refined(dense)
        if not np.abs(dense).max() <= STEEPEST * np.abs(entries.data).max(initial=0.0):
            raise SolverFailure(SINGULAR)
        rows, turn = np.nonzero(dense)
        found = dense[rows, turn]
        place = firsts[parts[rows]] + turn
        kept = np.abs(found) > NOISE * group_max(place, np.abs(found), len(keys))[place]
        where = rows[kept], keys[place[kept]] % width
        return sparse.csr_array((found[kept], where), shape=sides.shape)
