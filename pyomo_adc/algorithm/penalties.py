"""Each row's penalty: about twice its multiplier, and tenfold more while steps choose to pay it."""

from __future__ import annotations

import numpy as np

from pyomo_adc.algorithm.run import Step
from pyomo_adc.algorithm.state import State
from pyomo_adc.convex.affine import Mask, Vector
from pyomo_adc.graph.problem import either_side

FACTOR = 10.0  # one order of magnitude a step
LARGEST = 1e10  # times the natural penalty; the objective is then lost in rounding
PAID = 1e-6  # of a slack's radius: more than a solver leaves in a slack that is zero
#: After this many falls penalties only rise, so that falls and rises cannot cycle for ever.
MOST_FALLS = 200


class Penalties:
    def __init__(self) -> None:
        self._falls = 0

    def raise_on(self, state: State, sides: Mask, largest: float = LARGEST) -> bool:
        """True if some penalty was not yet the largest."""
        if not sides.any() or not state.problem.objective.values.any():
            return False
        penalties = state.merit.penalties
        natural = state.natural_penalties()
        nearby = state.natural_penalties(
            (state.radii.lengths / state.radii.extent).max(initial=0.0)
        )
        rising = sides.any(axis=0) & (penalties < largest * np.maximum(natural, nearby))
        if not rising.any():
            return False
        # The others keep up, or the violation would only move from row to row.
        level = FACTOR * (penalties / natural)[rising].min()
        others = np.maximum(penalties, min(level, largest) * natural * state.inexact_rows)
        state.set_penalties(np.where(rising, FACTOR * penalties, others))
        return True

    def cover(self, state: State, multipliers: Vector, rows: Mask) -> None:
        """Make the penalties on these rows exact."""
        needed = 2 * np.abs(multipliers) * rows
        if (needed > state.merit.penalties).any():
            state.set_penalties(np.maximum(state.merit.penalties, needed))

    def note(self, state: State, step: Step) -> None:
        """Take a step's multipliers. A hard row's must be covered before the step is judged."""
        plan = step.subproblem.plan
        state.multipliers = step.multipliers
        state.paid = step.slacks > PAID * plan.slack_radius
        if step.solution.multipliers:  # a solver's slack is only noise if its row is not priced so
            state.paid &= 2 * np.abs(step.multipliers) > step.subproblem.merit.penalties
        self.cover(state, step.multipliers, ~either_side(plan.elastic))

    def steer(self, state: State, step: Step, stopped: bool) -> bool:
        """After a step is judged. True if penalties rose, because the step paid them although
        no radius `stopped` it, or for the objective's sake."""
        if state.paid.any():
            moved = abs(step.subproblem.objective_gain(step.solution))
            chosen = (2 if stopped else FACTOR) * moved > step.repaired(state.merit)
            return chosen and self.raise_on(state, state.paid)
        sizes = np.abs(step.multipliers) * step.subproblem.plan.slack_radius
        self.lower(state, step.multipliers * (sizes > PAID * state.radii.unit), FACTOR**2)
        return False

    def lower(self, state: State, multipliers: Vector, factor: float) -> None:
        """Toward twice the multipliers, by `factor` at most, on the rows that have one."""
        penalties = state.merit.penalties
        needed = 2 * np.abs(multipliers)
        falling = (needed > 0) & (2 * needed < penalties)
        if falling.any() and self._falls < MOST_FALLS:
            self._falls += 1
            state.set_penalties(
                np.where(falling, np.maximum(needed, penalties / factor), penalties)
            )
