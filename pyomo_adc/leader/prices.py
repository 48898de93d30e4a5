"""A leader who sets only the costs of LP followers, as tolls do.

Near a point, the followers can only move among their ties there, and the leader only where their
reply stays optimal. So the point is stationary if it has the best tie and the best such prices.
"""

from __future__ import annotations

import sys
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_adc.algorithm.descent import Aim, descend
from pyomo_adc.algorithm.history import History
from pyomo_adc.algorithm.outcome import Outcome
from pyomo_adc.algorithm.run import Run
from pyomo_adc.algorithm.workspace import Workspace
from pyomo_adc.audit.feasibility import Point
from pyomo_adc.convex.affine import Indices, Vector
from pyomo_adc.convex.program import Program
from pyomo_adc.errors import SolverFailure
from pyomo_adc.graph.atoms.quadratic import Quadratic
from pyomo_adc.graph.evaluation import OpenGraph
from pyomo_adc.graph.response import TIED
from pyomo_adc.leader.followers import Conditions
from pyomo_adc.leader.oracles import Oracle
from pyomo_adc.leader.pool import Bilinear, VertexPool
from pyomo_adc.leader.space import LeaderSpace
from pyomo_adc.leader.ties import Ties

ROUNDS = 100  # of a polish; each finds a new vertex, and a few are usual


class Prices:
    """It fills a `VertexPool` by solving the followers, and polishes prices with it."""

    def __init__(
        self, space: LeaderSpace, shared: Workspace, oracle: Oracle, box: tuple[Vector, Vector]
    ) -> None:
        """The pool's LP keeps the leader's variables within the `box`."""
        self._space = space
        self._shared = shared
        self._oracle = oracle
        followers = space.followers
        self._origin = np.zeros(followers.graph.size)
        problem = space.problem(shared.problem, None)
        program = Program()
        program.add_columns("u", len(space.variables), *box, scale=box[1] - box[0])
        rows = problem.rows.renumbered(np.cumsum(~problem.graph.is_node) - 1)
        program.add_rows(rows, problem.equal)
        gradient = followers.equations.take(np.arange(followers.width))
        cost = Bilinear(
            gradient.constant, gradient.to_sparse(len(self._origin))[:, space.variables]
        )
        size = problem.graph.size
        hessian = sparse.csr_array((size, size))
        for layer in space.graph.layers:
            assert isinstance(layer, Quadratic)
            hessian += layer.hessian(problem.costs)
        zero = OpenGraph(space.graph, shared.context).evaluate(np.zeros(len(space.graph.variables)))
        slopes = zero.tangents(problem.objective).transposed(np.ones(1), size)
        reads = space.reads[:, : followers.width].T
        products = sparse.csr_array(reads @ hessian[space.read][:, space.variables])
        self._harm = Bilinear(reads @ slopes[space.read], products)
        self._own = slopes[space.variables]
        owners = followers.owners[: followers.width]
        self.pool = VertexPool(owners, cost, self._harm, self._own, program, shared.budget)

    def ask(self, u: Vector) -> Conditions | None:
        """Solve the followers, and keep their vertices. None if one of them has no optimum."""
        found = self._oracle.solve(self._values(u))
        if found is not None:
            self.pool.add(found.y)
        return found

    def offer(self, run: Run, u: Vector, choice: Indices) -> Point:
        """Judge a choice of vertices on the whole problem."""
        values = self._values(u)
        values[self._space.followers.slots] = self.pool.variables(choice)
        return run.judge(run.evaluate(values[run.problem.graph.variables], 0.0))

    def polish(self, run: Run, x: Vector) -> tuple[Outcome, Point]:
        """Take the best tie and then the best prices for it, until neither gains. Returns the
        outcome in the leader's variables, and its point in the whole problem. Raises
        `SolverFailure` if that does not end."""
        space = self._space
        u = x[space.is_own]
        choice = outcome = None
        for _ in range(ROUNDS):
            conditions = self.ask(u)
            if conditions is None:
                break
            if choice is None or self.pool.excess(u, choice) <= TIED:
                best = self._best_tie(u, conditions)
                point = self.offer(run, u, best)
                run.count("piece", run.true_evaluation(point.x))
                if outcome and choice is not None and not self.pool.gains(u, best, choice):
                    return outcome, self.offer(run, u, choice)
                choice = best
            outcome = self._best_prices(run, u, choice)
            if outcome.point is None or not outcome.is_certified:
                break
            u = outcome.point.x
        raise SolverFailure("the prices did not settle")

    def _best_tie(self, u: Vector, conditions: Conditions) -> Indices:
        followers = self._space.followers
        slopes = np.zeros(len(self._origin))
        slopes[followers.slots] = -self._harm.constant - self._harm.matrix @ u
        values, _ = Ties(conditions, self._shared.watch).worst(slopes)
        if not np.isfinite(values).all():
            raise SolverFailure("a tie is unbounded")
        self.pool.add(values[followers.slots])
        return self.pool.reply(u)[0]

    def _best_prices(self, run: Run, u: Vector, choice: Indices) -> Outcome:
        """The outcome of the LP in which no known vertex is cheaper than the chosen ones."""
        space = self._space
        problem = space.problem(run.problem, None)
        rows, cost = (each.renumbered(space.variables) for each in self.pool.region(choice))
        problem = replace(problem, objective=cost).with_more(rows)
        shared = self._shared.for_part(problem, History(sys.maxsize))
        return descend(Run(shared, problem, run.start[space.is_own]), u, Aim.POLISH)

    def _values(self, u: Vector) -> Vector:
        values = self._origin.copy()
        values[self._space.variables] = u
        return values
