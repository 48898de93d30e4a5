"""Orders in which to eliminate the unknowns of a sparse symmetric matrix, and what they cost."""

from __future__ import annotations

from collections import defaultdict
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from pyomo_adc.convex.affine import Indices

#: The arguments with which SuperLU exchanges no rows.
DIAGONAL_PIVOTS: dict[str, Any] = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
LONG = 10  # times the mean length of a row


def column_order(matrix: sparse.csc_array) -> Indices:
    """An order that keeps the factors sparse whichever rows are exchanged."""
    return _order(matrix, "COLAMD")


def symmetric_order(matrix: sparse.csc_array) -> Indices:
    """An order of minimum degree, for pivots on the diagonal. Long rows come last and take no part
    in the search, whose time grows with the squares of their lengths."""
    lengths = np.diff(matrix.indptr)
    is_long = lengths > max(LONG * lengths.mean(), len(lengths) ** 0.5)
    short = np.flatnonzero(~is_long)
    order = _order(matrix[short][:, short], "MMD_AT_PLUS_A")
    return np.append(short[order], np.flatnonzero(is_long))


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
