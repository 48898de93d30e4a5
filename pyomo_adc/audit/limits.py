"""What the audit allows. Its only lengths are each variable's value and how far it has moved."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_adc.convex.affine import Mask, Vector
from pyomo_adc.graph.sample import ROUNDING

#: A move counts up to this much, so that a far start excuses nothing. A cap only tightens.
LONGEST_MOVE = 1.0
#: Iterates are uncertain by this share of their move, and their Newton steps by this of their size.
UNCERTAIN = 1e-11
#: Rows and pieces of kinks within this many blurs are active, and rows within this many are met.
ACTIVE = 100.0
MET = 10.0
#: A Newton step is negligible at this share of `tolerance` times the move.
NEGLIGIBLE = 0.01


@dataclass(frozen=True)
class Limits:
    """The audit's tolerances. Each method gives a length for each variable, at the point `x`."""

    travel: Vector  # how far each variable has been from its start
    tolerance: float
    feasibility_tolerance: float
    may_err: Mask | bool = True  # false for the integers that are whole

    @property
    def moved(self) -> Vector:
        """Each variable's move: `min(travel, LONGEST_MOVE)`."""
        return np.minimum(self.travel, LONGEST_MOVE)

    def blur(self, x: Vector) -> Vector:
        """What rounding leaves uncertain: `ROUNDING |x| + UNCERTAIN * move`. A very small
        `feasibility_tolerance` lowers the second part."""
        return ROUNDING * np.abs(x) + min(UNCERTAIN, self.feasibility_tolerance / MET) * self.moved

    def activity(self, x: Vector) -> Vector:
        """The distance within which a bound, a row or a kink counts as active."""
        return ACTIVE * self.blur(x)

    def negligible(self, x: Vector) -> Vector:
        """The longest Newton step that a stationary point may leave."""
        return NEGLIGIBLE * self.tolerance * self.moved + UNCERTAIN * np.abs(x)

    def neighbourhood(self, x: Vector) -> Vector:
        """How far away a term that gives only gradients may be sampled."""
        return self.negligible(x) / NEGLIGIBLE
