"""The primal active-set method, for the blocks on which the solvers' guesses lead nowhere.

From a feasible point, go toward the optimum of the present face, or along a direction without
curvature, until a side blocks the way, and hold that side. At the face's optimum, free a side whose
multiplier has the wrong sign. It changes one side a step, but has no tolerance with a unit.
"""

from __future__ import annotations

import numpy as np

from pyomo_adc.convex.affine import Vector
from pyomo_adc.inner.accuracy import cleaned
from pyomo_adc.inner.matrices import times
from pyomo_adc.inner.polish import Face
from pyomo_adc.inner.problems import Answer, Check, Problems, Residuals, held_sides

STEPS_PER_SIDE = 10  # more than this means cycling


def descended(problem: Problems, y: Vector, check: Check) -> Answer | None:
    """The optimum that descent from the feasible point `y` arrives at, or None if it fails."""
    fixed = problem.fixed
    no_prices = problem.origin().mu
    here = problem.residuals(Answer(y, no_prices))
    sides = held_sides(here.above[0] <= 0, here.below[0] <= 0)
    for _ in range(STEPS_PER_SIDE * len(sides)):
        check()
        face = Face(problem, sides)
        target, optimum, _ = face.optimum(y)
        if optimum is not None:
            return optimum
        there = problem.residuals(target)
        blocking = (np.minimum(there.above, there.below)[0] < 0) & (sides == 0)
        wrong = there.misplaced[0] & ~fixed
        direction = target.y - y
        if not blocking.any():
            y = target.y
            blocking = sides == 0
            if not (wrong & blocking).any():
                if not wrong.any():
                    break
                sides[np.argmax(wrong)] = 0.0  # the first, by Bland's rule against cycling
                continue
            variable = int(np.argmax(wrong & blocking))
            direction = face.flat_direction(variable) * np.sign(there.dual[0, variable])
        rates = _rates(problem, direction) * blocking
        lengths = _step_lengths(problem.residuals(Answer(y, no_prices)), rates)
        side = np.argmin(lengths)
        if np.isinf(lengths[side]):
            break
        y = problem.clipped(y + lengths[side] * direction)
        sides[side] = np.sign(rates[side])
    return None


def _step_lengths(here: Residuals, rates: Vector) -> Vector:
    """The ratio test: `slack / |rate|` for the side that each variable and row moves toward."""
    slacks = np.maximum(np.where(rates > 0, here.above[0], here.below[0]), 0.0)
    return np.divide(slacks, np.abs(rates), out=np.full(len(slacks), np.inf), where=rates != 0)


def _rates(problem: Problems, direction: Vector) -> Vector:
    """`(d, Bd)`: how fast each variable and row changes along the direction `d`."""
    rows = cleaned(times(problem.B.matrix, direction), times(problem.B.sizes, np.abs(direction)))
    return np.concatenate([direction[0], rows[0]])
