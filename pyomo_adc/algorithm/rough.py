"""The default method without its audit, for a point that will probably not be the answer."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_adc.algorithm.accelerated import Accelerated
from pyomo_adc.algorithm.loop import Remedy
from pyomo_adc.algorithm.outcome import Ending, Outcome, Stop
from pyomo_adc.algorithm.penalties import AMPLE
from pyomo_adc.algorithm.remedies.penalty import RaisePenalty, Restart
from pyomo_adc.algorithm.remedies.rounding import rounded
from pyomo_adc.algorithm.state import Phase, State
from pyomo_adc.algorithm.steps.majorizer import Majorizer

#: A descent is given up after so many steps, if `HORIZON` more of each would not beat the rival.
SHORT_STEPS = 3
HORIZON = 10.0
SAME_BASIN = 0.05  # of the way from its start to the rival: with so little left, it will end there
HOPELESS = "The descent would not have reached the best point."


class Rough(Accelerated):
    """It takes trial steps until they gain little. Newton's only close rows that are missed."""

    def __init__(self, state: State) -> None:
        super().__init__(state, is_bare=True)
        self.trials = (self, *self.trials)
        self._repairs: list[Remedy] = [RaisePenalty(self._penalties, AMPLE), Restart(state.point.x)]
        self._reached = np.inf
        self._last = state.point
        self._first = state.point.x
        self._short_steps = 0
        #: Then a step leaves nothing for a shorter one, unless it has found other pieces.
        self._is_polyhedral = Majorizer.applies(state) and not any(
            layer.smooth for layer in state.problem.graph.layers
        )

    @property
    def remedies(self) -> Sequence[Remedy]:
        return self._repairs if self._state.violated(tolerated=True).any() else ()

    def advance(self, state: State) -> bool:
        """Where Newton's step is due at a feasible point, go back to the trust region or stop."""
        self._check_hope(state)
        if state.phase is Phase.NEWTON and not state.violated(tolerated=True).any():
            objective = float(state.problem.objective(state.point.values)[0])
            goes_on = objective < self._reached - state.run.least_gain * abs(objective)
            is_due = goes_on and not self._is_polyhedral and not state.idle_steps
            state.phase = Phase.TRUST_REGION if is_due else Phase.NONE
            self._reached = objective
        return False

    def _check_hope(self, state: State) -> None:
        """Raise `Stop` once steps in a row are far too short to beat the run's rival, or once they
        have nearly led to that point."""
        rival = state.run.rival
        if rival is None or state.point is self._last or not state.point.is_true:
            return
        before, now = (state.problem.objective(p.values)[0] for p in (self._last, state.point))
        self._last = state.point
        is_short = now - rival.objective > HORIZON * max(before - now, 0.0)
        self._short_steps = self._short_steps + 1 if is_short else 0
        left, whole = (
            np.abs(x - rival.x) / state.radii.extent for x in (state.point.x, self._first)
        )
        is_same = now > rival.objective and left.max() < SAME_BASIN * whole.max()
        if self._short_steps >= SHORT_STEPS or is_same:
            raise Stop(Ending.STALLED, HOPELESS)

    def is_settled(self, state: State) -> bool:
        return state.phase is Phase.NONE

    def conclude(self, state: State) -> Outcome | None:
        """The run's best point, once the approximations are close."""
        self._reached = np.inf
        if not self._is_final():
            return None
        rounded(state)
        return Outcome(Ending.STALLED, point=state.run.best)
