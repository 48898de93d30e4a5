"""How a run ends."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum
from typing import Any

import numpy as np

from pyomo_adc.audit.feasibility import Point
from pyomo_adc.convex.affine import Vector
from pyomo_adc.graph.response import Obstacle


class Ending(Enum):
    """The values are the names of Pyomo's termination conditions."""

    STATIONARY = "locallyOptimal"
    OPTIMAL = "optimal"
    ITERATIONS = "maxIterations"
    TIME = "maxTimeLimit"
    INTERRUPT = "userInterrupt"
    STALLED = "minStepLength"
    NO_SOLUTION = "noSolution"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    FAILURE = "solverFailure"


LIMITS = (Ending.ITERATIONS, Ending.TIME, Ending.INTERRUPT)
PROOFS = (Ending.OPTIMAL, Ending.INFEASIBLE, Ending.UNBOUNDED)


class Stop(Exception):
    """Ends a start early."""

    def __init__(self, ending: Ending, detail: str = "") -> None:
        super().__init__(ending, detail)
        self.ending = ending
        self.detail = detail


@dataclass(frozen=True)
class Certificate:
    """`eta` is the residual of stationarity, and `beta` the distance to the point where it holds.
    For 'plain' that is the paper's `(eta, beta, k)`-weak stationarity; else both are relative."""

    eta: float
    beta: float
    k: int


@dataclass
class Outcome:
    ending: Ending
    detail: str = ""
    point: Point | None = None
    certificate: Certificate | None = None
    multipliers: Vector | None = None  # by row
    #: The Lagrangian's derivative without bounds: by slot, and by variable once it is reported.
    reduced_costs: Vector | None = None
    starts: list[dict[str, Any]] = field(default_factory=list)  # status, objective and seconds
    notes: list[str] = field(default_factory=list)  # sentences that the user must not miss
    bound: float = -np.inf  # no point has a lower objective
    gap: float = np.inf
    is_proved_by_bound: bool = False
    obstacles: list[Obstacle] = field(default_factory=list)  # that stopped the objective
    history: list[dict[str, Any]] = field(default_factory=list)
    reports: dict[int, Any] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)

    @property
    def is_certified(self) -> bool:
        return self.ending in (Ending.STATIONARY, Ending.OPTIMAL)

    @property
    def is_feasible(self) -> bool:
        return self.point is not None and self.point.feasible
