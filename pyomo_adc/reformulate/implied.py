"""The bounds that the variables' own and the rows imply, by interval arithmetic."""

from __future__ import annotations

import numpy as np

from pyomo_adc.convex.affine import Affine, Vector
from pyomo_adc.convex.propagation import propagated
from pyomo_adc.graph.form import stack
from pyomo_adc.graph.problem import Role
from pyomo_adc.graph.statement import Statement


def implied_bounds(statement: Statement) -> Vector:
    """A lower and an upper bound for each slot, which hold at every feasible point."""
    ends = np.array([node.interval for node in statement.builder.nodes], dtype=float).reshape(-1, 2)
    for slot, variable in statement.variables.items():
        ends[slot] = variable.lower, variable.upper
    equalities = stack([row.body for row in statement.rows if row.role is Role.EQUALITY])
    bodies = stack([row.body for row in statement.rows])
    return propagated(Affine.stack([bodies, -equalities]), ends)
