"""One round of iterative refinement (Gleixner, Steffy and Wolter), for one block.

At a point with multipliers `nu` and `mu`, the step `e` to the optimum solves

    min -nu'e - mu's + |Re|^2 / 2   subject to   Be = s,  (e, s) within the room to each side.

Lengths are divided by the largest primal error and costs by the largest dual error, so a solver's
tolerances apply to what is still wrong. Far sides are left out, and large costs are capped.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_adc.convex.affine import Affine, Vector, group_sum
from pyomo_adc.convex.clarabel_backend import Clarabel
from pyomo_adc.convex.program import Program
from pyomo_adc.convex.solution import Status
from pyomo_adc.inner.hot_highs import HotStart
from pyomo_adc.inner.matrices import least_positive
from pyomo_adc.inner.problems import Answer, Check, Problems, held_sides

WIDE = 1e4  # the range of sides, or of costs, over which the solvers keep their accuracy
MOST_LENGTHS = 12  # each is `WIDE` times the last or more, which spans all real data


class Guess(NamedTuple):
    """An answer with its active sides. For each variable and then each row, `sides` is +1 if it is
    held at its upper side, -1 at its lower, and 0 if it is free."""

    answer: Answer
    sides: Vector


class _Step(NamedTuple):
    """A solution of the scaled correction problem, and the sides that it holds."""

    point: Vector  # `e` and then `s`
    prices: Vector  # of `Be = s`
    sides: Vector


class Correction:
    """The problem of this module's docstring, centred at one guess."""

    def __init__(self, problem: Problems, guess: Guess, check: Check) -> None:
        self._check = check
        residuals = problem.residuals(guess.answer)
        self._problem = problem
        self._guess = guess
        self._above = residuals.above[0]
        self._below = residuals.below[0]
        self._fixed = problem.fixed
        self._dual = residuals.dual[0]
        #: The misplaced multipliers that holding the guessed sides would not put right.
        self._wrong = residuals.misplaced[0] & (self._dual * guess.sides <= 0) & ~self._fixed
        squares = problem.R.entries
        self._curvature = group_sum(squares.columns, squares.values**2, len(self._dual))

    def solve(self, hot: HotStart, capped: bool) -> Guess | None:
        """The corrected guess, or None if the solver finds no optimum.

        Lengths are in units of `length` and costs in units of `slope`. While the step is unbounded
        or fails, `length` grows to take in farther sides. Costs are `capped` once multipliers are
        known, since a large reduced cost then only holds its variable in place.
        """
        sizes = np.abs(self._dual) * ~self._fixed
        error = float(sizes[self._wrong].max(initial=0.0))
        if not capped or not error:
            error = max(error, float(sizes.max(initial=0.0)) / WIDE)
        room = np.concatenate([self._above, self._below])[None]
        length = self._primal_error() or float(least_positive(room)[0, 0])
        length = length if np.isfinite(length) else 1.0
        for _ in range(MOST_LENGTHS):
            slope = max(error, length * float(self._curvature.max(initial=0.0)) / WIDE) or 1.0
            step = self._step(length, slope, hot)
            if isinstance(step, _Step):
                return self._corrected(step, length, slope)
            longer = float(least_positive(np.where(room > WIDE * length, room, 0.0))[0, 0])
            if step is Status.INFEASIBLE or not np.isfinite(longer):
                break
            length = longer
        return None

    def _primal_error(self) -> float:
        """The largest violation of a side, or slack of a side that the guess holds."""
        sides = self._guess.sides
        gaps = np.where(sides > 0, self._above, np.where(sides < 0, self._below, 0.0))
        return float(np.maximum(gaps, -np.minimum(self._above, self._below)).max(initial=0.0))

    def _step(self, length: float, slope: float, hot: HotStart) -> _Step | Status:
        """Solve the correction problem in these units, or return the status of the failure."""
        cost = np.clip(-self._dual / slope, -WIDE, WIDE)
        upper = np.where(self._above > WIDE * length, np.inf, self._above / length)
        lower = np.where(self._below > WIDE * length, -np.inf, -self._below / length)
        if not self._curvature.any():
            return self._by_highs(cost, lower, upper, hot)
        return self._by_clarabel(cost, lower, upper, (length / slope) ** 0.5)

    def _corrected(self, step: _Step, length: float, slope: float) -> Guess:
        """`y + length * e` and `mu + slope * prices`, with held variables exactly on their bounds
        and no multipliers on free rows."""
        problem = self._problem
        width = problem.width
        sides = step.sides
        y = self._guess.answer.y + length * step.point[:width]
        y = np.where(sides[:width] == 0, y, np.copysign(np.inf, sides[:width]))
        mu = (self._guess.answer.mu + slope * step.prices) * (sides[width:] != 0)
        return Guess(Answer(problem.clipped(y), mu), sides)

    def _by_highs(
        self, cost: Vector, lower: Vector, upper: Vector, hot: HotStart
    ) -> _Step | Status:
        """Solve an LP's correction from the last basis. The held sides are the nonbasic ones."""
        vertex = self._problem.B.highs.solve(cost, lower, upper, hot, self._check)
        if isinstance(vertex, Status):
            return vertex
        sides = held_sides(vertex.point >= upper, vertex.point <= lower)
        sides[vertex.basic] = 0.0
        return _Step(vertex.point, vertex.prices, sides)

    def _by_clarabel(
        self, cost: Vector, lower: Vector, upper: Vector, factor: float
    ) -> _Step | Status:
        """Solve a QP's correction, with `factor * R` for `R`. A side is held if its multiplier
        exceeds its slack.

        `Re` gets columns of its own, since one long row of `R` would make `R'R` dense.
        """
        program = Program()
        columns = program.add_columns("step", len(cost), lower, upper)
        roots = program.add_columns("root", self._problem.R.height)
        program.add_cost(Affine.of(columns, cost))
        program.add_squared_cost(Affine.of(roots, 0.5**0.5))
        squares = self._problem.R.entries * factor
        definitions = program.zero("root", squares - Affine.of(roots))
        matrix = self._problem.B.with_activities()
        rows = program.zero("rows", matrix)
        solution = Clarabel().solve(program, self._check())
        if not solution.has_point:
            return solution.status
        point = solution.point[columns]
        if np.abs(point).max() > WIDE:  # it ran past sides that were left out, or along a ray
            return Status.UNBOUNDED
        prices = solution.multiplier(rows)
        dual = -cost - matrix.transposed(prices, len(cost))
        dual -= squares.transposed(solution.multiplier(definitions), len(cost))
        at_upper = self._fixed | (dual > np.maximum(upper - point, 0.0))
        at_lower = -dual > np.maximum(point - lower, 0.0)
        return _Step(point, prices, held_sides(at_upper, at_lower))
