"""Factors of sparse symmetric matrices, and the work of these and of dense ones.

A factorisation cannot be interrupted, so its work is counted before it starts.
"""

from __future__ import annotations

from collections import defaultdict
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, spilu, splu

from pyomo_adc.convex.affine import Indices, Mask, Vector
from pyomo_adc.watch import afford, affordable_work

#: The arguments with which SuperLU exchanges no rows.
DIAGONAL_PIVOTS: dict[str, Any] = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
LONG = 10  # times the mean length of a row
SMALL = 800  # unknowns: even full factors then take a fraction of a second
#: Added to an equilibrated matrix whose rows are not exchanged. A pivot may then be this small, and
#: costs half the digits.
UNPIVOTED_SHIFT = 1e-8
#: Dense eigenvalues take as long as this share of their order cubed in sparse multiplications,
SPECTRAL_SHARE = 0.25
SPECTRAL_ENTRY = 100  # and this many for each entry, since small matrices run less efficiently.
SINGULAR = 3  # singular vectors take so many times as long
CHOLESKY_SHARE = 0.03  # the same share for a dense Cholesky factor


class Factors(NamedTuple):
    """The LU factors of a matrix whose rows and columns were put in this `order`."""

    lu: SuperLU
    order: Indices

    def solve(self, side: Vector) -> Vector:
        """The solution for one right-hand side, or for each column of a matrix of them."""
        solution = np.empty(side.shape)
        solution[self.order] = self.lu.solve(side[self.order])
        return solution

    @property
    def turns(self) -> Indices:
        """For each unknown, its column in the factors."""
        return self.lu.perm_c[np.argsort(self.order)]


def symmetric_factors(matrix: sparse.csc_array) -> Factors | None:
    """The factors with pivots from the diagonal, or None if one of those is zero. Raises
    `TimeLimit` if they cannot be found in time."""
    size = matrix.shape[0]
    order = np.arange(size)
    method = "MMD_AT_PLUS_A"
    if size > SMALL:
        order = symmetric_order(matrix)
        matrix = matrix[order][:, order]
        method = "NATURAL"
    most = affordable_work()
    if _full_work(size) > most:
        afford(work_of(sparse.triu(matrix), most))
    found = _factors(matrix, order, permc_spec=method, **DIAGONAL_PIVOTS)
    return found if found and (found.lu.perm_r == found.lu.perm_c).all() else None


def saddle_factors(
    matrix: sparse.csc_array, signs: Vector, most: float, threshold: float = 1.0
) -> Factors | None:
    """The factors of an equilibrated `[H, J'; J, -G]`, with `H` and `G` semidefinite, or None if it
    is singular. `signs` is +1 for the rows of `H` and -1 for the others.

    A pivot needs the share `threshold` of its column's largest entry. Such exchanges of rows are
    the more accurate. If they may take more work than `most`, or than there is time for, the matrix
    is shifted by small multiples of `signs`. It is then quasi-definite, and has factors in
    whichever order keeps them sparse.
    """
    size = len(signs)
    most = min(most, affordable_work())
    if _full_work(size) > most:
        # A long row that becomes a pivot fills all others. A low threshold seldom lets it.
        counted = np.flatnonzero(~_is_long(matrix) | (threshold == 1))
        part = matrix[counted][:, counted]
        if work_of(part[:, _order(part, "COLAMD")], most) > most:  # in SuperLU's own order
            shifts = sparse.diags_array(UNPIVOTED_SHIFT * signs)
            return symmetric_factors(sparse.csc_array(matrix + shifts))
    return _factors(matrix, np.arange(size), diag_pivot_thresh=threshold)


def pivoted_factors(matrix: sparse.csc_array, blocks: Indices) -> Factors | None:
    """The factors with exchanges of rows, of a matrix with independent blocks of these sizes. None
    if a pivot is zero."""
    most = affordable_work()
    if sum(map(_full_work, blocks.tolist())) > most:
        afford(work_of(matrix[:, _order(matrix, "COLAMD")], most))
    return _factors(matrix, np.arange(matrix.shape[0]))


def _factors(matrix: sparse.csc_array, order: Indices, **options: object) -> Factors | None:
    try:
        return Factors(splu(matrix, **options), order)
    except RuntimeError:  # a pivot is exactly zero
        return None


def _full_work(size: int) -> float:
    """The multiplications for factors that fill in entirely."""
    return size**3 / 3


def spectral_work(matrices: Vector) -> float:
    """The work for the eigenvectors of a dense matrix, or of each in a stack of them."""
    return matrices.size * (SPECTRAL_SHARE * min(matrices.shape[-2:]) + SPECTRAL_ENTRY)


def eigenpairs(matrices: Vector) -> tuple[Vector, Vector]:
    """`np.linalg.eigh`, if there is time for it."""
    afford(spectral_work(matrices))
    return np.linalg.eigh(matrices)


def symmetric_order(matrix: sparse.csc_array) -> Indices:
    """An order of minimum degree, for pivots on the diagonal. Long rows come last and take no part
    in the search, whose time grows with the squares of their lengths."""
    is_long = _is_long(matrix)
    short = np.flatnonzero(~is_long)
    order = _order(matrix[short][:, short], "MMD_AT_PLUS_A")
    return np.append(short[order], np.flatnonzero(is_long))


def _is_long(matrix: sparse.csc_array) -> Mask:
    """Which rows have far more entries than most."""
    lengths = np.diff(matrix.indptr)
    return lengths > max(LONG * lengths.mean(), len(lengths) ** 0.5)


def _order(matrix: sparse.csc_array, method: str) -> Indices:
    """SciPy gives an order only with factors. So ask for incomplete ones that keep no entry."""
    sizes = abs(matrix)
    dominant = sparse.csc_array(sizes + sparse.diags_array(1 + 2 * sizes.sum(axis=0)))
    return np.argsort(spilu(dominant, 1.0, 1.0, permc_spec=method, **DIAGONAL_PIVOTS).perm_c)


def work_of(matrix: sparse.sparray, most: float) -> float:
    """The multiplications that eliminating the columns in turn may take, counted until they pass
    `most`. All rows that start in a column merge into one, which goes on without that column.

    That is a bound under any exchange of rows. For an upper triangle it is the exact count with
    pivots on the diagonal.
    """
    rows = sparse.csr_array(matrix)
    starting: defaultdict[int, set[int]] = defaultdict(set)
    columns = rows.indices.tolist()
    for start, end in pairwise(np.unique(rows.indptr).tolist()):
        starting[min(columns[start:end])].update(columns[start:end])
    work = 0
    for column in range(rows.shape[1]):
        rest = starting.pop(column, set())
        rest.discard(column)
        work += len(rest) ** 2
        if work > most:
            break
        if rest:
            first = min(rest)
            shorter, starting[first] = sorted((rest, starting[first]), key=len)
            starting[first] |= shorter
    return work
