"""What a true step says about stationarity, as in the proof of the paper's Proposition 7."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_adc.algorithm.run import Step
from pyomo_adc.algorithm.subproblem import Goal
from pyomo_adc.convex.affine import Vector
from pyomo_adc.graph.problem import Problem


@dataclass(frozen=True)
class Measures:
    gaps: Vector  # by slot, between the models in use and the function, at the new point
    smoothness: float  # the paper's l
    multipliers: float  # max(1, sum |multipliers|)

    @staticmethod
    def of(problem: Problem, goal: Goal, step: Step, slot_units: Vector | float = 1.0) -> Measures:
        """A multiplier counts if its term's model was inexact, or its row is elastic."""
        centre, size = step.centre, problem.graph.size
        gaps = np.where(step.used, centre.gaps(step.new), 0.0).max(axis=0)
        smoothness = np.zeros(size)
        for slots, evaluator, sample in centre.layers():
            smoothness[slots] = evaluator.smoothness(sample)
        prices = np.abs(step.multipliers)
        if not step.solution.multipliers:  # the penalty bounds a multiplier that is not known
            active = problem.rows(step.new.values) + goal.tightening > -1e-6 * goal.units.rows
            prices = np.where(goal.is_elastic & active, goal.penalties / goal.units.rows, 0.0)
        weights = goal.objective.transposed(np.ones(1) / goal.units.objective, size)
        influence = step.new.influence(weights + problem.rows.transposed(prices, size))
        terms = (influence * slot_units)[(gaps > 1e-14 * slot_units) | (smoothness > 0)].sum()
        rows = (prices * goal.units.rows)[goal.is_elastic].sum()
        return Measures(gaps, float(smoothness.max(initial=0.0)), max(1.0, terms, rows))

    def eta(self, weight: float, length: float) -> float:
        return self.multipliers * (weight + self.smoothness) * length
