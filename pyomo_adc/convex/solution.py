"""What a back end is, and what it returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum
from typing import Protocol

import numpy as np

from pyomo_adc.convex.affine import NO_VALUES, Vector
from pyomo_adc.convex.program import Kind, Program, Rows


class Status(Enum):
    """What a solver found. Only the first two come with a point."""

    OPTIMAL = "optimal"
    INACCURATE = "inaccurate"  # a point, at the solver's reduced tolerances
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    FAILED = "failed"


@dataclass(slots=True)
class Solution:
    """A solver's answer.

    The Lagrangian is `objective + multipliers[block] * body`, so an inequality's multiplier is
    nonnegative. `multipliers` is empty if the solver gives none.
    """

    status: Status
    point: Vector = field(default_factory=lambda: NO_VALUES)
    multipliers: dict[Rows, Vector] = field(default_factory=dict)
    message: str = ""
    bound: float | None = None  # the optimal value as the solver states it
    is_timed_out: bool = False  # whether a mixed-integer or global solver ran out of time
    is_interrupted: bool = False  # whether Ctrl-C stopped it
    pivots: int = 0  # that HiGHS took for a MILP

    @property
    def has_point(self) -> bool:
        """Whether `point` is a solution, at full or at reduced accuracy."""
        return self.status in (Status.OPTIMAL, Status.INACCURATE)

    def multiplier(self, block: Rows) -> Vector:
        """A block's multipliers; zeros where there are none."""
        found = self.multipliers.get(block)
        return np.zeros(len(block)) if found is None else found


class Backend(Protocol):
    """One convex solver. An instance serves one run and may keep hot starts by label."""

    name: str

    def takes(self, kinds: set[Kind], quadratic_cost: bool) -> bool:
        """Whether it solves programs with these rows."""

    def solve(self, program: Program, seconds: float) -> Solution:
        """Solve within `seconds` (which may be infinite), from the columns' centres."""
