"""DAQP on many small, dense, strictly convex QPs. The caller checks every answer."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import daqp
import numpy as np

from pyomo_adc.inner.scaled import Scaled
from pyomo_adc.inner.stack import transposed

EQUALITY = 5  # DAQP's code


def solve_all(scaled: Scaled, check: Callable[[], None]) -> tuple[Any, Any]:
    """Each block's `y` and row multipliers."""
    (count, variables), base = scaled.cost.shape, scaled.base
    rows, extra = base.B.shape[1], 0 if scaled.A is None else scaled.A.shape[2]
    width = variables + extra
    hessians, matrices = np.zeros((count, width, width)), np.empty((count, rows, width))
    hessians[:, :variables, :variables] = scaled.bend[:, :, None] * (transposed(base.R) @ base.R)
    matrices[:, :, :variables] = base.B
    costs, lower, upper = np.zeros((count, width)), scaled.lower, scaled.upper
    costs[:, :variables] = scaled.cost
    if extra:
        hessians[:, variables:, variables:] = np.eye(extra)
        matrices[:, :, variables:] = scaled.A * (scaled.loose * scaled.scale)[:, None, :]
    # DAQP takes bounds for the first variables, and then the rows' sides.
    senses = (EQUALITY * (lower == upper)).astype(np.intc)
    y, mu = np.zeros((count, variables)), np.zeros((count, rows))
    for block, data in enumerate(zip(hessians, costs, matrices, upper, lower, senses, strict=True)):
        check()
        point, _, flag, info = daqp.solve(*data, primal_tol=1e-11)
        if flag == 1:
            y[block], mu[block] = point[:variables], info["lam"][variables:]
    return y, mu
