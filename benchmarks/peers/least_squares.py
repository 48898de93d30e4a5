"""SciPy's `least_squares` on the inverse problem, with values and gradients written out."""

from __future__ import annotations

import daqp
import numpy as np
from scipy.optimize import least_squares

from ..instances.inverse import Inverse


def solve(instance: Inverse) -> np.ndarray:
    jacobian = np.empty((len(instance.blocks), len(instance.start)))

    def residuals(x):
        values = np.empty(len(instance.blocks))
        for p, block in enumerate(instance.blocks):
            y, values[p], _, info = daqp.solve(
                block.Q, block.c + block.C @ x, block.B, block.b - block.A @ x
            )
            jacobian[p] = block.C.T @ y + block.A.T @ info["lam"]
        return values - instance.observed

    # SciPy asks for the Jacobian only at the point whose residuals it has just had.
    return least_squares(
        residuals, instance.start, lambda x: jacobian.copy(), (-1, 1), gtol=1e-12
    ).x
