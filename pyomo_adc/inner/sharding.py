"""Cutting a stack into shards."""

from __future__ import annotations

import math

import numpy as np

from pyomo_adc.convex.affine import Indices, Vector
from pyomo_adc.inner.results import Optima
from pyomo_adc.inner.shard import InnerOracle, QuadraticShard, Shard
from pyomo_adc.inner.stack import Stack

SHARDS = 8  # enough to keep a few workers evenly busy
#: The fewest and the most blocks in a full shard. They ignore the number of workers, so that the
#: answer does too.
SHARD_BLOCKS = (125, 1250)


def shards_of(stack: Stack | InnerOracle, terms: Indices, weights: Vector) -> list[Shard]:
    """The jobs that solve the blocks, each of which adds to one of the `terms`."""
    if not isinstance(stack, Stack):
        return [stack.shard(terms, weights)]
    return [QuadraticShard(stack.take(run), terms[run], weights[run]) for run in _runs(stack)]


def solve_now(stack: Stack) -> Optima:
    """The optima of blocks whose inputs are frozen."""
    assert stack.frozen is not None
    shards = (QuadraticShard.of(stack.take(run)) for run in _runs(stack))
    with np.errstate(all="ignore"):
        found = [shard.at(stack.frozen, lambda: np.inf)[0] for shard in shards]
    return Optima(*map(np.concatenate, zip(*found, strict=True)))


def _runs(stack: Stack) -> list[slice]:
    """Consecutive runs of the blocks: `SHARDS` of them, as far as `SHARD_BLOCKS` allows."""
    size = int(np.clip(math.ceil(stack.count / SHARDS), *SHARD_BLOCKS))
    return [slice(first, first + size) for first in range(0, stack.count, size)]
