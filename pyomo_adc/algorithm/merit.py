"""The penalty function `objective + sum penalty * max(side + tightening, 0)`."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_adc.convex.affine import Affine, Mask, Vector
from pyomo_adc.graph.evaluation import Evaluation
from pyomo_adc.graph.problem import SIGNS, Problem
from pyomo_adc.graph.sample import ROUNDING


@dataclass(frozen=True)
class Merit:
    """The exact penalty function of a problem. Rows have two sides: `row` and `-row`."""

    problem: Problem
    penalties: Vector  # by row, per unit of its violation
    tightening: Vector  # by row

    def excess(self, point: Evaluation) -> Vector:
        """By side and row, `max(side + tightening - rounding error, 0)`."""
        excess = self.problem.excess(point.values, self.tightening)
        return np.maximum(excess - self._rounding(point), 0.0) if excess.any() else excess

    def violation(self, point: Evaluation) -> float:
        """The penalty term: `sum penalty * excess`."""
        return float(self.penalties @ self.excess(point).sum(axis=0))

    def gain(self, old: Evaluation, new: Evaluation) -> float:
        """`merit(old) - merit(new)`, or `-inf` if a step leaves a term's domain. It is summed from
        differences, so that large parts that stay the same cancel exactly."""
        if old.is_finite and not new.is_finite:
            return -np.inf
        repaired = (self.excess(old) - self.excess(new)).sum(axis=0)
        gain = self.problem.objective.along(old.values - new.values)[0] + self.penalties @ repaired
        return -np.inf if np.isnan(gain) else float(gain)

    def noise(self, old: Evaluation, new: Evaluation) -> float:
        """The largest gain from `old` to `new` that rounding alone can cause."""
        rounding = old.rounding * (old.values != new.values)
        noise = np.abs(self.problem.costs) @ rounding
        violated = self.excess(old).any(axis=0)
        if violated.any():
            noise += (self.penalties * violated) @ self.problem.rows.magnitudes.along(rounding)
        return float(noise)

    def improves(self, old: Evaluation, new: Evaluation) -> bool:
        """Whether the penalty function is lower at `new` by more than rounding."""
        return self.gain(old, new) > self.noise(old, new)

    def with_penalties_on(self, sides: Mask) -> Affine:
        """`objective + sum penalty * side` over these sides, as one function of slots."""
        if not sides.any():
            return self.problem.objective
        weights = (SIGNS * sides).sum(axis=0) * self.penalties
        return self.problem.objective + (self.problem.rows * weights).total()

    def without_rounding(self, point: Evaluation) -> Merit:
        """The same function, with each row that is zero at `point` to within rounding shifted so
        that it is exactly zero there."""
        rows = self.problem.rows
        levels = rows(point.values) + self.tightening
        moved = rows - np.where(np.abs(levels) <= self._rounding(point), levels, 0.0)
        return replace(self, problem=replace(self.problem, rows=moved))

    def _rounding(self, point: Evaluation) -> Vector:
        """By row, the rounding error of its value at `point`."""
        rows = self.problem.rows
        return rows.magnitudes.along(point.rounding) + ROUNDING * np.abs(rows.constant)
