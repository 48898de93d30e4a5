"""The default method: the double loop, with trial steps inside and the audit as its test."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_adc.algorithm.entry import enter
from pyomo_adc.algorithm.explorer import Starts
from pyomo_adc.algorithm.loop import Remedy, Trial
from pyomo_adc.algorithm.outcome import Certificate, Ending, Outcome, Stop
from pyomo_adc.algorithm.penalties import FACTOR, Penalties
from pyomo_adc.algorithm.remedies.descent import TRIES, FollowDescent, Refine
from pyomo_adc.algorithm.remedies.escape import LeaveSaddle, Search
from pyomo_adc.algorithm.remedies.penalty import RaisePenalty, Restart
from pyomo_adc.algorithm.remedies.rounding import rounded
from pyomo_adc.algorithm.run import Run
from pyomo_adc.algorithm.state import Phase, State
from pyomo_adc.algorithm.steps.cuts import Bundles
from pyomo_adc.algorithm.steps.majorizer import Majorizer, TrueStep
from pyomo_adc.algorithm.steps.newton import Newton
from pyomo_adc.algorithm.steps.trust_region import TrustRegion
from pyomo_adc.algorithm.unboundedness import Runaway, check_for_ray
from pyomo_adc.audit.feasibility import Point
from pyomo_adc.audit.limits import NEGLIGIBLE
from pyomo_adc.convex.conditioning import positive

GAMMA_RATIO = 0.25  # each approximation starts near the last one's solution
LAST_GAMMA = 1e-9  # below it, g and h cancel to fewer digits than the tolerance needs


def gamma_of(run: Run) -> float:
    schedule = run.settings.schedule
    return schedule.gamma(run.k) if schedule else max(GAMMA_RATIO**run.k, LAST_GAMMA)


class Accelerated:
    def __init__(self, state: State, starts: Starts | None) -> None:
        """Without `starts` it stops at the first stationary point."""
        bundles = Bundles(state.point)
        penalties = Penalties()
        self._run = state.run
        self._state = state
        self._true_step = TrueStep(bundles, penalties)
        self._certified: Outcome | None = None
        self._begun = False
        searches = [] if starts is None else [Search(bundles, starts)]
        self.trials: Sequence[Trial] = (
            Runaway(state),
            *searches,
            Majorizer(penalties),
            TrustRegion(bundles, penalties),
            Newton(penalties),
        )
        self._early: list[Remedy] = [RaisePenalty(penalties, FACTOR**2), FollowDescent(bundles)]
        later: list[Remedy] = [Refine(penalties), RaisePenalty(penalties)]
        if starts is not None:
            self._early.append(LeaveSaddle(bundles))
            later = [*searches, *later, Restart(state.point.x)]
        self._late = self._early + later
        state.radii.lengths = state.radii.lengths / (state.run.settings.proximal_weight or 1.0)

    @property
    def remedies(self) -> Sequence[Remedy]:
        """A coarse approximation only guides the next, so little is spent on it."""
        return self._late if self._is_final() else self._early

    def begin(self, state: State) -> None:
        if not self._begun:
            is_found = state.point is state.run.searched
            state.phase = Phase.NONE if is_found else Majorizer.first_phase(state)
            self._begun = True
        elif not state.point.is_true:
            run = state.run
            state.move_to(enter(run, run.evaluate(state.point.x, gamma_of(run))))
            state.set_penalties(
                np.minimum(state.merit.penalties, FACTOR**2 * state.natural_penalties())
            )
            state.resume()
            state.tries.clear()

    def is_settled(self, state: State) -> bool:
        if state.phase is not Phase.NONE:
            return False
        if state.verdict.stationary and self._is_final() and state.point.is_true:
            self._note_success(state, state.run.judge(state.point))
        return state.verdict.first.holds

    def true_step(self, state: State) -> bool:
        state.tries[self] += 1
        due = state.phase
        if state.tries[self] <= TRIES and self._true_step.take(state):
            state.phase = Phase.TRUST_REGION
            return True
        return due is not Phase.NONE and state.tries[self] <= TRIES

    def conclude(self, state: State) -> Outcome | None:
        run = state.run
        if not self._is_final():
            return None
        point = rounded(state)
        if state.verdict.stationary:
            self._note_success(state, point)
        if self._certified is not None:
            return self._certified if run.k >= run.settings.min_outer_iterations else None
        if not self._is_last():
            return None
        check_for_ray(state)
        if state.last is not None:
            state.last.required()
        raise Stop(Ending.STALLED if point.feasible else Ending.NO_SOLUTION)

    def _note_success(self, state: State, point: Point) -> None:
        """Remedies may still try for a better point, or for rows that hold to rounding."""
        if state.violated(tolerated=True).any() and state.point.is_true:
            return
        if not point.feasible and state.problem is state.run.problem:
            return
        examination = state.verdict.examination
        self._certified = Outcome(
            Ending.OPTIMAL if state.problem.is_convex else Ending.STATIONARY,
            point=point,
            certificate=_certificate(state, point),
            multipliers=examination.row_multipliers(state.verdict.first),
            reduced_costs=examination.slot_prices(state.verdict.first),
        )

    def _is_final(self) -> bool:
        """Whether the approximations are close enough to certify."""
        share = 1.0 if self._run.settings.schedule else NEGLIGIBLE
        return self._is_last() or self._gamma <= share * self._run.settings.tolerance

    def _is_last(self) -> bool:
        return self._state.point.is_true or self._gamma <= LAST_GAMMA

    @property
    def _gamma(self) -> float:
        """The point's own, which is coarser than the schedule's after a new start."""
        return float(np.max(self._state.point.gamma))


def _certificate(state: State, point: Point) -> Certificate:
    """The residual over what adds up to it, and the Newton step over each variable's move."""
    found = state.verdict.first
    x = state.point.x
    variables = slice(len(x))
    share = NEGLIGIBLE * state.run.settings.tolerance
    sizes = positive(state.run.limits(state.point).negligible(x) / share)
    parts = found.contributions + abs(found.hessian) @ state.verdict.examination.allowed(sizes).step
    eta = (np.abs(found.residual) / positive(parts))[variables].max(initial=0.0)
    distances = np.minimum(np.abs(found.step[variables]) / sizes, share)
    beta = (distances + np.abs(point.x - x) / state.radii.extent).max(initial=0.0)
    return Certificate(float(eta), float(beta), state.run.k)
