"""Turn a linear block, however it is disguised, into the arrays that `Stacked` takes."""

from __future__ import annotations

from math import inf
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn


def block_arrays(block: Any, outer: list[Any]) -> dict[str, np.ndarray]:
    """The arguments of `Stacked` for one linear block, and its cost's constant."""
    inner = list(block.component_data_objects(pyo.Var))
    rows = list(block.rows.values())
    bodies = [generate_standard_repn(row.body) for row in rows]
    constants = np.array([body.constant for body in bodies])
    cost = generate_standard_repn(block.cost.expr)
    return {
        "constant": np.array(cost.constant),
        "cost": _coefficients(cost, inner),
        "matrix": np.array([_coefficients(body, inner) for body in bodies]),
        "outer_matrix": np.array([_coefficients(body, outer) for body in bodies]),
        "row_lower": _sides([row.lb for row in rows], -inf) - constants,
        "row_upper": _sides([row.ub for row in rows], inf) - constants,
        "lower": _sides([y.lb for y in inner], -inf),
        "upper": _sides([y.ub for y in inner], inf),
    }


def _coefficients(body: Any, variables: list[Any]) -> np.ndarray:
    found = pyo.ComponentMap(zip(body.linear_vars, body.linear_coefs, strict=True))
    return np.array([found.get(variable, 0.0) for variable in variables])


def _sides(sides: list[float | None], absent: float) -> np.ndarray:
    return np.array([absent if side is None else side for side in sides], dtype=float)
