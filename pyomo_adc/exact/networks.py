"""What follows from an inner problem's matrix being that of a network, so totally unimodular.

Its basic duals are sums of costs. And its vertices are binary if it sends one unit: where the
leader's objective is linear in the flows and no other row holds them, some optimum has the follower
at a vertex. Products of prices and binary flows are linear, so it needs no complementarity.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_adc.convex.affine import Indices, Vector, group_max
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.convex.nonnegative import row_maxima
from pyomo_adc.convex.propagation import largest
from pyomo_adc.graph.atoms.complementarity import Complementarity
from pyomo_adc.graph.atoms.quadratic import Quadratic
from pyomo_adc.graph.sample import ROUNDING
from pyomo_adc.graph.statement import Statement
from pyomo_adc.inner.follower import Follower
from pyomo_adc.inner.matrices import one, widened
from pyomo_adc.inner.stack import Stack


def largest_duals(stack: Stack) -> Vector:
    """By block, a bound on the multiplier of each row and then of each variable, which some optimal
    dual meets at any inputs. It is infinite unless the block is an LP on a network.

    A basic dual is the cost of a simple path or cycle, which enters each node at most once.
    """
    _, variables, rows, squares = stack.shape
    most = np.full((stack.count, rows + variables), np.inf)
    costs = widened(stack.c, (stack.count, variables))
    for block in range(0 if squares or stack.moves_cost else stack.count):
        matrix = sparse.csr_array(one(stack.B, block))
        sizes = positive(row_maxima(abs(matrix), np.ones(variables)))
        ends = arcs_of(sparse.csr_array(sparse.diags_array(1 / sizes) @ matrix))
        if ends is None:
            break
        gains = np.append(costs[block], -costs[block])  # along each arc, and against it
        longest = min(
            np.maximum(group_max(ends.ravel(), each, rows + 1), 0.0).sum()
            for each in (gains, -gains)
        )
        most[block] = longest / np.append(sizes, np.ones(variables))
    return most


def arcs_of(matrix: sparse.csr_array) -> Indices | None:
    """Each column's tail, and each column's head; None if the matrix is no network's.

    All entries must be 1 in size. The nodes are the rows with several, and a root. They must have
    signs that leave each column at most one entry of each sign (Heller and Tompkins).
    """
    matrix.eliminate_zeros()
    arcs = sparse.csc_array(matrix[np.diff(matrix.indptr) > 1])
    counts = np.diff(arcs.indptr)
    if (np.abs(np.abs(matrix.data) - 1) > ROUNDING).any() or counts.max(initial=0) > 2:
        return None
    # Each row has a vertex for either sign, and a column joins the signs that suit each other.
    firsts = arcs.indptr[:-1][counts == 2]
    one_end, other = 2 * arcs.indices[firsts], 2 * arcs.indices[firsts + 1]
    flips = (arcs.data[firsts] * arcs.data[firsts + 1] > 0).astype(np.intp)
    links = np.append(one_end, one_end + 1), np.append(other + flips, other + 1 - flips)
    root = arcs.shape[0]
    graph = sparse.coo_array((np.ones(2 * len(firsts)), links), (2 * root, 2 * root))
    parts = connected_components(graph, directed=False)[1]
    if (parts[::2] == parts[1::2]).any():
        return None
    is_head = (arcs.data > 0) == (parts[::2] < parts[1::2])[arcs.indices]
    ends = np.full((2, len(counts)), root)
    ends[is_head.astype(np.intp), np.repeat(np.arange(len(counts)), counts)] = arcs.indices
    return ends


def takes_whole_paths(
    follower: Follower, statement: Statement, pushed: list[int], ends: Vector
) -> bool:
    """Whether the follower's flows may be made binary. Its inputs must be bounded, and its duals
    unused. `pushed` and `ends` have one entry per slot."""
    if follower.duals is not None or not np.isfinite(ends[follower.stack.inputs[0]]).all():
        return False
    is_path = _is_unit_flow(follower) and _shuns_cycles(follower, ends)
    return is_path and _is_only_in_objective(follower, statement, pushed)


def _shuns_cycles(follower: Follower, ends: Vector) -> bool:
    """Whether no optimum sends more than 1 through an arc: each has that capacity, or each cycle
    costs something at all inputs."""
    if (follower.stack.upper == 1).all():
        return True
    least = -largest(-follower.blocks.costs, ends)
    arcs = arcs_of(sparse.csr_array(one(follower.stack.B, 0), copy=True))
    if arcs is None or (least < 0).any():
        return False
    tails, heads = arcs[:, least == 0]
    count = int(arcs.max()) + 1
    free = sparse.coo_array((np.ones(len(tails)), (tails, heads)), (count, count))
    return bool(connected_components(free, connection="strong")[0] == count and all(tails != heads))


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
        left, right = (f.rows[np.isin(f.columns, list(readers))] for f in node.item[:2])
        if len(np.intersect1d(left, right)):
            return False
        readers.add(slot)
    others = (row for at, row in enumerate(statement.rows) if at not in follower.rows)
    return all(readers.isdisjoint(row.body.linear) for row in others)
