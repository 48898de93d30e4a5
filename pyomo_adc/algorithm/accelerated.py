"""The default method: the double loop, with trial steps inside and the audit as its test."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_adc.algorithm.entry import enter
from pyomo_adc.algorithm.loop import Remedy, Trial
from pyomo_adc.algorithm.outcome import Certificate, Ending, Outcome, Stop
from pyomo_adc.algorithm.penalties import AMPLE, Penalties
from pyomo_adc.algorithm.remedies.descent import TRIES, FollowDescent, Refine
from pyomo_adc.algorithm.remedies.hidden import SolveInnerAgain
from pyomo_adc.algorithm.remedies.penalty import RaisePenalty, Restart
from pyomo_adc.algorithm.remedies.release import ReleasePrices
from pyomo_adc.algorithm.remedies.rounding import rounded
from pyomo_adc.algorithm.remedies.saddle import LeaveSaddle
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


#: The first outer iteration whose gamma is small enough for a success at the default tolerance.
FINE = 10
SATURATED = (
    "A long product, a high power or a function such as exp is so flat there that its slope rounds "
    "to zero. Start where it is less flat, or work with its logarithm."
)


def gamma_of(run: Run) -> float:
    """The gamma of outer iteration `k`: the user's schedule's, or else `4^-k` down to a floor."""
    schedule = run.settings.schedule
    return schedule.gamma(run.k) if schedule else max(GAMMA_RATIO**run.k, LAST_GAMMA)


class Accelerated:
    """The default method. It descends on the penalty function, mostly by trial steps, and succeeds
    only at a point that passes the audit."""

    def __init__(self, state: State, is_bare: bool = False, audits_first: bool = False) -> None:
        """If it `is_bare`, it stops at the first stationary point, and neither leaves saddles nor
        restarts. `audits_first` suits a point that should be stationary, which a step may blur."""
        bundles = Bundles(state.point)
        penalties = Penalties()
        self._run = state.run
        self._state = state
        self._true_step = TrueStep(bundles, penalties)
        self._certified: Outcome | None = None
        self._begun = False
        self._audits_first = audits_first
        self._penalties = penalties
        self.trials: Sequence[Trial] = (
            Runaway(state),
            Majorizer(penalties),
            TrustRegion(bundles, penalties),
            Newton(penalties),
        )
        self._early: list[Remedy] = [
            RaisePenalty(penalties, AMPLE),
            ReleasePrices(),
            FollowDescent(bundles),
        ]
        later: list[Remedy] = [Refine(penalties), RaisePenalty(penalties)]
        if not is_bare:
            self._early += [LeaveSaddle(bundles), SolveInnerAgain(bundles)]
            later = [*later, Restart(state.point.x)]
        self._late = self._early + later
        state.radii.lengths = state.radii.lengths / (state.run.settings.proximal_weight or 1.0)

    @property
    def remedies(self) -> Sequence[Remedy]:
        """The remedies, in order. A coarse approximation only guides the next, so it gets few."""
        return self._late if self._is_final() else self._early

    def begin(self, state: State) -> None:
        """Choose the first kind of step. In later outer iterations, evaluate the centre at the new
        gamma, move it onto the convex rows, and cut the penalties back."""
        if not self._begun:
            state.phase = Phase.NONE if self._audits_first else Majorizer.first_phase(state)
            self._begun = True
        elif not state.point.is_true:
            run = state.run
            state.move_to(enter(run, run.evaluate(state.point.x, gamma_of(run))))
            state.set_penalties(
                np.minimum(state.merit.penalties, AMPLE * state.natural_penalties())
            )
            state.resume()
            state.tries.clear()

    def is_settled(self, state: State) -> bool:
        """Whether no trial step is due, and the audit's first piece is stationary. A point that
        passes the whole audit is noted as a success on the way."""
        if state.phase is not Phase.NONE:
            return False
        if state.verdict.stationary and self._is_final() and state.point.is_true:
            self._note_success(state, state.run.judge(state.point))
        return state.verdict.first.holds

    def true_step(self, state: State) -> bool:
        """Take a true step, unless `TRIES` were taken here. Return True if it gained, or if tries
        are left and a trial step is still due."""
        state.tries[self] += 1
        due = state.phase
        if state.tries[self] <= TRIES and self._true_step.take(state):
            state.phase = Phase.TRUST_REGION
            return True
        return due is not Phase.NONE and state.tries[self] <= TRIES

    def conclude(self, state: State) -> Outcome | None:
        """The certified outcome, once gamma is small enough. Raise `Stop` if there is none and
        gamma can fall no further."""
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
        if not point.feasible:
            raise Stop(Ending.NO_SOLUTION)
        raise Stop(Ending.STALLED, cause_of_stall(state))

    def _note_success(self, state: State, point: Point) -> None:
        """Keep the outcome at a stationary point, if it is feasible and no other prices refute it.
        Remedies may still try for a better point, or for rows that hold to rounding."""
        if state.violated(tolerated=True).any() and state.point.is_true:
            return
        if not point.feasible and state.problem is state.run.problem:
            return
        if state.refutation is None:
            self._certified = success(state, point)

    def _is_final(self) -> bool:
        """Whether the approximations are close enough to certify."""
        share = 1.0 if self._run.settings.schedule else NEGLIGIBLE
        return self._is_last() or self._gamma <= share * self._run.settings.tolerance

    def _is_last(self) -> bool:
        """Whether no closer approximation can follow."""
        return self._state.point.is_true or self._gamma <= LAST_GAMMA

    @property
    def _gamma(self) -> float:
        """The point's own gamma, which is coarser than the schedule's after a new start."""
        return float(np.max(self._state.point.gamma))


def cause_of_stall(state: State) -> str:
    """A sentence on why the audit did not pass at a feasible point, if the cause is known."""
    verdict = state.verdict
    if verdict.is_saturated:
        return SATURATED
    if verdict.stationary or not verdict.examination.pieces.choices:
        return ""
    if verdict.failure is None:
        return "So many smooth pieces meet at the point that the test cannot cover them all."
    return "The test sees descent on one of the pieces that meet there, but no step gains by it."


def success(state: State, point: Point) -> Outcome:
    """The outcome at a state that has passed the audit. `point` is its centre, or that rounded."""
    examination = state.verdict.examination
    return Outcome(
        Ending.OPTIMAL if state.problem.is_convex else Ending.STATIONARY,
        point=point,
        certificate=_certificate(state, point),
        multipliers=examination.row_multipliers(state.verdict.first),
        reduced_costs=examination.reduced_costs(state.verdict.first),
    )


def _certificate(state: State, point: Point) -> Certificate:
    """`eta` is the largest residual, as a share of the terms that add up to it. `beta` is the
    largest Newton step as a share of its variable's move, plus the distance to the rounded
    `point`."""
    found = state.verdict.first
    x = state.point.x
    variables = slice(len(x))
    share = NEGLIGIBLE * state.run.settings.tolerance
    sizes = positive(state.run.limits(state.point).negligible(x) / share)
    parts = found.contributions + abs(found.hessian) @ state.verdict.examination.allowed(sizes).step
    relative_residuals = np.abs(found.residual) / positive(parts)
    eta = relative_residuals[variables].max(initial=0.0)
    distances = np.minimum(np.abs(found.step[variables]) / sizes, share)
    beta = (distances + np.abs(point.x - x) / state.radii.extent).max(initial=0.0)
    return Certificate(float(eta), float(beta), state.run.k)
