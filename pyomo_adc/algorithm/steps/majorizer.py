"""Steps of subproblem (30), whose models lie above the problem everywhere."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_adc.algorithm.entry import enter, stretched
from pyomo_adc.algorithm.penalties import Penalties
from pyomo_adc.algorithm.planning import SOLVER_ERROR, scales
from pyomo_adc.algorithm.radii import SPAN
from pyomo_adc.algorithm.state import Phase, State
from pyomo_adc.algorithm.steps.cuts import Bundles
from pyomo_adc.algorithm.steps.trust_region import PROXIMAL
from pyomo_adc.algorithm.subproblem import Step
from pyomo_adc.algorithm.unboundedness import check_for_ray
from pyomo_adc.convex.solution import Status

HORIZON = 1e5  # radii. A bound beyond it is first left out: it may only stand for infinity.


class Majorizer:
    """Steps of (30) with no proximal term and no trust region, which it does not need where all
    rows are convex. For a convex problem such a step is the problem itself."""

    def __init__(self, penalties: Penalties) -> None:
        self._penalties = penalties
        #: The share of the usual radii that the next LP is scaled for. It is below 1 in refinement.
        self._scale = 1.0

    @staticmethod
    def applies(state: State) -> bool:
        """Whether subproblems state every row exactly, and no term is approximated or
        linearised."""
        return (state.exact == state.problem.sides).all() and not state.point.inexact().any()

    @staticmethod
    def first_phase(state: State) -> Phase:
        """The kind of step that a descent from the state's point should begin with."""
        return Phase.MAJORIZE if Majorizer.applies(state) else Phase.TRUST_REGION

    def advance(self, state: State) -> bool:
        """Take a step if one is due. Another follows while it finds new pieces or needs refining,
        and then Newton's. If it fails, look for a ray and hand over to the trust region."""
        if state.phase is not Phase.MAJORIZE:
            return False
        centre = state.point
        step = state.last = self._step(state)
        state.phase = Phase.TRUST_REGION
        if not step.is_solved or not step.new.is_finite:
            state.move_to(enter(state.run, centre))
            check_for_ray(state)
            state.set_penalties(state.natural_penalties())
            return True
        self._penalties.take_multipliers(state, step)
        merit = state.merit
        gain = merit.gain(centre, step.new) if centre.is_finite else np.inf
        idle = gain <= merit.noise(centre, step.new)
        if not idle or merit.excess(centre).any():
            state.radii.cover(step.new.x - centre.x)
            state.move_to(step.new)
        again = self._refine_scale(state, step) or (not idle and _has_new_pieces(state, step))
        state.phase = Phase.MAJORIZE if again else Phase.NEWTON
        return True

    def _refine_scale(self, state: State, step: Step) -> bool:
        """Set the scale of the next step, and return True if that is to refine this one.

        Within the solver's tolerance, an LP's solution misses rows, or stops short of those that
        have multipliers. The LP is then solved again at the scale of that error.
        """
        if not step.subproblem.program.is_linear:
            return False
        radius = step.subproblem.plan.slack_radius
        missed = state.merit.excess(state.point) * state.violated(tolerated=False) / radius
        short = state.room_with_multiplier() / radius * state.problem.is_convex
        share = np.maximum(missed, short * (short < 1 / SPAN)).max(initial=0.0)
        refines = 0 < share < 1 / SPAN
        self._scale = self._scale * share if refines else 1.0
        return refines

    def _step(self, state: State) -> Step:
        """Solve (30) without the bounds beyond the horizon, and again with them if they matter."""
        problem = state.problem
        lengths = stretched(problem, state.point, problem.sides, state.radii.lengths)
        plan = scales(state, lengths, np.inf).plan
        plan = replace(plan, hard=problem.sides, elastic=np.zeros_like(plan.hard), shifts=None)
        plan = replace(
            plan, radius=self._scale * plan.radius, slack_radius=self._scale * plan.slack_radius
        )
        merit = state.merit if self._scale == 1 else state.merit.without_rounding(state.point)
        kind = "convex" if problem.is_convex else "true"
        horizon = HORIZON * self._scale * lengths
        step = state.run.step(kind, merit, state.point, replace(plan, horizon=horizon))
        gaps = np.array([state.point.x - problem.lower, problem.upper - state.point.x])
        has_left_out_bounds = ((gaps > horizon) & (gaps < np.inf)).any()
        if has_left_out_bounds and not _is_within_bounds(step):
            return state.run.step(kind, merit, state.point, plan)
        return step


class TrueStep:
    """Subproblem (30) on the penalty function, within the radii."""

    def __init__(self, bundles: Bundles, penalties: Penalties) -> None:
        self._bundles = bundles
        self._penalties = penalties

    def take(self, state: State) -> bool:
        """Solve it, and move there if that lowers the penalty function. Return True if so."""
        radii = state.radii
        found = scales(state, radii.lengths, SPAN * radii.unit)
        plan = replace(
            found.plan,
            proximal=PROXIMAL * found.unit / found.radii**2,
            radii=found.radii,
            stand_ins=self._bundles.for_true_step(radii.extent, state.run.settings.tolerance),
        )
        centre = state.point
        step = state.last = state.run.step("true", state.merit, centre, plan)
        if not step.is_solved:
            return False
        self._penalties.take_multipliers(state, step)
        if not state.merit.improves(centre, step.new):
            return False
        radii.grow(
            step.new.x - centre.x, found.radii, state.merit.gain(centre, step.new), found.unit
        )
        state.move_to(step.new)
        return True


def _is_within_bounds(step: Step) -> bool:
    """Whether a step that left out some bounds had no need of them."""
    if not step.is_solved:
        return step.status is not Status.UNBOUNDED
    return bool((step.solution.point[step.subproblem.x] == step.new.x).all())


def _has_new_pieces(state: State, step: Step) -> bool:
    """Whether the step reached other pieces of a concave kink, and no smooth node was its tangent:
    the next majorizer is then as good as this one, where a curved one would crawl."""
    if state.problem.is_convex:
        return False
    centre = step.centre
    used = step.subproblem.model.used
    gaps = np.where(used, centre.gaps(step.new), 0.0).max(axis=0)
    inexact = gaps > SOLVER_ERROR * step.subproblem.plan.radius
    layers = centre.graph.layers
    if any(inexact[layer.slots].any() for layer in layers if layer.smooth):
        return False
    # From the new point, the centre shows the pieces that the step only arrived at.
    behind = used[1] & (step.new.gaps(centre)[1] > SOLVER_ERROR * step.subproblem.plan.radius)
    return any((inexact | behind)[layer.slots].any() for layer in layers if not layer.smooth)
