"""Whether the rows hold, as the user wrote them.

A row is *met* if rounding explains its miss. It is *feasible* if `feasibility_tolerance` does,
times the row's change over each variable's move. No constant enters, so none loosens a row.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_adc.audit.limits import MET, Limits
from pyomo_adc.convex.affine import Vector
from pyomo_adc.graph.evaluation import Evaluation
from pyomo_adc.graph.fixed_errors import absolute_errors, forgiven, relative_errors
from pyomo_adc.graph.problem import Problem, Role
from pyomo_adc.graph.sample import ROUNDING

GAIN = 1e-7  # of the objective: less is a solver's error
REPAIR = 0.1  # of the violation: an infeasible point must remove this much to count as better
FLAT_MISS = 2.0  # the least relative violation where no miss is small: anything above 1


@dataclass(frozen=True)
class Point:
    """A point with its true values, and how far it is from meeting the constraints."""

    x: Vector
    values: Vector  # by slot
    objective: float  # to be minimised
    violation: float  # the largest, in the row's own units
    relative: float  # the largest, over what that row is allowed
    worst: object  # the name of that row, or None
    met: bool  # whether every row holds to rounding

    @property
    def feasible(self) -> bool:
        """Whether no constraint is missed by more than rounding and the tolerance allow."""
        return self.relative <= 1

    @property
    def rank(self) -> tuple[bool, float]:
        """A key to sort by, lowest first: feasible points by objective, then the others by their
        relative violation."""
        return not self.feasible, self.objective if self.feasible else self.relative

    def beats(self, other: Point | None) -> bool:
        """Whether it ranks strictly before `other`, or there is no other."""
        return other is None or self.rank < other.rank


def gains(point: Point, other: Point | None, share: float = GAIN, unseen: float = 0.0) -> bool:
    """Whether `point` is clearly better than `other`: in feasibility, or else in the violation, or
    by a `share` of the objective plus `unseen`."""
    if other is None:
        return True
    if point.feasible != other.feasible:
        return point.feasible
    if not point.feasible:
        return point.violation < (1 - REPAIR) * other.violation
    return point.objective < other.objective - share * abs(other.objective) - unseen


def rounding_room(problem: Problem, point: Evaluation, limits: Limits) -> Vector:
    """The violation of each row that rounding explains: the row's change over `MET` blurs, plus the
    rounding of its parts and the errors of fixed variables."""
    rows = problem.rows
    blur = point.change(MET * limits.blur(point.x), MET * ROUNDING)
    room = rows.magnitudes.along(blur) + MET * ROUNDING * np.abs(rows.constant) + problem.leeway
    return room + _inherited_room(problem, point, limits) if problem.inexact_unit else room


def tolerated_room(problem: Problem, point: Evaluation, limits: Limits) -> Vector:
    """The further violation of each row that counts as feasible: `feasibility_tolerance` times the
    largest change of one of its parts, when each variable changes by
    `min(move, |x| + neighbourhood)`."""
    sizes = point.change(np.minimum(limits.moved, np.abs(point.x) + limits.neighbourhood(point.x)))
    return limits.feasibility_tolerance * problem.rows.largest(sizes)


def _inherited_room(problem: Problem, point: Evaluation, limits: Limits) -> Vector:
    """The room for the errors of fixed values, as they pass through the rows to the free variables,
    which may have no way left to mend them."""
    tolerance = limits.feasibility_tolerance
    widths = problem.upper - problem.lower
    relative, absolute = (
        problem.rows.magnitudes.along(point.change(errors * limits.may_err))
        for errors in (
            relative_errors(point.x, tolerance),
            absolute_errors(widths, problem.inexact_unit, tolerance),
        )
    )
    return relative + forgiven(absolute, problem.rows.constant, tolerance)


def judge(problem: Problem, point: Evaluation, limits: Limits) -> Point:
    """Compare each row's violation with what rounding and the tolerance allow. `point` must hold
    true values. A limit on a count of scenarios is allowed no violation at all."""
    objective = float(problem.objective(point.values)[0])
    if not point.is_finite:
        return Point(point.x, point.values, objective, np.inf, np.inf, None, False)
    excess = problem.excess(point.values).max(axis=0)
    violation = float(excess.max(initial=0.0))
    for at in np.flatnonzero(problem.guards(point.values) > 0)[:1]:
        name = problem.guard_names[at]
        return Point(
            point.x, point.values, objective, violation, FLAT_MISS + violation, name, False
        )
    room = rounding_room(problem, point, limits) if violation else excess
    is_lenient = problem.roles != Role.COUNT
    room = room * is_lenient
    if (excess <= room).all():
        return Point(point.x, point.values, objective, violation, 0.0, None, True)
    room += tolerated_room(problem, point, limits) * is_lenient
    ratios = excess / np.maximum(room, np.finfo(float).tiny ** 0.5)
    ratios += FLAT_MISS * (~is_lenient & (excess > 0))
    worst = int(ratios.argmax())
    relative = float(ratios[worst])
    return Point(point.x, point.values, objective, violation, relative, problem.names[worst], False)
