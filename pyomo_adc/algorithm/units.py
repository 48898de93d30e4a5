"""The units in which steps, objectives and violations are measured."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_adc.convex.affine import Vector
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.graph.evaluation import Evaluation
from pyomo_adc.graph.problem import Problem

UNPAID = 10.0  # the most that parts of the objective which are zero may add to its unit


@dataclass(frozen=True)
class Units:
    lengths: Vector  # by variable
    objective: float
    rows: Vector
    reaches: Vector | float = np.inf  # by slot, the most that it is expected to move

    @staticmethod
    def at(problem: Problem, point: Evaluation, floors: Vector) -> Units:
        """How much each function changes when a variable changes by its own size."""
        lengths, widths = np.maximum(floors, np.abs(point.x)), problem.upper - problem.lower
        lengths = np.where(widths > 1e-9 * lengths, np.minimum(lengths, 10 * widths), lengths)
        spread = point.spread(lengths)
        # A function that is flat here has a spread of mere rounding errors.
        spread = np.maximum(spread, 1e-8 * np.nan_to_num(np.abs(point.values), posinf=0.0))
        rows = problem.rows.largest(spread)
        rows = np.where(rows > 0, rows, np.abs(problem.rows.constant))
        return Units(lengths, float(positive(problem.objective.largest(spread))[0]), positive(rows))

    def without_unpaid(self, problem: Problem, point: Evaluation) -> Units:
        """A huge penalty that is not being paid must not blunt the test of the other parts."""
        spread = point.spread(self.lengths)
        # A part that is zero at a kink has rounding errors, which the unit must stay above.
        noisy = 1e-6 * point.sensitivity(self.lengths)
        noisy[problem.graph.variables] = 0.0
        is_paid = np.abs(point.values) > 1e-6 * spread
        if not problem.objective.largest(spread * is_paid)[0]:
            return self
        paid = problem.objective.largest(np.where(is_paid, spread, noisy))[0]
        if UNPAID * paid >= self.objective:
            return self
        unit = max(UNPAID * paid, 1e-13 * self.objective)
        reaches = unit / np.abs(problem.objective.transposed(np.ones(1), problem.graph.size))
        lengths = np.minimum(
            np.maximum(reaches[problem.graph.variables], np.abs(point.x)), self.lengths
        )
        return Units(lengths, unit, self.rows, np.maximum(reaches, np.abs(point.values)))

    def length(self, step: Vector) -> float:
        return float(np.linalg.norm(step / self.lengths))

    def resembles(self, other: Units, factor: float) -> bool:
        ratios = np.r_[
            self.lengths / other.lengths, self.objective / other.objective, self.rows / other.rows
        ]
        return bool(ratios.max() <= factor and ratios.min() >= 1 / factor)


def finer_floors(problem: Problem, point: Evaluation, floors: Vector) -> Vector | None:
    """Scales may come from loose bounds. Smaller ones, if they show the objective much finer."""
    finer = np.minimum(
        floors, np.maximum.reduce([np.abs(point.x), floors / 1e3, np.ones(len(floors))])
    )
    if (finer == floors).all():
        return None
    coarse, fine = (Units.at(problem, point, each).objective for each in (floors, finer))
    return finer if fine < coarse / 100 else None


def magnitudes(problem: Problem, point: Evaluation) -> Vector:
    """What each row's violation is compared with: its largest part.

    A row with no constant may have every part near zero. A hundredth of the variables' scales then
    sets its size, but never above 1, and parts that are zero count only if all are. Any row is
    allowed the rounding errors of its variables.
    """
    # A scale is an estimate, so one far above every actual value excuses no violation.
    rows, credible = problem.rows, 1e5 * np.abs(point.x).max(initial=1.0)
    lengths = np.clip(problem.scales, np.abs(point.x), credible)
    slopes, spread = point.sensitivity(lengths), point.spread(lengths / 100)
    constant, slope = np.abs(rows.constant), rows.largest(slopes)
    is_live = np.abs(point.values) > 1e-4 * spread
    sizes = [
        np.maximum(np.minimum(rows.largest(spread * kept), 1.0), 1e-4 * rows.largest(slopes * kept))
        for kept in (is_live, 1.0)
    ]
    bare = np.where(sizes[0] > 0, *sizes)
    floor = np.maximum(1e-7 * slope, np.where(constant > 1e-9 * slope, 0.0, bare))
    return positive(np.maximum.reduce([constant, rows.largest(np.abs(point.values)), floor]))
