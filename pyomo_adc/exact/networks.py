"""A follower who sends one unit through a network may be held to whole paths.

Its matrix is totally unimodular, so its vertices are binary. Where the leader's objective is linear
in the flows and no other row holds them, some optimum has the follower at a vertex. Products of
prices and binary flows are linear, so its duality gap is too, and it needs no complementarity.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_adc.convex.affine import Vector
from pyomo_adc.graph.atoms.complementarity import Complementarity
from pyomo_adc.graph.atoms.quadratic import Quadratic
from pyomo_adc.graph.statement import Statement
from pyomo_adc.inner.follower import Follower
from pyomo_adc.inner.matrices import one


def takes_whole_paths(
    follower: Follower, statement: Statement, pushed: list[int], ends: Vector
) -> bool:
    """Whether the follower's flows may be made binary. Its inputs must be bounded, and its duals
    unused. `pushed` and `ends` have one entry per slot."""
    if follower.duals is not None or not np.isfinite(ends[follower.stack.inputs[0]]).all():
        return False
    return _is_unit_flow(follower) and _is_only_in_objective(follower, statement, pushed)


def _is_unit_flow(follower: Follower) -> bool:
    """Whether it is an LP that sends at most one unit through a fixed network, with no capacity
    that can split the flow."""
    stack = follower.stack
    if stack.moves_rows or stack.shape[3] or (stack.lo != stack.hi).any() or stack.lower.any():
        return False
    matrix = sparse.csr_array(one(stack.B, 0))
    is_network = np.isin(matrix.data, (-1, 0, 1)).all() and all(
        (matrix == sign).sum(axis=0).max(initial=0) <= 1 for sign in (-1, 1)
    )
    supplies = stack.hi[0]
    is_unit = (
        np.isin(supplies, (-1, 0, 1)).all() and np.abs(supplies).sum() + abs(supplies.sum()) <= 2
    )
    return bool(is_network and is_unit and np.isin(stack.upper, (1, np.inf)).all())


def _is_only_in_objective(follower: Follower, statement: Statement, pushed: list[int]) -> bool:
    """Whether the flows enter only the follower's own rows and the leader's objective, and that is
    linear in them."""
    flows = set(follower.slots.tolist())
    readers = set(flows)
    for slot, node in enumerate(statement.builder.nodes):
        if not pushed[slot] or node.family is Complementarity or readers.isdisjoint(node.inputs):
            continue
        if node.family is not Quadratic:
            return False
        left, right = (f.rows[np.isin(f.columns, follower.slots)] for f in node.item[:2])
        if len(np.intersect1d(left, right)):
            return False
        readers.add(slot)
    others = (row for at, row in enumerate(statement.rows) if at not in follower.rows)
    return all(readers.isdisjoint(row.body.linear) for row in others)
