"""Each row's penalty aims at twice its multiplier, and rises tenfold while steps leave a slack."""

from __future__ import annotations

import numpy as np

from pyomo_adc.algorithm.run import Step
from pyomo_adc.algorithm.state import State
from pyomo_adc.convex.affine import Mask, Vector
from pyomo_adc.graph.problem import either_side

FACTOR = 10.0  # one order of magnitude a step
AMPLE = FACTOR**2  # times the natural penalty: above the multiplier of most rows
LARGEST = 1e10  # times the natural penalty; the objective is then lost in rounding
SLACK_NOISE = 1e-6  # of a slack's radius: more than a solver leaves in a slack that is zero
#: After this many falls penalties only rise, so that falls and rises cannot cycle for ever.
MOST_FALLS = 200


class Penalties:
    """The rules that change the penalties. Their values are in `state.merit`."""

    def __init__(self) -> None:
        self._falls = 0

    def raise_on(self, state: State, sides: Mask, largest: float = LARGEST) -> bool:
        """Raise the penalties of these sides tenfold, where they are below `largest` times the
        natural penalty. Return True if any rose."""
        if not sides.any() or not state.problem.objective.values.any():
            return False
        penalties = state.merit.penalties
        natural = state.natural_penalties()
        share = (state.radii.lengths / state.radii.extent).max(initial=0.0)
        nearby = state.natural_penalties(share)
        rising = sides.any(axis=0) & (penalties < largest * np.maximum(natural, nearby))
        if not rising.any():
            return False
        # The others keep up, or the violation would only move from row to row.
        level = FACTOR * (penalties / natural)[rising].min()
        others = np.maximum(penalties, min(level, largest) * natural * state.inexact_rows)
        state.set_penalties(np.where(rising, FACTOR * penalties, others))
        return True

    def cover(self, state: State, multipliers: Vector, rows: Mask) -> None:
        """Make `penalty >= 2 |multiplier|` on these rows, so that the penalty function is exact."""
        needed = 2 * np.abs(multipliers) * rows
        if (needed > state.merit.penalties).any():
            state.set_penalties(np.maximum(state.merit.penalties, needed))

    def take_multipliers(self, state: State, step: Step) -> None:
        """Store a step's multipliers, and which of its slacks are positive. The penalties of its
        hard rows are made to cover their multipliers, which must be done before the step is
        judged."""
        plan = step.subproblem.plan
        state.multipliers = step.multipliers
        state.has_slack = step.slacks > SLACK_NOISE * plan.slack_radius
        # A positive slack makes its multiplier equal the penalty. Any other is a solver's error.
        if step.solution.multipliers:
            state.has_slack &= 2 * np.abs(step.multipliers) > step.subproblem.merit.penalties
        self.cover(state, step.multipliers, ~either_side(plan.elastic))

    def steer(self, state: State, step: Step, stopped: bool) -> bool:
        """Adjust the penalties after a step is judged, and return True if they rose.

        They rise on sides with a slack if the objective changed by over a tenth of the fall in the
        penalty term; or by over half, if a radius `stopped` the step. With no slack they may fall.
        """
        if state.has_slack.any():
            moved = abs(step.subproblem.objective_gain(step.solution))
            factor = 2 if stopped else FACTOR
            is_for_objective = factor * moved > step.repaired(state.merit)
            return is_for_objective and self.raise_on(state, state.has_slack)
        sizes = np.abs(step.multipliers) * step.subproblem.plan.slack_radius
        is_significant = sizes > SLACK_NOISE * state.radii.unit
        self.lower(state, step.multipliers * is_significant, FACTOR**2)
        return False

    def lower(self, state: State, multipliers: Vector, factor: float) -> None:
        """Lower each penalty that is over `4 |multiplier|` toward `2 |multiplier|`, by `factor` at
        most. Rows with no multiplier keep theirs."""
        penalties = state.merit.penalties
        needed = 2 * np.abs(multipliers)
        falling = (needed > 0) & (2 * needed < penalties)
        if falling.any() and self._falls < MOST_FALLS:
            self._falls += 1
            state.set_penalties(
                np.where(falling, np.maximum(needed, penalties / factor), penalties)
            )
