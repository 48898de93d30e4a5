"""Remedies for a point that fails the audit, which also says where the descent is."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_adc.algorithm.explorer import Explorer
from pyomo_adc.algorithm.penalties import Penalties
from pyomo_adc.algorithm.radii import GROWTH, SPAN
from pyomo_adc.algorithm.state import State
from pyomo_adc.algorithm.steps.cuts import Bundles
from pyomo_adc.algorithm.steps.majorizer import Majorizer
from pyomo_adc.algorithm.steps.projection import NEAR
from pyomo_adc.convex.affine import Vector
from pyomo_adc.graph.evaluation import Evaluation

TRIES = 4  # of one remedy in one place, so that the loop ends
DESCENT_TRIES = TRIES**2  # more, since each crosses one kink and many may meet in one place


class Refine:
    """Rescale the steps when they have stalled because larger costs hide the variables that fail.

    The largest `|residual| * extent` of those becomes the unit of cost. The audit's multipliers
    replace the solver's, so that the next plan cancels the costs that affine rows balance.
    """

    def __init__(self, penalties: Penalties) -> None:
        self._penalties = penalties

    def apply(self, state: State) -> bool:
        verdict = state.verdict
        if verdict.first.holds or state.tries[self] >= TRIES:
            return False
        found = verdict.first
        examination = verdict.examination
        lengths = examination.system.completed(state.radii.extent)
        gains = (np.abs(found.residual) * lengths)[found.failing]
        unit = gains.max(initial=0.0) * NEAR ** (state.tries[self] // 2)
        state.resume(unit or np.inf)
        state.tries[self] += 1
        if not state.violated(tolerated=True).any():
            state.multipliers = examination.row_multipliers(found)
            self._penalties.lower(state, state.multipliers, np.inf)
        return True


class FollowDescent:
    """Move a little along the audit's direction of descent. The models see one piece at a kink, and
    the audit found descent on another; the move puts the centre on that one."""

    def __init__(self, bundles: Bundles) -> None:
        self._bundles = bundles

    def apply(self, state: State) -> bool:
        failure = state.verdict.failure
        has_kinks = bool(state.verdict.examination.site.local.choices)
        if failure is None or not has_kinks or state.tries[self] >= DESCENT_TRIES:
            return False
        state.tries[self] += 1
        centre = state.point
        direction = failure.direction[: len(centre.x)]
        length = np.abs(direction / state.radii.extent).max(initial=0.0)
        if not 0 < length < np.inf:
            return False
        for point in self._points(state, direction / length):
            if state.merit.improves(centre, point):
                state.resume(SPAN * state.merit.gain(centre, point))
                state.move_to(point)
                state.phase = Majorizer.first_phase(state)
                return True
        return False

    def _points(self, state: State, direction: Vector) -> Iterator[Evaluation]:
        """The points to try: ever shorter moves along `direction`, and then a step from beside the
        centre."""
        centre = state.point
        share = 1 / GROWTH
        while share > NEAR**2:
            yield state.run.evaluate(centre.x + share * direction, centre.gamma)
            share /= GROWTH
        # Where the piece is curved, only a step on it gets back to the rows.
        explorer = Explorer(state, self._bundles, "tie")
        nudged = explorer.evaluate(centre.x + np.sqrt(NEAR) * direction)
        new = explorer.step(nudged)
        if new is not nudged:
            yield new
