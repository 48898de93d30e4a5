"""One block's verdict: an optimum, or a cut that the inputs violate, or both.

It has both when it is outside its domain by no more than a solver's error in the inputs explains.
The optimum is then that of the nearest problem that has one.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_adc.convex.affine import Vector
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.errors import SolverFailure
from pyomo_adc.inner.accuracy import NOISE, ROUNDING, cleaned, input_error, variable_error
from pyomo_adc.inner.certificates import Violation, admitting, least_violation, steepest_ray
from pyomo_adc.inner.descent import descended
from pyomo_adc.inner.hot_highs import HotStart
from pyomo_adc.inner.matrices import beside, one, times
from pyomo_adc.inner.problems import Answer, Check, Problems
from pyomo_adc.inner.refinement import refined
from pyomo_adc.inner.results import Cut
from pyomo_adc.inner.scaling import Scaling
from pyomo_adc.inner.stack import Stack


class Verdict(NamedTuple):
    """The optimum with its bounds' multipliers `nu`, if there is one, and the cut, if any."""

    answer: Answer | None
    nu: Vector | None
    cut: Cut | None


class Single:
    """The careful solution of one block, for which the batch found no exact answer.

    `problem` is the one block of `stack` at the inputs `u`, in the units of `scaling`. Its
    variables past the stack's are the envelope's.
    """

    def __init__(
        self,
        problem: Problems,
        stack: Stack,
        scaling: Scaling,
        u: Vector,
        check: Check,
    ) -> None:
        self._problem = problem
        self._stack = stack
        self._rows = scaling.rows
        self._columns = scaling.columns[:, : stack.shape[1]]
        self._u = u
        self._check = check
        self._cut: Cut | None = None

    def solve(self, hot: HotStart) -> Verdict:
        """The block's verdict. Raises `SolverFailure` if neither an optimum nor a cut is found."""
        answer = refined(self._problem, hot, self._check)
        if answer is None:
            answer = self._at_the_edge(hot)
        if answer is None:
            if self._cut is None:
                raise self._failure()
            return Verdict(None, None, self._cut)
        nu = self._problem.residuals(answer).valid_dual[:, : self._problem.width]
        useful = self._cut is not None and self._cut.slopes.any()
        return Verdict(answer, nu, self._cut if useful else None)

    def _at_the_edge(self, hot: HotStart) -> Answer | None:
        """The optimum of a problem within the allowances that is feasible and bounded, or None if
        there is no such problem."""
        given = self._problem
        start = self._admit_a_point(hot.nearby)
        if start is None or not self._bound_the_cost():
            return None
        answer = None
        if self._problem is not given or not self._problem.R.height:
            answer = refined(self._problem, hot, self._check)
        if answer is None:
            answer = descended(self._problem, start, self._check)
        if answer is None:
            raise self._failure()
        return answer

    def _admit_a_point(self, start: Vector | None) -> Vector | None:
        """Move the sides, within their allowance, until the block is feasible. Returns a feasible
        point, or None if the allowance is too small. A conflict is kept as the cut."""
        violation = least_violation(self._problem, self._check, start)
        if violation is None:
            raise self._failure()
        if not violation.total:
            return violation.y
        admitted = self._forgiven(violation, start)
        # The cut gets half of the leeway, so that a point on it is forgiven too.
        self._cut = self._conflict(violation.prices, violation.nu, self._stack.leeway[0] / 2)
        if admitted is None:
            self._cut = self._cut or self._conflict(violation.prices, violation.nu, 0.0)
            return None
        self._problem = admitting(self._problem, admitted)
        return admitted.y

    def _forgiven(self, violation: Violation, start: Vector | None) -> Violation | None:
        """A violation that is within each row's allowance, or None if there is none."""
        allowance = self._row_allowance(violation.y)
        if violation.total > np.vdot(np.abs(violation.prices), allowance):
            return None
        if (np.abs(violation.misses) <= allowance).all():
            return violation
        return least_violation(self._problem, self._check, start, allowance)

    def _bound_the_cost(self) -> bool:
        """Tilt the cost, within its allowance, until it falls along no ray. Returns False if the
        allowance is too small. A ray is kept as the cut."""
        problem = self._problem
        ray = steepest_ray(problem, self._check, np.ones(problem.cost.shape))
        if ray is None or not ray.tilt.any():
            return True
        self._cut = self._descent(ray.direction)
        allowance = self._cost_allowance()
        if -np.vdot(problem.cost, ray.direction) > np.vdot(allowance, np.abs(ray.direction)):
            return False
        if (np.abs(ray.tilt) > allowance).any():
            box = np.where(allowance > 0, allowance.max() / positive(allowance), np.inf)
            ray = steepest_ray(problem, self._check, box)
        if ray is None or (np.abs(ray.tilt) > allowance).any():
            return False
        parts = problem.cost_parts + np.abs(ray.tilt)
        self._problem = replace(problem, cost=problem.cost + ray.tilt, cost_parts=parts)
        return True

    def _row_allowance(self, y: Vector) -> Vector:
        """`|A| error(u) + |B| error(y) + leeway`: each row's violation that errors explain."""
        stack = self._stack
        errors = variable_error(y[:, : stack.shape[1]] * self._columns)
        allowance = times(abs(stack.A), input_error(self._u)) + times(abs(stack.B), errors)
        return (allowance + stack.leeway) * self._rows

    def _cost_allowance(self) -> Vector:
        """`|C| error(u)` plus rounding: the change of each cost that solvers' errors explain."""
        errors = times(abs(self._stack.C), input_error(self._u)) * self._columns
        others = np.zeros((1, self._problem.width - errors.shape[1]))
        return beside(1, errors, others) + ROUNDING * self._problem.cost_parts

    def _conflict(self, prices: Vector, nu: Vector, leeway: Vector | float) -> Cut | None:
        """The cut `p'A u <= p'side + nu'bound + |p|'leeway`, from the Farkas multipliers."""
        stack = self._stack
        prices = (prices * self._rows)[0]
        nu = (nu[:, : stack.shape[1]] / self._columns)[0]
        rows = np.flatnonzero(prices)
        sides = np.where(prices > 0, stack.hi[0], stack.lo[0])
        bounds = np.where(nu > 0, stack.upper[0], stack.lower[0])
        held = nu != 0
        room = np.abs(prices) * leeway
        parts = np.concatenate([prices[rows] * sides[rows], nu[held] * bounds[held], room])
        A = one(stack.A, 0)
        slopes = cleaned(A.T @ prices, abs(A).T @ np.abs(prices))
        return self._violated("infeasible", slopes, -parts, tuple(rows.tolist()))

    def _descent(self, ray: Vector) -> Cut | None:
        """The cut `(c + C u)'d >= 0`, without which the cost is unbounded along the ray `d`."""
        stack = self._stack
        along = (ray[:, : stack.shape[1]] * self._columns)[0]
        C = one(stack.C, 0)
        slopes = cleaned(-(C.T @ along), abs(C).T @ np.abs(along))
        return self._violated("unbounded", slopes, -stack.c[0] * along, ())

    def _violated(
        self, fault: str, slopes: Vector, parts: Vector, rows: tuple[int, ...]
    ) -> Cut | None:
        """The cut `slopes'u + sum(parts) <= 0`, if `u` misses it by more than rounding. Otherwise
        the cut found earlier, if any."""
        size = np.abs(parts).sum()
        constant = float(cleaned(parts.sum(), size, NOISE))
        u = self._u[0]
        if slopes @ u + constant <= NOISE * (np.abs(slopes) @ np.abs(u) + size):
            return self._cut
        return Cut(str(self._stack.names[0]), fault, self._stack.inputs[0], slopes, constant, rows)

    def _failure(self) -> SolverFailure:
        self._check()  # the solvers may only have run out of time
        name = self._stack.names[0]
        return SolverFailure(
            f"No embedded solver could solve the inner problem '{name}'. Check it for "
            "constraints that are nearly parallel, or for coefficients of very unlike sizes."
        )
