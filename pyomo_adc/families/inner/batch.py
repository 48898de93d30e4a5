"""Stacks of any shapes over one vector of inputs, and weighted sums of their blocks."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_adc.families.inner.stack import Stack


class Pattern(NamedTuple):
    """Entries `starts[i]:starts[i + 1]` of a flat gradient are item i's, in those `columns`."""

    starts: np.ndarray
    columns: np.ndarray

    def matrix(self, gradient: np.ndarray, size: int) -> sparse.csr_array:
        shape = (len(self.starts) - 1, size)
        return sparse.csr_array((gradient, self.columns, self.starts), shape=shape, copy=True)


class Batch:
    """Plain, picklable data. Blocks are numbered through the stacks in order.

    `size` is the length of x. Row i of the sparse matrix `sums` holds the blocks' weights in sum i.
    """

    def __init__(self, stacks: Sequence[Stack], size: int, sums: Any = None) -> None:
        self.stacks = list(stacks)
        self.size = size
        self.offsets = np.cumsum([0, *(stack.count for stack in stacks)])
        self.count = int(self.offsets[-1])
        self.sums = sparse.csr_array((0, self.count) if sums is None else sums, dtype=float).copy()
        self.sums.eliminate_zeros()

    def block_name(self, block: int) -> str:
        stack = int(np.searchsorted(self.offsets, block, side="right")) - 1
        return self.stacks[stack].block_name(block - int(self.offsets[stack]))

    @cached_property
    def pattern(self) -> Pattern:
        """Of the blocks' gradients: each lists its own inputs, in its own order."""
        widths = np.repeat([stack.shape[0] for stack in self.stacks], np.diff(self.offsets))
        inputs = [np.broadcast_to(s.inputs, (s.count, s.shape[0])).ravel() for s in self.stacks]
        return Pattern(np.r_[0, np.cumsum(widths)], np.concatenate(inputs))

    @cached_property
    def sum_pattern(self) -> Pattern:
        """Of the sums' gradients: each lists the inputs of its blocks, in rising order."""
        mentions = self.pattern.matrix(np.ones(len(self.pattern.columns)), self.size)
        union = (self.sums != 0).astype(float) @ mentions
        union.sort_indices()
        return Pattern(union.indptr.astype(np.intp), union.indices.astype(np.intp))
