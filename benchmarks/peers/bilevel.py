"""Hand-written forms of the models with followers and scenarios, for HiGHS and Clarabel."""

from __future__ import annotations

import clarabel
import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, linprog, milp
from scipy.sparse.csgraph import dijkstra

from ..instances.networks import HIGHEST_TOLL, incidence

LARGEST_DUAL = 100.0  # a guess, as is usual: ten times the largest cost


def tolls(case, seconds: float = np.inf) -> tuple[float, bool]:
    """Big-M with strong duality: the revenue, and whether it is proved.

    Columns: tolls, and for each trip its flows, its potentials and what it pays on tolled arcs.
    """
    nodes = incidence(case.arcs)
    height, width = nodes.shape
    count = len(case.tolled)
    pick = sparse.eye(width, format="csr")[case.tolled]
    one = sparse.eye(count)
    shared = []
    own = []
    low = []
    high = []
    for start, end in case.trips:
        supply = np.eye(height)[start] - np.eye(height)[end]
        blocks = [
            [None, nodes, None, None],
            [-pick.T, None, nodes.T, None],
            [None, case.costs[None], -supply[None], np.ones((1, count))],
            [one, HIGHEST_TOLL * pick, None, -one],
            [-one, None, None, one],
            [None, -HIGHEST_TOLL * pick, None, one],
        ]
        matrix = sparse.bmat(
            [[b if b is None else sparse.csr_matrix(b) for b in r] for r in blocks]
        )
        shared.append(matrix.tocsc()[:, :count])
        own.append(matrix.tocsc()[:, count:])
        high.append(np.r_[supply, case.costs, 0, [HIGHEST_TOLL] * count, np.zeros(2 * count)])
        low.append(np.r_[supply, np.full(len(high[-1]) - height, -np.inf)])
    matrix = sparse.hstack([sparse.vstack(shared), sparse.block_diag(own)])

    def by_column(toll, flows, potentials, payments):
        parts = [
            np.r_[np.resize(flows, width), [potentials] * height, [paid] * count]
            for paid in np.resize(payments, len(case.trips))
        ]
        return np.concatenate([[toll] * count, *parts])

    found = milp(
        by_column(0, 0, 0, -np.array(case.volumes)),
        constraints=LinearConstraint(matrix, np.concatenate(low), np.concatenate(high)),
        bounds=Bounds(by_column(0, 0, -np.inf, 0), by_column(HIGHEST_TOLL, 1, np.inf, np.inf)),
        integrality=by_column(0, pick.sum(axis=0).A1, 0, 0),
        options={"time_limit": seconds},
    )
    return 0.0 if found.fun is None else -found.fun, found.status == 0


def revenue(case, prices: np.ndarray, favour: float = 1e-6) -> float:
    """By Dijkstra's algorithm. Drivers discount tolls by `favour`, which breaks their ties."""
    paid = np.zeros(len(case.costs))
    paid[case.tolled] = prices
    by_ends = dict(zip(map(tuple, case.arcs.tolist()), paid, strict=True))
    lengths = sparse.csr_matrix((case.costs + (1 - favour) * paid, tuple(case.arcs.T)))
    total = 0.0
    for (start, node), volume in zip(case.trips, case.volumes, strict=True):
        before = dijkstra(lengths, indices=start, return_predecessors=True)[1]
        while node != start:
            total += volume * by_ends[before[node], node]
            node = before[node]
    return total


def linear(case, seconds: float = np.inf) -> tuple[float, bool]:
    """KKT conditions with big-M. Columns: x, y, the multipliers and their binaries."""
    size = len(case.cost)
    leaders = case.A.shape[1]
    B = sparse.vstack([sparse.csr_matrix(case.B), sparse.eye(size), -sparse.eye(size)])
    A = sparse.vstack([sparse.csr_matrix(case.A), sparse.csr_matrix((2 * size, leaders))])
    b = np.r_[case.b, np.full(size, 10.0), np.zeros(size)]
    widest = b - 10 * np.minimum(sparse.hstack([A, B]).toarray(), 0).sum(axis=1)
    one = sparse.eye(len(b))
    rows = [
        [A, B, None, None],
        [-A, -B, None, sparse.diags(widest)],
        [None, None, one, -LARGEST_DUAL * one],
        [None, None, B.T, None],
    ]
    high = np.r_[b, widest - b, 0 * b, -case.cost]
    low = np.r_[np.full(3 * len(b), -np.inf), -case.cost]
    found = milp(
        np.r_[case.leader, np.zeros(2 * len(b))],
        constraints=LinearConstraint(sparse.bmat(rows), low, high),
        bounds=Bounds(0, np.r_[np.full(leaders + size, 10), 0 * b + LARGEST_DUAL, 0 * b + 1]),
        integrality=np.r_[np.zeros(leaders + size + len(b)), 0 * b + 1],
        options={"time_limit": seconds},
    )
    return np.inf if found.fun is None else found.fun, found.status == 0


def validation_loss(case, C: float) -> float:
    """Of the optimal intercepts, the one with the least loss counts."""
    points, labels = case.training
    count, features = points.shape
    margins = labels[:, None] * np.c_[points, np.ones(count)]
    slack = -np.eye(count)
    matrix = sparse.csc_matrix(np.block([[-margins, slack], [0 * margins, slack]]))
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = 1e-11
    solver = clarabel.DefaultSolver(
        sparse.diags(np.r_[np.ones(features), np.zeros(count + 1)], format="csc"),
        np.r_[np.zeros(features + 1), np.full(count, C)],
        matrix,
        np.r_[-np.ones(count), np.zeros(count)],
        [clarabel.NonnegativeConeT(2 * count)],
        settings,
    )
    w = np.array(solver.solve().x[:features])
    kinks = np.concatenate([y - x @ w for x, y in (case.training, case.validation)])
    trained, validated = (
        np.maximum(0, 1 - y * (x @ w + kinks[:, None])).sum(axis=1)
        for x, y in (case.training, case.validation)
    )
    return float(validated[trained <= trained.min() + 1e-7].min())


def capacities(case, method: str) -> float:
    """The extensive form."""
    count = len(case.demands)
    shared = sparse.kron(np.ones((count, 1)), case.outer_matrix)
    matrix = sparse.hstack([shared, sparse.kron(sparse.eye(count), case.matrix)], format="csr")
    low, high = (side.ravel() for side in case.sides())
    budget = sparse.csr_matrix(np.r_[np.ones(case.links), np.zeros(matrix.shape[1] - case.links)])
    equal = low == high
    return linprog(
        np.r_[np.zeros(case.links), np.tile(case.cost / count, count)],
        sparse.vstack([budget, matrix[~equal]]),
        np.r_[case.budget, high[~equal]],
        matrix[equal],
        high[equal],
        method=method,
    ).fun
