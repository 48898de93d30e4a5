"""A sum of squares for a solver that takes only linear costs."""

from __future__ import annotations

import numpy as np

from pyomo_adc.convex.affine import Affine
from pyomo_adc.convex.program import Program

#: Where the tangents touch, in expected sizes: from far below a step to far beyond it.
TOUCHES = np.outer(8.0 ** np.arange(-2, 5), [1, -1]).ravel()


def add_polyhedral_squares(program: Program, inside: Affine) -> None:
    """Add the largest of some tangents of each function's square to the cost."""
    sizes = inside.largest(program.columns.scale)
    squares = Affine.of(program.add_columns("square", len(inside), 0.0, scale=sizes**2))
    program.add_cost(squares)
    for number, touch in enumerate(TOUCHES):
        at = touch * sizes
        program.nonpositive(f"square{number}", inside * (2 * at) - at**2 - squares)
