"""Trial steps of second order within the radii.

Smooth nodes are their tangents, and the Lagrangian's Hessian, made convex, is added to the cost.
Kinks stay as they are, and optimal values are tangents with cuts.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_adc.algorithm.merit import Merit
from pyomo_adc.algorithm.penalties import Penalties
from pyomo_adc.algorithm.planning import SOLVER_ERROR, Scales, scales
from pyomo_adc.algorithm.radii import GROWTH, HIT, SPAN
from pyomo_adc.algorithm.state import IDLE_STEPS, Phase, State
from pyomo_adc.algorithm.steps.curvature import lagrangian
from pyomo_adc.algorithm.steps.cuts import Bundles, Errors
from pyomo_adc.algorithm.steps.projection import projected
from pyomo_adc.algorithm.subproblem import Step
from pyomo_adc.convex.affine import Affine
from pyomo_adc.graph.evaluation import memory_length
from pyomo_adc.graph.sample import finite, tangent_gap

ACCEPTED = 0.05  # of the predicted gain; the usual thresholds of trust-region methods
GOOD = 0.6
SHORT = ACCEPTED  # of the radii: after a shorter step, Newton's can finish
WORSENED = ACCEPTED**2  # of a row's radius: a rise in its violation that is no accident
#: Of the predicted gain. A cut that misses the centre by less was lacking there, at any radius.
NEW_PIECE = 0.1
NULL_STEPS = 4  # in one place, for each cut that a kink may need; then the radii shrink anyway
#: Of the unit of cost, for a step to the radius. It only keeps indifferent variables in place.
PROXIMAL = 1e-3


class TrustRegion:
    """Sequential convex programming on the penalty function. A step is kept if
    `gain / predicted gain >= ACCEPTED`."""

    def __init__(self, bundles: Bundles, penalties: Penalties) -> None:
        self._bundles = bundles
        self._penalties = penalties
        #: Of the convex part of the Hessian. Less is used while steps gain more than it promises.
        self._share = 1.0

    def advance(self, state: State) -> bool:
        if state.phase is not Phase.TRUST_REGION:
            return False
        state.tighten()
        found = self._scales(state)
        step = state.last = state.run.step("trial", state.merit, state.point, found.plan)
        if step.is_solved:
            self._judge(state, step, found)
        else:
            self._recover(state, found)
        return True

    def _scales(self, state: State) -> Scales:
        """Plan the next step: its radii, proximal term, cuts and convex Hessian."""
        radii = state.radii
        curved = None
        if any(layer.smooth for layer in state.problem.graph.layers) or not state.point.is_true:
            curved = lagrangian(state, radii.lengths)
        diagonal = 0.0 if curved is None else curved.diagonal
        found = scales(state, radii.lengths, radii.unit, diagonal)
        curvature: Affine | None
        if curved is None:
            curvature = None
        elif state.run.subsolver.is_linear:
            curvature = Affine.stack([])  # tangents, with no squares
        else:
            curvature = curved.squares(self._share, found.radii)
        # Valid cuts end at a vertex, which only an LP finds exactly.
        is_linear = self._bundles.are_valid and curved is None
        plan = replace(
            found.plan,
            proximal=None if is_linear else PROXIMAL * found.unit / found.radii**2,
            radii=found.radii,
            stand_ins={**self._bundles.for_trial(radii.extent), **state.stand_ins},
            curvature=curvature,
        )
        return found._replace(plan=plan)

    def _judge(self, state: State, step: Step, found: Scales) -> None:
        """Compare the gain with the predicted one, and try to repair a poor step before concluding.

        A step that promises nothing hands over to Newton's. One that gains by violation raises the
        penalties, and is not kept.
        """
        self._penalties.take_multipliers(state, step)
        merit = state.merit
        centre = state.point
        predicted = step.predicted(merit)
        gain = merit.gain(centre, step.new)
        noise = merit.noise(centre, step.new)
        is_faint = predicted <= SOLVER_ERROR * SPAN * found.unit
        if predicted <= noise or (is_faint and gain <= noise):
            state.radii.unit = found.unit / SPAN
            state.idle_steps += 1
            state.phase = Phase.NEWTON
            return
        if _gains_by_violation(merit, step, predicted) and self._penalties.raise_on(
            state, state.has_slack
        ):
            state.radii.unit = np.inf
            return
        ratio = _ratio(merit, step, predicted)
        if ratio >= ACCEPTED:
            state.idle_steps = 0
        if (ratio < GOOD or self._bundles.are_valid) and self._bundles and step.new.is_finite:
            errors = self._add_cuts(state, step, accepted=ratio >= ACCEPTED)
            if ratio < ACCEPTED and self._waits_for_cuts(state, errors, predicted):
                return
            self._bundles.forget()
        if ratio < GOOD and self._is_curved(step):
            step = replace(step, new=projected(state, step.new, state.has_slack, found.radii))
        if _ratio(merit, step, predicted) < ACCEPTED:
            step = self._corrected(state, step)
        self._conclude(state, step, found, predicted)

    def _conclude(self, state: State, step: Step, found: Scales, predicted: float) -> None:
        """Keep the step or not, and set the radii, the penalties and the kind of the next step."""
        ratio = _ratio(state.merit, step, predicted)
        move = step.new.x - step.centre.x
        length = float(np.abs(move / found.radii).max(initial=0.0))
        stopped = length >= HIT
        if ratio > 2 - GOOD:
            self._share /= GROWTH
        elif ratio < GOOD:
            self._share = 1.0
        is_on_cuts = self._bundles.are_valid and step.subproblem.program.is_linear
        if is_on_cuts:
            state.radii.follow_cuts(ratio, stopped, predicted)
        elif ratio >= GOOD:
            state.radii.grow(move, found.radii, predicted, found.unit, self._is_curved(step))
        elif ratio >= ACCEPTED:
            state.radii.unit = predicted
        else:
            # The minimum of a parabola through the slope that was promised and the gain that came.
            factor = max(1 / (2 * (1 - ratio)), 1 / GROWTH)
            state.radii.shrink(found.radii, factor * (length or 1.0), move)
            state.radii.unit = factor * predicted
        if ratio >= ACCEPTED:
            state.move_to(step.new)
        if self._penalties.steer(state, step, stopped):
            state.radii.unit = np.inf
        elif is_on_cuts:
            return
        elif ratio >= ACCEPTED and (length < SHORT or (self._is_smooth(state) and not stopped)):
            state.phase = Phase.NEWTON

    def _waits_for_cuts(self, state: State, errors: Errors, predicted: float) -> bool:
        """Whether a step failed on a piece that reaches the centre. A shorter one would meet the
        same piece, so the radii stay while the cuts of that kink gather."""
        state.tries[self] += 1
        has_tries = state.tries[self] <= NULL_STEPS * memory_length(state.problem.graph)
        is_at_kink = errors.kept < NEW_PIECE * predicted < errors.other
        return self._bundles.are_valid and has_tries and is_at_kink

    def _is_curved(self, step: Step) -> bool:
        """Whether the model had all of the problem's second derivatives."""
        has_hessian = step.subproblem.plan.curvature is not None
        return has_hessian and step.centre.is_true and not self._bundles

    @staticmethod
    def _is_smooth(state: State) -> bool:
        return all(layer.smooth for layer in state.problem.graph.layers)

    def _recover(self, state: State, found: Scales) -> None:
        """Shorten the radii after a step that no solver could take. Give up after `IDLE_STEPS`."""
        state.radii.shrink(found.radii, 1 / GROWTH, found.radii)
        state.idle_steps += 1
        state.phase = Phase.TRUST_REGION if state.idle_steps < IDLE_STEPS else Phase.NONE

    def _corrected(self, state: State, step: Step) -> Step:
        """The same step solved again, with each tangent moved by its error at the step's end; or
        `step`, if that is no better. This second-order correction lets steps follow curved rows and
        kinks."""
        plan = step.subproblem.plan
        layers = state.problem.graph.layers
        is_bare = state.problem.affine_rows.all() and self._is_smooth(state)
        if plan.curvature is None or is_bare or not step.new.is_finite:
            return step
        errors = np.zeros(state.problem.graph.size)
        change = step.new.values - step.centre.values
        for layer, before, after in zip(layers, step.centre.samples, step.new.samples, strict=True):
            errors[layer.slots] = finite(tangent_gap(before, after, change))
        again = state.run.step("trial", state.merit, step.centre, replace(plan, corrections=errors))
        has_moved = again.is_solved and again.new is not step.centre
        return again if has_moved and state.merit.gain(step.new, again.new) > 0 else step

    def _add_cuts(self, state: State, step: Step, accepted: bool) -> Errors:
        """Keep tangents as cuts, from whichever end of the step will not be the next centre."""
        problem = state.problem
        penalties = state.merit.penalties * state.inexact_rows
        weights = np.abs(problem.costs)
        weights += problem.rows.magnitudes.transposed(penalties, problem.graph.size)
        influence = np.maximum(step.centre.influence(weights), step.new.influence(weights))
        pair = (step.centre, step.new) if accepted else (step.new, step.centre)
        return self._bundles.add(*pair, influence)


def _gains_by_violation(merit: Merit, step: Step, predicted: float) -> bool:
    """Whether the step raises the penalty term: by a share of its predicted gain, or at all if some
    row's violation grows by a share of that row's radius."""
    repaired = step.repaired(merit)
    worsened = (step.slacks - merit.excess(step.centre)) / step.subproblem.plan.slack_radius
    if (worsened > WORSENED).any():
        return repaired < 0.0
    return repaired < -ACCEPTED * predicted


def _ratio(merit: Merit, step: Step, predicted: float) -> float:
    """`gain / predicted`. It is 0 if the gain is far too large and some violation was not halved,
    since that shows a pole of the objective which no penalty outweighs."""
    ratio = merit.gain(step.centre, step.new) / predicted
    at_pole = ratio > GROWTH and (2 * merit.excess(step.new) > merit.excess(step.centre)).any()
    return 0.0 if at_pole else ratio
