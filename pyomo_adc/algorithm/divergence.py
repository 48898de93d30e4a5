"""When iterates that run away show that the problem is unbounded."""

from __future__ import annotations

import numpy as np

from pyomo_adc.algorithm.outcome import Ending, Stop
from pyomo_adc.algorithm.run import Run
from pyomo_adc.graph.evaluation import Evaluation

FAR = 1e12  # times the start's size


class Divergence:
    def __init__(self, run: Run, start: Evaluation, unit: float) -> None:
        self._run, self._unit = run, unit
        self._limits = FAR * np.maximum(run.problem.largest_scales, np.abs(start.x))
        self._objective = self._first = run.problem.objective(start.values)[0]

    def check(self, point: Evaluation) -> None:
        """Raise `Stop` if the point is far out, feasible, and the objective still falls fast."""
        objective = self._run.problem.objective(point.values)[0]
        fall, self._objective = self._objective - objective, objective
        far = (
            np.abs(point.x) > self._limits
        ).any() or self._first - objective > FAR**2 * self._unit
        if far and self._run.judge(point).feasible:
            raise Stop(Ending.UNBOUNDED if fall > 1e-3 * self._unit else Ending.STALLED)
        if (np.abs(point.x) > FAR * self._limits).any():
            raise Stop(Ending.NO_SOLUTION)
