"""What a solve asks of the search."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from pyomo_adc.algorithm.settings import Settings
from pyomo_adc.convex.program import Program
from pyomo_adc.convex.solution import Backend
from pyomo_adc.graph.problem import Problem
from pyomo_adc.graph.statement import Statement
from pyomo_adc.leader.followers import Followers
from pyomo_adc.leader.space import LeaderSpace
from pyomo_adc.reformulate.chain import Chain

#: Given a program, a gap and a limit on nodes, it gives a global solver; or None for HiGHS.
Chooser = Callable[[Program, float, int | None], Backend | None]


@dataclass(frozen=True)
class Job:
    """With only a problem and settings it is picklable, and so can go to a worker."""

    problem: Problem
    settings: Settings
    backend: Backend | None = None
    #: The model as it was read, from which its exact model is made. Only the first start has it.
    statement: Statement | None = None
    global_solver: Chooser | None = None
    followers: Followers | None = None  # those that have derivatives
    leader: LeaderSpace | None = None
    nodes: int | None = None  # the most that a proof may take

    @staticmethod
    def of(
        statement: Statement,
        chain: Chain,
        settings: Settings,
        backend: Backend | None,
        global_solver: Chooser,
    ) -> Job:
        """The job of a statement, which the `chain` has reformulated."""
        followers = Followers.of(chain.statement)
        leader = LeaderSpace.of(chain.statement, chain.problem, followers)
        return Job(chain.problem, settings, backend, statement, global_solver, followers, leader)
