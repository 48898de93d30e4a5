"""The inner problems that make up optimal-value terms, and how they are gathered into stacks."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_adc.convex.affine import Indices, Vector
from pyomo_adc.inner.shard import InnerOracle
from pyomo_adc.inner.stack import Stack


class Member(NamedTuple):
    """`sum_b weights[b] * f_b`, over the blocks of one stack. A term is a list of members."""

    stack: Stack | InnerOracle
    weights: Vector  # by block
    key: int  # under which `report` gives its optima; -1 if they are not wanted
    lipschitz: float | None = None
    blocks: range | None = None  # if given, the member is only these blocks of the stack


class Gathered(NamedTuple):
    """Members whose blocks are solved together, as one stack."""

    stack: Stack | InnerOracle
    terms: Indices  # by block
    members: list[Member]


def gathered(items: Sequence[list[Member]]) -> list[Gathered]:
    """Gather the members of all terms into few stacks. Single blocks that are alike are
    joined, and so are the members that are parts of one stack."""
    alike: dict[Hashable, list[tuple[int, Member]]] = {}
    parted: dict[int, list[tuple[int, Member]]] = {}
    for term, item in enumerate(items):
        for member in item:
            stack = member.stack
            if member.blocks is not None:
                parted.setdefault(id(stack), []).append((term, member))
            elif isinstance(stack, Stack) and stack.count == 1:
                alike.setdefault(stack.likeness, []).append((term, member))
            else:
                alike[len(alike)] = [(term, member)]
    return [*map(_joined, alike.values()), *map(_rejoined, parted.values())]


def squared_lipschitz(item: list[Member]) -> float:
    """`sum_b weights[b] * L_b^2` for a term, from the user's constants; nan if one is not given."""
    return sum(
        m.weights.sum() * (np.nan if m.lipschitz is None else m.lipschitz) ** 2 for m in item
    )


def _joined(group: list[tuple[int, Member]]) -> Gathered:
    """Whole members of one shape, each with its term, as one stack."""
    members = [member for _, member in group]
    stack = members[0].stack
    if len(members) > 1:
        stack = Stack.joined([m.stack for m in members if isinstance(m.stack, Stack)])
    terms = np.concatenate([np.full(member.stack.count, term) for term, member in group])
    return Gathered(stack, terms, members)


def _rejoined(group: list[tuple[int, Member]]) -> Gathered:
    """Parts of one stack, each with its term, as one member."""
    stack = group[0][1].stack
    assert isinstance(stack, Stack)  # a smooth problem is one block, so it has no parts
    blocks = np.array([block for _, member in group for block in member.blocks or ()])
    if not np.array_equal(blocks, np.arange(stack.count)):
        stack = stack.take(blocks)
    weights = np.concatenate([member.weights for _, member in group])
    terms = np.repeat([term for term, _ in group], [len(member.weights) for _, member in group])
    return Gathered(stack, terms, [Member(stack, weights, -1)])
