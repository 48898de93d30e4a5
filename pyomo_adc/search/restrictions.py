"""The continuous parts of a problem with integers: its relaxation, and what fixing them leaves."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_adc.algorithm.outcome import Outcome
from pyomo_adc.convex.affine import NO_PAIRS, Affine, Mask, Vector
from pyomo_adc.graph.problem import Problem
from pyomo_adc.graph.sample import ROUNDING


class Restriction(NamedTuple):
    """A problem with some variables held at their values in `x`."""

    problem: Problem
    x: Vector
    whole: Problem
    is_held: Mask  # by slot

    def priced(self, outcome: Outcome) -> Outcome:
        """The outcome with the reduced costs of the variables that were held."""
        if outcome.multipliers is None or outcome.reduced_costs is None or not self.is_held.any():
            return outcome
        whole = self.whole
        slopes = whole.costs + whole.rows.transposed(outcome.multipliers, whole.graph.size)
        return replace(outcome, reduced_costs=outcome.reduced_costs + slopes * self.is_held)


def with_whole_bounds(problem: Problem) -> Problem:
    """The problem with the bounds of its integers rounded inward."""
    if not problem.integer.any():
        return problem
    lower = np.where(problem.integer, np.ceil(problem.lower), problem.lower)
    upper = np.where(problem.integer, np.floor(problem.upper), problem.upper)
    return replace(problem, lower=lower, upper=upper)


def relaxed(problem: Problem) -> Problem:
    """The problem with no integers and no exclusions."""
    return replace(problem, integer=problem.integer & False, exclusions=NO_PAIRS)


def restricted(problem: Problem, x: Vector) -> Restriction:
    """Fix the integers at their nearest values, and the variables that those exclude at zero.

    They become constants of the objective and the rows. A big-M then sets no row's scale, and
    leaves only its rounding as leeway.
    """
    is_held = np.zeros(problem.graph.size, dtype=bool)
    if not problem.integer.any():
        return Restriction(problem, x, problem, is_held)
    x = problem.clipped(np.where(problem.integer, np.round(x), x))
    is_fixed = problem.integer.copy()
    members, switches = problem.exclusions.T
    excluded = members[x[switches] == 1]
    is_fixed[excluded] = True
    x[excluded] = 0.0
    is_held[problem.graph.variables] = is_fixed
    values = problem.graph.by_slot(x) * is_held

    def folded(functions: Affine) -> Affine:
        return replace(functions.entries(~is_held[functions.columns]), constant=functions(values))

    rows = folded(problem.rows)
    rounding = ROUNDING * problem.rows.magnitudes.along(np.abs(values))
    rows.constant = rows.constant * (np.abs(rows.constant) > rounding)
    part = replace(
        relaxed(problem),
        lower=np.where(is_fixed, x, problem.lower),
        upper=np.where(is_fixed, x, problem.upper),
        objective=folded(problem.objective),
        rows=rows,
        leeway=problem.leeway + rounding,
    )
    return Restriction(part, x, problem, is_held)
