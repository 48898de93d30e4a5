"""Tables of affine functions with a row for each scenario, and their arithmetic."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from operator import add
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_adc.convex.affine import NO_INDICES, Affine, Indices, Vector
from pyomo_adc.families.risk.scenarios import Scenarios
from pyomo_adc.inner.matrices import Matrix
from pyomo_adc.modeling.labels import Labels

# Dense products are faster, so a table is made dense if it is a fifth full, or small anyway.
DENSE_PER_NONZERO = 5
DENSE_ENTRIES = 100_000


class Sheet(NamedTuple):
    """A table of functions `matrix @ point[slots] + constants`, with the labels of the scenarios.
    It has a row for each scenario, or for each piece of a scenario's maximum."""

    matrix: Matrix
    slots: Indices
    constants: Vector
    labels: Labels
    #: The inner maxima that are added: by the number of each, its weight in each scenario.
    links: Mapping[int, Vector] = MappingProxyType({})

    @staticmethod
    def of(functions: Affine) -> Sheet:
        """Affine functions as a sparse table, with a column for each slot that they use."""
        slots, places = np.unique(functions.columns, return_inverse=True)
        matrix = replace(functions, columns=places).to_sparse(len(slots))
        return Sheet(matrix, slots, functions.constant, None)

    @staticmethod
    def of_numbers(constants: Vector, labels: Labels) -> Sheet:
        """The sheet of these constants."""
        return Sheet(np.empty((len(constants), 0)), NO_INDICES, constants, labels)

    def times(self, factor: float | Vector) -> Sheet:
        """The sheet times one number, or one for each row."""
        if np.all(factor == 1):  # no copy, since the table may be most of the memory
            return self
        if not isinstance(factor, np.ndarray):
            matrix = self.matrix * factor
        elif sparse.issparse(self.matrix):
            matrix = sparse.diags_array(factor) @ self.matrix
        else:
            matrix = self.matrix * factor[:, None]
        links = {at: weights * factor for at, weights in self.links.items()}
        return Sheet(matrix, self.slots, self.constants * factor, self.labels, links)

    def scenarios(self, owners: Indices, probabilities: Vector) -> Scenarios:
        """The rows, without their links, as the pieces of these `owners`."""
        matrix = self.matrix
        if not isinstance(matrix, np.ndarray):
            dense = math.prod(matrix.shape) <= max(DENSE_PER_NONZERO * matrix.nnz, DENSE_ENTRIES)
            matrix = matrix.toarray() if dense else sparse.csr_array(matrix)
        return Scenarios(matrix, self.slots, self.constants, owners, probabilities)


def total(sheets: Sequence[Sheet]) -> Sheet:
    """The sum of sheets with the same scenarios."""
    first = sheets[0]
    tables = [sheet for sheet in sheets if len(sheet.slots)] or [first]
    matrix, slots = tables[0].matrix, tables[0].slots
    if len(tables) > 1:
        slots = np.unique(np.concatenate([sheet.slots for sheet in tables]))
        if any(sparse.issparse(sheet.matrix) for sheet in tables):
            matrix = reduce(add, (_widened(sheet, slots) for sheet in tables))
        else:
            matrix = np.zeros((len(first.constants), len(slots)))
            for sheet in tables:
                matrix[:, np.searchsorted(slots, sheet.slots)] += sheet.matrix
    links: dict[int, Vector] = {}
    for sheet in sheets:
        for at, weights in sheet.links.items():
            links[at] = links[at] + weights if at in links else weights
    constants = sum((sheet.constants for sheet in sheets[1:]), first.constants)
    return Sheet(matrix, slots, constants, first.labels, links)


def interleaved(sheets: Sequence[Sheet]) -> Sheet:
    """One sheet with, for each scenario in turn, its row of every sheet. They have no links.

    Each is written straight to its places, since the result may be most of the memory.
    """
    if len(sheets) == 1:
        return sheets[0]
    slots = np.unique(np.concatenate([sheet.slots for sheet in sheets]))
    constants = np.column_stack([sheet.constants for sheet in sheets]).ravel()
    starts = np.zeros(len(constants) + 1, dtype=np.intp)
    for at, sheet in enumerate(sheets):
        starts[at + 1 :: len(sheets)] = np.diff(_widened(sheet, slots).indptr)
    np.cumsum(starts, out=starts)
    starts = starts.astype(sparse.get_index_dtype(maxval=max(starts[-1], len(starts))))
    values, columns = np.empty(starts[-1]), np.empty(starts[-1], dtype=starts.dtype)
    for at, sheet in enumerate(sheets):
        own = _widened(sheet, slots)
        shifts = starts[at : -1 : len(sheets)] - own.indptr[:-1]
        places = np.arange(own.nnz) + shifts.repeat(np.diff(own.indptr))
        values[places], columns[places] = own.data, own.indices
    matrix = sparse.csr_array((values, columns, starts), (len(constants), len(slots)))
    return Sheet(matrix, slots, constants, sheets[0].labels)


def _widened(sheet: Sheet, slots: Indices) -> sparse.csr_array:
    """The sheet's matrix, with a column for each of these ascending slots."""
    own = sparse.csr_array(sheet.matrix, copy=True)
    places = np.searchsorted(slots, sheet.slots).astype(own.indices.dtype)
    wide = sparse.csr_array((own.data, places[own.indices], own.indptr), (own.shape[0], len(slots)))
    wide.sum_duplicates()
    return wide
