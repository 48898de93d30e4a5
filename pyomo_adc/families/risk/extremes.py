"""The pieces that no mean of the others gives. Only those can be the largest at any point."""

from __future__ import annotations

import numpy as np
from scipy import sparse, spatial

from pyomo_adc.convex.affine import Indices
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.families.risk.scenarios import Scenarios
from pyomo_adc.graph.sample import ROUNDING

FEW = 20  # pieces cost the audit less than their hull would
MOST_SLOTS = 50  # that the pieces read; more rarely span few directions
MOST_DIRECTIONS = 5  # a hull in more has too many facets to build


def extreme_pieces(scenarios: Scenarios, pieces: Indices, hulls: int) -> Indices:
    """Some of these pieces, whose `hulls` largest values are everywhere those of them all."""
    found = []
    for _ in range(hulls):
        found.append(_on_the_hull(scenarios, pieces))
        pieces = np.setdiff1d(pieces, found[-1])
    return np.concatenate(found)


def _on_the_hull(scenarios: Scenarios, pieces: Indices) -> Indices:
    """Some of these pieces, whose maximum is everywhere that of them all."""
    if len(pieces) <= FEW:
        return pieces
    matrix = sparse.csr_array(scenarios.matrix[pieces])
    used = np.unique(matrix.indices)
    if len(used) > MOST_SLOTS:
        return pieces
    table = np.column_stack([matrix[:, used].toarray(), scenarios.constants[pieces]])
    table = table / positive(np.abs(table).max(axis=0))
    axes, sizes, _ = np.linalg.svd(table - table.mean(axis=0), full_matrices=False)
    places = axes[:, sizes > ROUNDING * table.size**0.5]
    directions = places.shape[1]
    if directions <= 1:
        line = places.sum(axis=1)
        return pieces[np.unique([line.argmin(), line.argmax()])]
    if directions > MOST_DIRECTIONS:
        return pieces
    try:
        return pieces[spatial.ConvexHull(places).vertices]
    except spatial.QhullError:
        return pieces
