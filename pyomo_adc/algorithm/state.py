"""All that the loop knows between two steps."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from enum import Enum, auto

import numpy as np

from pyomo_adc.algorithm.merit import Merit
from pyomo_adc.algorithm.prices import refutation
from pyomo_adc.algorithm.radii import Radii, first_lengths
from pyomo_adc.algorithm.run import Run
from pyomo_adc.algorithm.subproblem import Step
from pyomo_adc.audit.feasibility import rounding_room, tolerated_room
from pyomo_adc.audit.limits import MET, UNCERTAIN
from pyomo_adc.audit.stationarity import Question, Verdict, audit
from pyomo_adc.convex.affine import Mask, Vector
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.graph.evaluation import Evaluation
from pyomo_adc.graph.family import Evaluator
from pyomo_adc.graph.problem import Problem, Role, either_side
from pyomo_adc.graph.protocols import Models
from pyomo_adc.graph.sample import ROUNDING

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
    """The centre of the next step, with its penalties, multipliers and radii."""

    def __init__(self, run: Run, problem: Problem, point: Evaluation) -> None:
        """`problem` is the run's, or a part of it on the same graph."""
        self.run = run
        self.problem = problem
        self.point = point
        #: By side and row: subproblems state it without error.
        self.exact = exact_sides(problem, point)
        self.inexact_rows = (problem.sides & ~self.exact).any(axis=0)
        self.phase = Phase.NONE
        self.radii = Radii(np.maximum(first_lengths(problem), run.travel))
        count = len(problem.rows)
        self.merit = Merit(problem, self.natural_penalties(), np.zeros(count))
        self.multipliers: Vector = np.zeros(count)
        #: By side and row: the last subproblem's solution had a positive slack there.
        self.has_slack = np.zeros((2, count), dtype=bool)
        self.last: Step | None = None  # the last step that was tried
        #: Trial steps in a row that found nothing to gain. Each looks at a finer unit of cost.
        self.idle_steps = 0
        #: How often each remedy was tried since the point last moved by more than `tolerance`.
        self.tries: Counter[object] = Counter()
        #: The models that trial steps from this centre take in place of some layers' own.
        self.stand_ins: dict[Evaluator, Models] = {}
        self._anchor = point  # where `tries` was last cleared
        self._tightened_at = 0.0  # the gamma of the present tightening
        self._verdict: Verdict | None = None
        self._refuted: tuple[Verdict, Evaluation | None] | None = None

    def move_to(self, point: Evaluation) -> None:
        """Make `point` the centre. The remedies get new tries once it has moved by more than
        `tolerance` times its distance from the start, and has gained by that. Steps that go round
        in rounding errors thus come to an end."""
        self.point = point
        self._verdict = None
        self.stand_ins = {}
        self.run.visit(point)
        self.radii.extent = np.maximum(self.radii.extent, self.run.travel)
        near = self.run.settings.tolerance * self.run.travel + UNCERTAIN * self.radii.extent
        moves = np.abs(point.x - self._anchor.x) > near + point.rounding[point.graph.variables]
        is_comparable = self._anchor.is_finite and self._anchor.is_true and point.is_true
        if moves.any() and (not is_comparable or self.merit.improves(self._anchor, point)):
            self._anchor = point
            self.tries.clear()

    def resume(self, unit: float = np.inf) -> None:
        """Make trial steps due again, with the extents as radii and `unit` as the expected gain."""
        self.radii.lengths = self.radii.extent
        self.radii.unit = unit
        self.idle_steps = 0
        self.phase = Phase.TRUST_REGION

    def set_penalties(self, penalties: Vector) -> None:
        """Replace the penalties, and forget the audit, which may depend on them."""
        self.merit = replace(self.merit, penalties=penalties)
        self._verdict = None

    def tighten(self) -> None:
        """Tighten each inexact inequality by how far its true value may lie above its approximation
        here. That is `sum alpha-hat` in (26)."""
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
        """By row, `change of the objective / change of the row` when the variables move by a
        `share` of their extents. At that penalty the row weighs as much as the objective."""
        if not len(self.problem.rows):
            return np.zeros(0)
        radius = self.point.change(share * self.radii.extent)
        rows = self.problem.rows
        sizes = rows.largest(radius)
        sizes = positive(np.where(sizes > 0, sizes, np.abs(rows.constant)))
        return positive(self.problem.objective.largest(radius)) / sizes

    def violated(self, tolerated: bool) -> Mask:
        """By side and row, whether it is missed by more than rounding; or, if `tolerated`, by more
        than rounding and the feasibility tolerance together."""
        point = self.point
        tightening = 0.0 if point.is_true else self.merit.tightening
        excess = self.problem.excess(point.values, tightening)
        if not excess.any():
            return excess > 0
        limits = self.run.limits(point)
        room = rounding_room(self.problem, point, limits)
        if tolerated:
            room += tolerated_room(self.problem, point, limits)
        return excess > room

    def without_residue(self, x: Vector) -> Vector:
        """`x` with the variables that are zero up to rounding set to zero."""
        return np.where(np.abs(x) <= MET * ROUNDING * self.radii.extent, 0.0, x)

    def room_with_multiplier(self) -> Vector:
        """By row, `|value|` where it has a multiplier and that is more than rounding; or else 0.
        This is the error in complementary slackness."""
        rows = self.problem.rows
        room = np.abs(rows(self.point.values)) * (self.multipliers != 0)
        return room * (room > rounding_room(self.problem, self.point, self.run.limits(self.point)))

    def question(self, penalised: Mask) -> Question:
        """What to ask the audit: is the point stationary, if the `penalised` sides count through
        their penalties and the other rows are constraints?"""
        merit = self.merit
        rows = ~either_side(penalised)
        return Question(
            self.problem, self.point, merit.with_penalties_on(penalised), rows, merit.tightening
        )

    @property
    def verdict(self) -> Verdict:
        """The audit of the point. If the point is infeasible, it is of the penalty function."""
        if self._verdict is None:
            question = self.question(self.violated(tolerated=True))
            self._verdict = audit(question, self.run.limits(self.point))
        return self._verdict

    @property
    def refutation(self) -> Evaluation | None:
        """If the point is feasible and passes the audit: the same point with other multipliers of
        the inner problems, with which it fails; or else None."""
        verdict = self.verdict
        if self._refuted is None or self._refuted[0] is not verdict:
            violated = self.violated(tolerated=True)
            is_due = verdict.stationary and not violated.any()
            found = refutation(self.run, self.question(violated), verdict) if is_due else None
            self._refuted = verdict, found
        return self._refuted[1]
