"""The expression graph: plain, picklable data.

Every variable and every node owns one slot. A node is a function of affine maps of other slots,
and the nodes of one kind and depth form a layer, which is evaluated as a batch.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector, group_sum
from pyomo_adc.graph.curvature import AFFINE, CONCAVE, CONVEX
from pyomo_adc.graph.family import Family


@dataclass
class Graph:
    """The variables and the layers of nodes. Each layer reads only variables and earlier layers."""

    variables: Indices  # the slots of the variables
    layers: list[Family]
    curvature: Indices  # by slot
    intervals: Vector  # by slot, a lower and an upper bound on its values
    optional: Mask  # by slot: whether it is a node that only `Selective` nodes read, if any

    @property
    def size(self) -> int:
        """The number of slots."""
        return len(self.curvature)

    @property
    def is_node(self) -> Mask:
        """Which slots are not variables."""
        return self.curvature != AFFINE

    def by_slot(self, by_variable: Vector) -> Vector:
        """A vector with these numbers at the variables' slots, and ones elsewhere."""
        full = np.ones(self.size)
        full[self.variables] = by_variable
        return full

    def convex(self, functions: Affine) -> Mask:
        """Which of these functions of slots are proved convex."""
        needed = np.where(functions.values > 0, CONVEX, CONCAVE)
        wrong = (self.curvature[functions.columns] & needed == 0) & (functions.values != 0)
        return group_sum(functions.rows, wrong * 1.0, len(functions)) == 0
