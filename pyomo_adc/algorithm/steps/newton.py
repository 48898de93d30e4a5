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
from pyomo_adc.audit.balance import RELATIVE, Balance
from pyomo_adc.audit.limits import MET
from pyomo_adc.audit.stationarity import Examination, Question
from pyomo_adc.convex.affine import Affine, Mask, Vector
from pyomo_adc.graph.evaluation import Evaluation
from pyomo_adc.graph.problem import either_side
from pyomo_adc.graph.sample import ROUNDING

#: Of a radius. An interior-point solver leaves a row this far off if its multiplier is near zero.
NEAR = 1e-5
PROJECTIONS = 3  # each squares the miss
LEVEL_STEPS = 12  # that gain nothing measurable in one place: twice what convergence takes
MISSED = 0.01  # of a step's length: how far it may leave the curved kinks that it follows
#: More kinks than this, and than two for each of the subproblem's columns, are near by chance.
MOST_KINKS = 1000


class Progress(Enum):
    CONVERGED = auto()
    GOES_ON = auto()
    FAILS = auto()


class Newton:
    def __init__(self, penalties: Penalties) -> None:
        self._penalties = penalties
        self._has_pieces = False
        self._last_length = np.inf

    def advance(self, state: State) -> bool:
        if state.phase is not Phase.NEWTON:
            return False
        state.tighten()
        progress = self._step(state)
        if progress is not Progress.GOES_ON:
            self._last_length = np.inf
            # At a kink that hides other pieces, a finer unit of cost is the less likely cure.
            patience = 1 if self._has_pieces else IDLE_STEPS
            again = progress is Progress.FAILS and state.idle_steps < patience
            state.phase = Phase.TRUST_REGION if again else Phase.NONE
        return True

    def _step(self, state: State) -> Progress:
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
        self._penalties.cover(state, multipliers, face.unpaid & found.holds)
        merit = state.merit
        new = _without_dust(state, state.run.evaluate(x, centre.gamma))
        is_short = (step <= face.near).all()
        if not is_short and new.is_finite and merit.gain(centre, new) < 0:
            # A step leaves a curved row or kink by about its gain, so two are judged together.
            x = face.step_from(new, np.maximum(face.near, MISSED * step))[2]
            new = state.run.evaluate(x, centre.gamma)
        unforeseen = either_side(merit.excess(new) > 0) & face.unpaid
        unforeseen[examination.rows.which] = False
        gain = merit.gain(centre, new)
        noise = merit.noise(centre, new)
        state.tries[self] += gain <= noise
        # Within the blur a step closes rows at a price that only their exact multipliers show.
        closes = found.holds and is_short and new.is_finite
        closes = closes and merit.violation(new) <= merit.violation(centre) + noise
        is_worse = (gain < -noise and not closes) or (unforeseen.any() and not is_short)
        if is_worse or state.tries[self] > LEVEL_STEPS:
            return Progress.FAILS
        state.move_to(new)
        state.multipliers = np.where(face.unpaid, multipliers, state.multipliers)
        negligible = state.run.limits(centre).negligible(centre.x) + RELATIVE * face.radii
        if found.holds and not unforeseen.any() and (step <= negligible).all():
            return Progress.CONVERGED
        length = float((step / face.radii).max())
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
        self._paid = state.paid & (state.merit.excess(point) > 0)
        self.unpaid = ~either_side(self._paid)
        self.radii = plan.radius[point.graph.variables]
        self.is_vertex = last.subproblem.program.is_linear  # the simplex method ends on its rows
        self.near = state.run.limits(point).activity(point.x)
        self._binding: Mask = np.zeros(len(self.unpaid), dtype=bool)
        if not self.is_vertex:
            self.near = np.maximum(self.near, NEAR * self.radii)
            sizes = np.abs(state.multipliers) * plan.slack_radius
            self._binding = sizes > NEAR * min(state.radii.unit, sizes.max(initial=0.0))

    def step_from(self, point: Evaluation, near: Vector) -> tuple[Examination, Balance, Vector]:
        limits = self._state.run.limits(point)
        question = replace(self._state.question(self._paid), point=point)
        around = limits.neighbourhood(point.x)
        examination = Examination(question, near, around, self._binding)
        if examination.site.kink_rows > self._most_kinks:
            near = limits.activity(point.x)
            examination = Examination(question, near, around)
        allowed = np.maximum(near, limits.negligible(point.x))
        return examination, *_newton_point(examination, self.radii, allowed)


def _without_dust(state: State, point: Evaluation) -> Evaluation:
    """Zero has no rounding error to hide in, so what is left of it is cleared, if no worse."""
    dust = (point.x != 0) & (np.abs(point.x) <= MET * ROUNDING * state.radii.extent)
    if not dust.any():
        return point
    cleared = state.run.evaluate(np.where(dust, 0.0, point.x), point.gamma)
    return cleared if state.merit.gain(point, cleared) >= 0 else point


def restored(state: State, lengths: Vector) -> Vector:
    """The point that Newton's method finds nearest to the state's, and on the rows it misses."""
    point = state.point
    rows = np.ones(len(state.merit.penalties), dtype=bool)
    question = Question(state.problem, point, Affine.constants(0.0), rows, state.merit.tightening)
    near = np.maximum(NEAR * lengths, state.run.limits(point).activity(point.x))
    return _newton_point(Examination(question, near, 0 * near), lengths, near)[1]


def projected(state: State, point: Evaluation, paid: Mask, radii: Vector) -> Evaluation:
    """`point`, moved by the shortest steps back onto the curved rows that are not `paid`, for as
    long as that lowers the penalty function. So a step may follow them whatever their penalties."""
    merit = state.merit
    rows = ~either_side(paid)
    for _ in range(PROJECTIONS):
        if not point.is_finite or not (merit.excess(point) * state.inexact_rows * rows).any():
            break
        question = Question(state.problem, point, Affine.constants(0.0), rows, merit.tightening)
        near = np.maximum(NEAR * radii, state.run.limits(point).activity(point.x))
        x = _newton_point(Examination(question, near, 0 * near), radii, radii, 1 / radii)[1]
        nearer = state.run.evaluate(x, point.gamma)
        if not merit.improves(point, nearer):
            break
        point = nearer
    return point


def _newton_point(
    examination: Examination, radii: Vector, allowed: Vector, slope: Vector | float = 0.0
) -> tuple[Balance, Vector]:
    problem = examination.site.problem
    x = examination.site.point.x
    lengths = examination.system.completed(radii)
    assumed = examination.pieces.assumed() or frozenset()
    found = examination.balance(assumed, True, lengths, examination.allowed(allowed, slope), 1)
    x = problem.clipped(x + found.step[: len(x)])
    bounds = examination.bounds
    binding = bounds.which[found.multipliers[bounds.rows] > 0]
    x[binding % max(len(x), 1)] = np.append(problem.lower, problem.upper)[binding]
    return found, x
