"""All that the loop knows between two steps."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from enum import Enum, auto

import numpy as np

from pyomo_adc.algorithm.merit import Merit
from pyomo_adc.algorithm.radii import Radii, first_lengths
from pyomo_adc.algorithm.run import Run, Step
from pyomo_adc.audit.feasibility import rounding_room, tolerated_room
from pyomo_adc.audit.limits import UNCERTAIN
from pyomo_adc.audit.stationarity import Question, Verdict, audit
from pyomo_adc.convex.affine import Mask, Vector
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.graph.evaluation import Evaluation
from pyomo_adc.graph.problem import Problem, Role, either_side

IDLE_STEPS = 3  # together they look twelve orders of magnitude down


class Phase(Enum):
    """Which kind of trial step is due."""

    MAJORIZE = auto()
    TRUST_REGION = auto()
    NEWTON = auto()
    NONE = auto()


def exact_sides(problem: Problem, point: Evaluation) -> Mask:
    """The sides that every subproblem states without error: convex, and with no term that is
    approximated or linearised."""
    return problem.convex_sides & (problem.rows.largest(point.inexact()) == 0)


class State:
    def __init__(self, run: Run, problem: Problem, point: Evaluation) -> None:
        """`problem` is the run's, or a part of it on the same graph."""
        self.run = run
        self.problem = problem
        self.point = point
        self.exact = exact_sides(problem, point)
        self.inexact_rows = (problem.sides & ~self.exact).any(axis=0)
        self.phase = Phase.NONE
        self.radii = Radii(np.maximum(first_lengths(problem), run.travel))
        count = len(problem.rows)
        self.merit = Merit(problem, self.natural_penalties(), np.zeros(count))
        self.multipliers: Vector = np.zeros(count)
        #: By side and row: the last subproblem chose to pay its penalty.
        self.paid = np.zeros((2, count), dtype=bool)
        self.last: Step | None = None
        #: Trial steps in a row that found nothing to gain. Each looks at a finer unit of cost.
        self.idle_steps = 0
        #: How often each remedy was tried since the point last moved by more than `tolerance`.
        self.tries: Counter[object] = Counter()
        self._anchor = point.x
        self._tightened_at = 0.0
        self._verdict: Verdict | None = None

    def move_to(self, point: Evaluation) -> None:
        self.point = point
        self._verdict = None
        self.run.visit(point)
        self.radii.extent = np.maximum(self.radii.extent, self.run.travel)
        near = self.run.settings.tolerance * self.run.travel + UNCERTAIN * self.radii.extent
        if (np.abs(point.x - self._anchor) > near + point.rounding[point.graph.variables]).any():
            self._anchor = point.x
            self.tries.clear()

    def resume(self, unit: float = np.inf) -> None:
        """Take trial steps again, within the widest radii."""
        self.radii.lengths = self.radii.extent
        self.radii.unit = unit
        self.idle_steps = 0
        self.phase = Phase.TRUST_REGION

    def set_penalties(self, penalties: Vector) -> None:
        self.merit = replace(self.merit, penalties=penalties)
        self._verdict = None

    def tighten(self) -> None:
        """Leave the rows the room that their terms ask for here."""
        rows = np.isin(self.problem.roles, (Role.INEQUALITY, Role.COUNT)) & ~self.exact[0]
        if rows.any():
            tightening = self.point.tightening(self.problem.rows) * rows
            gamma = float(np.max(self.point.gamma))
            # The room for an approximation moves with the point. If it fell too, steps could cycle.
            if gamma == self._tightened_at and not self.point.is_true:
                tightening = np.maximum(tightening, self.merit.tightening)
            self._tightened_at = gamma
            self.merit = replace(self.merit, tightening=tightening)
            self._verdict = None

    def natural_penalties(self, share: float = 1.0) -> Vector:
        """By row, the penalty at which it weighs as much as the objective over a `share` of the
        extents."""
        if not len(self.problem.rows):
            return np.zeros(0)
        radius = self.point.change(share * self.radii.extent)
        rows = self.problem.rows
        sizes = rows.largest(radius)
        sizes = positive(np.where(sizes > 0, sizes, np.abs(rows.constant)))
        return positive(self.problem.objective.largest(radius)) / sizes

    def violated(self, tolerated: bool) -> Mask:
        """By side and row: missed by more than rounding, or than the feasibility tolerance."""
        point = self.point
        tightening = 0.0 if point.is_true else self.merit.tightening
        excess = self.problem.excess(point.values, tightening)
        if not excess.any():
            return excess > 0
        limits = self.run.limits(point)
        room = rounding_room(self.problem.rows, point, limits)
        if tolerated:
            room += tolerated_room(self.problem.rows, point, limits)
        return excess > room

    def priced_room(self) -> Vector:
        """By row that has a multiplier, the room that it has beyond rounding."""
        rows = self.problem.rows
        room = np.abs(rows(self.point.values)) * (self.multipliers != 0)
        return room * (room > rounding_room(rows, self.point, self.run.limits(self.point)))

    def question(self, paid: Mask) -> Question:
        """Whether the point is stationary when the sides `paid` count through their penalties."""
        merit = self.merit
        rows = ~either_side(paid)
        return Question(self.problem, self.point, merit.with_paid(paid), rows, merit.tightening)

    @property
    def verdict(self) -> Verdict:
        """The audit of the point; of the penalty function, if the point is infeasible."""
        if self._verdict is None:
            question = self.question(self.violated(tolerated=True))
            self._verdict = audit(question, self.run.limits(self.point))
        return self._verdict
