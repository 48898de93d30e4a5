"""The expression graph: plain, picklable data.

Every variable and every node owns one slot. A node is a function of affine maps of earlier
slots, and the nodes of one kind and depth form a layer, which is evaluated as a batch.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector, group_sum
from pyomo_adc.graph.family import Family

#: Curvature, as far as the rules prove it, is a set of these bits.
UNKNOWN, CONVEX, CONCAVE, AFFINE = 0, 1, 2, 3


@dataclass
class Graph:
    variables: Indices  # their slots
    layers: list[Family]
    curvature: Indices  # by slot

    @property
    def size(self) -> int:
        return len(self.curvature)

    def by_slot(self, by_variable: Vector) -> Vector:
        full = np.ones(self.size)
        full[self.variables] = by_variable
        return full

    def convex(self, functions: Affine) -> Mask:
        """Which of these functions of slots are proved convex."""
        needed = np.where(functions.values > 0, CONVEX, CONCAVE)
        wrong = (self.curvature[functions.columns] & needed == 0) & (functions.values != 0)
        return group_sum(functions.rows, wrong * 1.0, len(functions)) == 0
