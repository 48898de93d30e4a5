"""A family's terms at one point."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Vector

#: The relative error that a short chain of floating-point operations leaves.
ROUNDING = 4e-15


@dataclass
class Sample:
    """The values and subgradients of a layer's terms at one point.

    An evaluator may subclass it, to keep what its models need.
    """

    values: Vector  # g - h; nan or infinite where a term is undefined
    slopes: Affine  # a subgradient of each term, over slots; the constants are zero
    gamma: Vector  # the family's own gamma of each term; zero means the true function

    def take(self, which: Indices) -> Sample:
        """The sample of the terms `which`, which are ascending."""
        if len(which) == len(self.values):
            return self
        return Sample(self.values[which], self.slopes.take(which), self.gamma[which])


def tangent_gap(centre: Sample, new: Sample, step: Vector) -> Vector:
    """`f(new) - f(centre) - slope'step`: the function minus its tangent at `centre`."""
    return new.values - centre.values - centre.slopes.along(step)


def finite(values: Vector) -> Vector:
    """The values, with zero in place of each that is NaN or infinite."""
    return np.where(np.isfinite(values), values, 0.0)
