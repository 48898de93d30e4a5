"""One block, solved to rounding: a solver's step, a polish on its active sides, and again."""

from __future__ import annotations

import numpy as np

from pyomo_adc.convex.affine import Vector
from pyomo_adc.inner.correction import Correction, Guess
from pyomo_adc.inner.hot_highs import HotStart
from pyomo_adc.inner.polish import Face
from pyomo_adc.inner.problems import Answer, Check, Problems

SIMPLEX_ROUNDS = 12  # each gains nine digits on the primal or on the dual side
INTERIOR_ROUNDS = 2  # an interior point that is wrong twice is better finished by descent
MOST_FACES = 5  # a guess of the active sides that needs more is not close
HOT_FACES = 1  # a face costs about as much as an interior point, which is the surer guess


def refined(
    problem: Problems, hot: HotStart, check: Check, start: Vector | None = None
) -> Answer | None:
    """An answer that passed the test of optimality, or None if none was found. The search begins at
    `start`, or else at the origin."""
    origin = problem.origin()
    first = origin if start is None else Answer(start, origin.mu)
    guess = Guess(first, np.zeros(problem.lower.shape[1]))
    if problem.residuals(first).optimal[0]:
        return first
    method = _quadratic if problem.R.height else _linear
    return method(problem, guess, hot, check)


def _linear(problem: Problems, guess: Guess, hot: HotStart, check: Check) -> Answer | None:
    """Refine an LP. Each round starts from the exact vertex of the last basis. A vertex that is
    optimal but for its own rounding gets another round, in which a neighbour may prove exact."""
    nearly = None
    for rounds in range(SIMPLEX_ROUNDS):
        corrected = Correction(problem, guess, check).solve(hot, capped=rounds > 0)
        if corrected is None:
            break
        if not rounds and problem.residuals(corrected.answer).optimal[0]:
            return corrected.answer
        polished = Face(problem, corrected.sides).optimum(corrected.answer.y)
        if polished.exact or (nearly and polished.optimum):
            return polished.optimum
        nearly = polished.optimum or nearly
        guess = Guess(polished.solution, corrected.sides)
    return nearly


def _quadratic(problem: Problems, guess: Guess, hot: HotStart, check: Check) -> Answer | None:
    """Refine a QP. Try the last optimum's active sides, and then those that each interior point
    suggests."""
    answer = None
    if hot.sides is not None and hot.nearby is not None:
        answer = _exchanged(problem, problem.clipped(hot.nearby), hot.sides, hot, HOT_FACES)
    hot.nearby = None
    for rounds in range(INTERIOR_ROUNDS):
        if answer is not None:
            break
        corrected = Correction(problem, guess, check).solve(hot, capped=rounds > 0)
        if corrected is None:
            break
        guess = corrected
        if hot.nearby is None:
            hot.nearby = guess.answer.y
        answer = _exchanged(problem, guess.answer.y, guess.sides, hot, MOST_FACES)
    if answer is not None:
        hot.nearby = answer.y
    return answer


def _exchanged(
    problem: Problems, y: Vector, sides: Vector, hot: HotStart, most: int
) -> Answer | None:
    """The primal-dual active-set method, on at most `most` faces: hold each side that is violated,
    and free each whose multiplier has the wrong sign."""
    fixed = problem.fixed
    nearly = None
    for _ in range(most):
        polished = Face(problem, sides).optimum(y)
        if polished.exact:
            hot.sides = sides
            return polished.optimum
        nearly = polished.optimum or nearly
        residuals = problem.residuals(polished.solution)
        before = sides
        sides = np.where((residuals.dual[0] * sides < 0) & ~fixed, 0.0, sides)
        sides[residuals.above[0] < 0] = 1.0
        sides[residuals.below[0] < 0] = -1.0
        if (sides == before).all():
            break
    return nearly
