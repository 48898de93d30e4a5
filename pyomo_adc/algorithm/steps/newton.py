"""Newton's steps on the rows and kinks that the last subproblem came to rest on.

They need no convex solver, and take a point from a solver's accuracy to rounding.
"""

from __future__ import annotations

from dataclasses import replace
from enum import Enum, auto

import numpy as np

from pyomo_adc.algorithm.penalties import Penalties
from pyomo_adc.algorithm.radii import HIT
from pyomo_adc.algorithm.state import IDLE_STEPS, Phase, State
from pyomo_adc.algorithm.steps.projection import NEAR, newton_point
from pyomo_adc.audit.balance import RELATIVE, Balance
from pyomo_adc.audit.stationarity import Examination
from pyomo_adc.budget import step_work
from pyomo_adc.convex.affine import Mask, Vector
from pyomo_adc.graph.evaluation import Evaluation
from pyomo_adc.graph.problem import either_side

LEVEL_STEPS = 12  # that gain nothing measurable in one place: twice what convergence takes
MISSED = 0.01  # of a step's length: how far it may leave the curved kinks that it follows
#: More kinks than this, and than two for each of the subproblem's columns, are near by chance.
MOST_KINKS = 1000


class Progress(Enum):
    """How a Newton step ended."""

    CONVERGED = auto()
    GOES_ON = auto()
    FAILS = auto()


class Newton:
    """Newton's method on the optimality conditions, with the active rows and kinks as
    equalities."""

    def __init__(self, penalties: Penalties) -> None:
        self._penalties = penalties
        self._has_pieces = False
        self._last_length = np.inf

    def advance(self, state: State) -> bool:
        """Take a step if one is due. After a failure the trust region is due again, unless it has
        been idle too often."""
        if state.phase is not Phase.NEWTON:
            return False
        state.tighten()
        problem = state.problem
        state.run.shared.budget.charge(
            step_work(len(problem.rows.values), len(problem.graph.layers))
        )
        progress = self._step(state)
        if progress is not Progress.GOES_ON:
            self._last_length = np.inf
            # At a kink that hides other pieces, a finer unit of cost is the less likely cure.
            patience = 1 if self._has_pieces else IDLE_STEPS
            again = progress is Progress.FAILS and state.idle_steps < patience
            state.phase = Phase.TRUST_REGION if again else Phase.NONE
        return True

    def _step(self, state: State) -> Progress:
        """Take one Newton step on the face, unless it leaves the radii or does harm."""
        face = _Face(state)
        if (
            face.is_vertex
            and not state.violated(tolerated=False).any()
            and state.verdict.first.holds
        ):
            return Progress.CONVERGED
        centre = state.point
        examination, found, x = face.step_from(centre, face.near)
        self._has_pieces = bool(examination.pieces.choices)
        step = np.abs(x - centre.x)
        if (step <= centre.rounding[centre.graph.variables] / 2).all():
            return Progress.CONVERGED if found.holds else Progress.FAILS
        if (step > np.maximum(state.radii.lengths, NEAR * state.radii.extent)).any():
            return Progress.FAILS
        multipliers = examination.row_multipliers(found)
        self._penalties.cover(state, multipliers, face.enforced & found.holds)
        is_short = bool((step <= face.near).all())
        new = _without_residue(state, state.run.evaluate(x, centre.gamma))
        if not is_short and new.is_finite and state.merit.gain(centre, new) < 0:
            # A step leaves a curved row or kink by about its gain, so two are judged together.
            x = face.step_from(new, np.maximum(face.near, MISSED * step))[2]
            new = state.run.evaluate(x, centre.gamma)
        unforeseen = either_side(state.merit.excess(new) > 0) & face.enforced
        unforeseen[examination.rows.which] = False
        is_accepted = self._accepts(state, new, may_close=found.holds and is_short)
        if not is_accepted or (unforeseen.any() and not is_short):
            return Progress.FAILS
        state.move_to(new)
        state.multipliers = np.where(face.enforced, multipliers, state.multipliers)
        negligible = state.run.limits(centre).negligible(centre.x) + RELATIVE * face.radii
        if found.holds and not unforeseen.any() and (step <= negligible).all():
            return Progress.CONVERGED
        return self._progress(float((step / face.radii).max()))

    def _accepts(self, state: State, new: Evaluation, may_close: bool) -> bool:
        """Whether the penalty function is no higher at `new`, and not too many steps were level.

        With `may_close`, it is enough that the violation is no higher: a short step closes rows at
        a cost that only their exact multipliers show.
        """
        merit = state.merit
        centre = state.point
        gain = merit.gain(centre, new)
        noise = merit.noise(centre, new)
        state.tries[self] += gain <= noise
        closes = may_close and new.is_finite
        closes = closes and merit.violation(new) <= merit.violation(centre) + noise
        is_worse = gain < -noise and not closes
        return not is_worse and state.tries[self] <= LEVEL_STEPS

    def _progress(self, length: float) -> Progress:
        """Go on only while the steps get shorter."""
        converges = length < HIT * self._last_length
        self._last_length = length
        return Progress.GOES_ON if converges else Progress.FAILS


class _Face:
    """The rows and kinks that the last subproblem came to rest on."""

    def __init__(self, state: State) -> None:
        last = state.last
        assert last is not None
        plan = last.subproblem.plan
        point = state.point
        self._state = state
        self._most_kinks = max(MOST_KINKS, 2 * last.subproblem.program.width)
        self._penalised = state.has_slack & (state.merit.excess(point) > 0)
        #: By row: it counts as a constraint, and not through its penalty.
        self.enforced = ~either_side(self._penalised)
        self.radii = plan.radius[point.graph.variables]
        self.is_vertex = last.subproblem.program.is_linear  # the simplex method ends on its rows
        #: By variable: rows and kinks within this distance count as active.
        self.near = state.run.limits(point).activity(point.x)
        self._binding: Mask = np.zeros(len(self.enforced), dtype=bool)
        if not self.is_vertex:
            self.near = np.maximum(self.near, NEAR * self.radii)
            sizes = np.abs(state.multipliers) * plan.slack_radius
            self._binding = sizes > NEAR * min(state.radii.unit, sizes.max(initial=0.0))

    def step_from(self, point: Evaluation, near: Vector) -> tuple[Examination, Balance, Vector]:
        """The Newton step from `point`, on the rows and kinks within `near`: the examination that
        found those, the solution of its system, and the new variables."""
        limits = self._state.run.limits(point)
        question = replace(self._state.question(self._penalised), point=point)
        around = limits.neighbourhood(point.x)
        examination = Examination(question, near, around, self._binding)
        if examination.site.kink_rows > self._most_kinks:
            near = limits.activity(point.x)
            examination = Examination(question, near, around)
        allowed = np.maximum(near, limits.negligible(point.x))
        return examination, *newton_point(examination, self.radii, allowed)


def _without_residue(state: State, point: Evaluation) -> Evaluation:
    """The point with variables that are zero up to rounding set to zero, if that is no worse. The
    audit forgives a zero no rounding error, so such a residue would fail it."""
    x = state.without_residue(point.x)
    if np.array_equal(x, point.x):
        return point
    cleared = state.run.evaluate(x, point.gamma)
    return cleared if state.merit.gain(point, cleared) >= 0 else point
