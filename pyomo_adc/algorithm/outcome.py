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
    """Why a run ended. The values are the names of Pyomo's termination conditions."""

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


#: The run was cut short, whatever the problem is like.
LIMITS = (Ending.ITERATIONS, Ending.TIME, Ending.INTERRUPT)
#: The problem is settled.
PROOFS = (Ending.OPTIMAL, Ending.INFEASIBLE, Ending.UNBOUNDED)


class Stop(Exception):
    """It ends a descent early. `detail` is a sentence for the user's message."""

    def __init__(self, ending: Ending, detail: str = "") -> None:
        super().__init__(ending, detail)
        self.ending = ending
        self.detail = detail


@dataclass(frozen=True)
class Certificate:
    """`eta` is the residual of stationarity, `beta` the distance to the point where it holds, and
    `k` the outer iteration. For 'plain' that is the paper's `(eta, beta, k)`-weak stationarity. For
    the default method, `eta` and `beta` are relative."""

    eta: float
    beta: float
    k: int


@dataclass
class Outcome:
    """What a descent, a start or a whole run found. Objectives and bounds are for minimising."""

    ending: Ending
    detail: str = ""
    point: Point | None = None
    certificate: Certificate | None = None
    multipliers: Vector | None = None  # by row
    #: The Lagrangian's derivative without bounds: by slot, and by variable once it is reported.
    reduced_costs: Vector | None = None
    starts: list[dict[str, object]] = field(default_factory=list)  # status, objective and seconds
    strategies: list[dict[str, object]] = field(default_factory=list)  # as in the results
    notes: list[str] = field(default_factory=list)  # sentences that the user must not miss
    bound: float = -np.inf  # no point has a lower objective
    gap: float = np.inf
    is_proved_by_bound: bool = False
    worst_objective: float | None = None  # if the followers break their ties against the leader
    obstacles: list[Obstacle] = field(default_factory=list)  # that stopped the objective
    history: list[dict[str, Any]] = field(default_factory=list)  # an entry for each solver call
    #: By the reader's key, what each term loads with the point. Each family has its own type.
    reports: dict[int, Any] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)  # the families' sentences for the message

    @property
    def is_certified(self) -> bool:
        """Whether the point passed its method's tests of stationarity and feasibility."""
        return self.ending in (Ending.STATIONARY, Ending.OPTIMAL)

    @property
    def is_feasible(self) -> bool:
        """Whether there is a point, and it meets the true constraints."""
        return self.point is not None and self.point.feasible
