"""Cutting a stack into shards."""

from __future__ import annotations

import math

import numpy as np

from pyomo_adc.convex.affine import Indices, Vector
from pyomo_adc.inner.results import Optima
from pyomo_adc.inner.shard import QuadraticShard, Shard
from pyomo_adc.inner.smooth import SmoothProblem, SmoothShard
from pyomo_adc.inner.stack import Stack

SHARDS = 8  # enough to keep a few workers evenly busy
#: The fewest and the most blocks in a full shard. They ignore the number of workers, so that the
#: answer does too.
SHARD_BLOCKS = (125, 1250)


def shards_of(stack: Stack | SmoothProblem, terms: Indices, weights: Vector) -> list[Shard]:
    """Cut the blocks into consecutive runs: `SHARDS` of them, as far as `SHARD_BLOCKS` allows."""
    if not isinstance(stack, Stack):
        return [SmoothShard(stack, terms, weights)]
    size = int(np.clip(math.ceil(stack.count / SHARDS), *SHARD_BLOCKS))
    runs = [slice(first, first + size) for first in range(0, stack.count, size)]
    return [QuadraticShard(stack.take(run), terms[run], weights[run]) for run in runs]


def solve_now(stack: Stack | SmoothProblem) -> Optima:
    """The optima of blocks whose inputs, if they have any, are frozen."""
    frozen = stack.frozen if isinstance(stack, Stack) else None
    point = np.empty(0) if frozen is None else frozen
    terms = np.zeros(stack.count, dtype=np.intp)
    found = []
    with np.errstate(all="ignore"):
        for shard in shards_of(stack, terms, np.ones(stack.count)):
            optima = shard(point, np.ones(len(point)), np.zeros(1), detailed=True).optima
            assert optima is not None
            found.append(optima)
    return Optima(*(np.concatenate(arrays) for arrays in zip(*found, strict=True)))
