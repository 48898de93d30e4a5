"""The units in which the paper's method measures steps, the objective and the rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_adc.algorithm.radii import TINY, paper_lengths
from pyomo_adc.algorithm.state import State
from pyomo_adc.convex.affine import Vector
from pyomo_adc.convex.conditioning import positive

PAPER_WEIGHT = 5.0  # lambda in the paper's experiments
MAGNIFIED = 50.0  # a tiny objective is made to span this, so that the weight hardly brakes it


@dataclass(frozen=True)
class PaperUnits:
    """The units of (29) and (39). They are the user's, except for tiny boxes and functions."""

    lengths: Vector  # by variable
    objective: float
    rows: Vector
    weight: float  # lambda, of the proximal term
    row_sizes: Vector  # how much each row changes over the first radii

    @staticmethod
    def of(state: State) -> PaperUnits:
        """Choose the units from how much each function changes around the state's point."""
        problem = state.problem
        settings = state.run.settings
        lengths = paper_lengths(problem, settings)
        magnitudes = np.minimum(np.abs(state.point.x), state.radii.extent)
        radius = state.point.change(np.maximum(lengths, magnitudes))
        size = float(positive(problem.objective.largest(radius))[0])
        tiny = size < TINY and settings.proximal_weight is None
        sizes = positive(problem.rows.largest(radius))
        return PaperUnits(
            lengths,
            size / MAGNIFIED if tiny else 1.0,
            np.where(sizes < TINY, sizes, 1.0),
            settings.proximal_weight or PAPER_WEIGHT,
            sizes,
        )

    def length(self, step: Vector) -> float:
        """`|step / lengths|`, in the Euclidean norm."""
        return float(np.linalg.norm(step / self.lengths))
