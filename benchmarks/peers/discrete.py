"""The MILPs that an expert would write for the models with integers."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from ..instances.discrete import ATTACKS
from ..instances.networks import incidence


def longest_shortest_path(case) -> float:
    """The path's LP dualised. Columns: the attacks, and each node's distance to the end."""
    nodes = incidence(case.arcs)
    height, width = nodes.shape
    rows = sparse.bmat([[-sparse.diags(case.delays * 1.0), nodes.T], [np.ones((1, width)), None]])
    high = np.r_[np.ones(width), np.full(height - 1, np.inf), 0]
    return -milp(
        np.r_[np.zeros(width), -np.eye(height)[0]],
        constraints=LinearConstraint(rows, ub=np.r_[case.lengths, ATTACKS]),
        bounds=Bounds(0, high),
        integrality=np.r_[np.ones(width), np.zeros(height)],
    ).fun


def least_maximum_flow(case) -> float:
    """Wood's model. Columns: the attacks, the arcs left in the cut, and each node's side."""
    nodes = incidence(case.arcs)
    height, width = nodes.shape
    one = sparse.eye(width)
    rows = sparse.bmat([[-one, -one, nodes.T], [np.ones((1, width)), None, None]])
    sources, sinks = case.sides()
    return milp(
        np.r_[np.zeros(width), case.lengths, np.zeros(height)],
        constraints=LinearConstraint(rows, ub=np.r_[np.zeros(width), ATTACKS]),
        bounds=Bounds(np.r_[np.zeros(2 * width), sources], np.r_[np.ones(2 * width), ~sinks]),
        integrality=np.r_[np.ones(width), np.zeros(width + height)],
    ).fun


def facilities(case, seconds: float = np.inf) -> float:
    """The extensive form."""
    count = len(case.demands)
    shared = sparse.kron(np.ones((count, 1)), case.outer_matrix)
    matrix = sparse.hstack([shared, sparse.kron(sparse.eye(count), case.matrix)], format="csr")
    is_site = np.arange(matrix.shape[1]) < len(case.sizes)
    return milp(
        np.r_[case.opening, np.tile(case.cost / count, count)],
        constraints=LinearConstraint(matrix, *(side.ravel() for side in case.sides())),
        bounds=Bounds(0, np.where(is_site, 1, np.inf)),
        integrality=is_site,
        options={"time_limit": seconds},
    ).fun
