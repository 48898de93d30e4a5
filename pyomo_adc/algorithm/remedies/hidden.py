"""The remedy for a point that is stationary only through variables that the user does not see."""

from __future__ import annotations

import numpy as np

from pyomo_adc.algorithm.entry import Blocked, enter
from pyomo_adc.algorithm.explorer import Explorer
from pyomo_adc.algorithm.remedies.saddle import NUDGES
from pyomo_adc.algorithm.run import Run
from pyomo_adc.algorithm.state import State
from pyomo_adc.algorithm.steps.cuts import Bundles
from pyomo_adc.graph.evaluation import Evaluation


class SolveInnerAgain:
    """Step from two nearby points, at which the inner problems are solved anew.

    An inner problem's hidden variables need not be unique. Where `weight * |y|` has weight zero,
    the variable for `|y|` may rise freely, and then makes any other weight look costly. Just beside
    such a point they are unique again, and show the descent.
    """

    def __init__(self, bundles: Bundles) -> None:
        self._bundles = bundles

    def apply(self, state: State) -> bool:
        problem = state.problem
        if problem.is_convex or not any(each.has_hidden for each in problem.responses):
            return False
        if state.tries[self] or not state.verdict.stationary:
            return False
        state.tries[self] += 1
        x = state.point.x
        nudge = NUDGES[-1] * state.radii.extent * state.run.random.choice((-1.0, 1.0), len(x))
        explorer = Explorer(state, self._bundles, "tie")
        for move in (nudge, -nudge):
            inward = np.where(problem.clipped(x + move) == x, -move, move)
            centre = _answered_nearby(state.run, explorer.evaluate(x + inward))
            if centre is not None and centre.is_finite:
                explorer.step(centre)
            if explorer.adopt():
                return True
        return False


def _answered_nearby(run: Run, point: Evaluation) -> Evaluation | None:
    """The point with its inner problems solved. Outside their domain it is first projected onto the
    convex rows, which include theirs: a random point never meets an equality."""
    try:
        return run.answered(point) or run.answered(enter(run, point))
    except Blocked:
        return None
