"""Each variable's trust radius, and the unit of cost. They start at 1 and correct themselves.

They only choose steps, so a poor radius costs time and never the truth of a status.
"""

from __future__ import annotations

import numpy as np

from pyomo_adc.algorithm.settings import Settings
from pyomo_adc.convex.affine import Vector
from pyomo_adc.graph.problem import Problem

WIDEST_FIRST = 100.0  # a box up to this wide is the first radius; a wider one may be a stand-in
TINY = 0.05  # the paper's weight and tolerance would freeze a box or a function that spans less
GROWTH = 8.0  # reaches any scale in a few steps, and overshoots by one rejection at most
HIT = 0.9  # a step of this share of a radius was stopped by it
#: No column's cost may exceed the unit by more, or the solver would not resolve the expected gain.
SPAN = 1e4


def first_lengths(problem: Problem) -> Vector:
    """By variable, the first radius: `upper - lower` if that is positive and at most
    `WIDEST_FIRST`, or else 1."""
    widths = problem.upper - problem.lower
    return np.where((widths > 0) & (widths <= WIDEST_FIRST), widths, 1.0)


def paper_lengths(problem: Problem, settings: Settings) -> Vector:
    """By variable, its unit of length: 1; or the width of a tiny box, unless the user gave a
    proximal weight."""
    lengths = first_lengths(problem)
    return np.where((lengths < TINY) & (settings.proximal_weight is None), lengths, 1.0)


class Radii:
    """The trust region `|step| <= lengths`, by variable, and the rules that change it."""

    def __init__(self, lengths: Vector) -> None:
        self.lengths = lengths
        #: The largest move so far, and at least the first radius: the range of a variable.
        self.extent = lengths
        #: The gain that the next step is expected to bring.
        self.unit = np.inf
        self._signs = np.zeros(len(lengths))  # of the last good step

    def cover(self, step: Vector) -> None:
        """Widen the radii to hold a step that was taken with no trust region."""
        self.lengths = np.maximum(self.lengths, np.abs(step))

    def grow(
        self, step: Vector, radii: Vector, gain: float, unit: float, curved: bool = False
    ) -> None:
        """Update after a good step within `radii`, which were planned for a gain of `unit`.

        A radius grows by `GROWTH` if it stopped its variable. It does not if the variable turned
        back and the model was not `curved`, since that is only zigzagging.
        """
        hit = np.abs(step) >= HIT * radii
        capped = (hit & (radii < self.lengths)).any()
        signs = np.sign(step)
        factors = np.where((signs * self._signs >= 0) | curved, GROWTH, 1.0)
        self.lengths = np.where(hit, np.maximum(self.lengths, factors * radii), self.lengths)
        self._signs = signs
        self.unit = GROWTH * max(gain, unit * capped) if hit.any() else gain

    def follow_cuts(self, ratio: float, stopped: bool, predicted: float) -> None:
        """Update after a step on cuts that gained `ratio * predicted`, as Linderoth and Wright do.

        A poor step has still left its cuts, so the radii change gently, and shrink only after a
        loss.
        """
        if stopped and ratio >= 0.5:
            factor = 2.0
        elif ratio >= 0:
            factor = 1.0
        else:
            factor = 0.5
        self.lengths = factor * self.lengths
        self.unit = GROWTH * predicted

    def shrink(self, radii: Vector, factor: float, step: Vector) -> None:
        """Update after a poor step within `radii`: `lengths = factor * sqrt(lengths * radii)`. A
        variable that hardly moved is less to blame, and gets `sqrt(factor)` instead."""
        factors = np.where(np.abs(step) > factor * radii, factor, np.sqrt(factor))
        self.lengths = factors * np.sqrt(self.lengths * radii)
