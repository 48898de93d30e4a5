"""A descent on one branch of a piece, where the followers' reply is affine."""

from __future__ import annotations

import sys
from dataclasses import replace

import numpy as np

from pyomo_adc.algorithm.descent import Aim, descend
from pyomo_adc.algorithm.history import History
from pyomo_adc.algorithm.outcome import Ending
from pyomo_adc.algorithm.run import Run
from pyomo_adc.audit.feasibility import Point
from pyomo_adc.budget import step_work
from pyomo_adc.convex.affine import Affine, Mask, Vector
from pyomo_adc.convex.persistent import PersistentLP
from pyomo_adc.convex.program import Program
from pyomo_adc.convex.solution import Status
from pyomo_adc.errors import SolverFailure
from pyomo_adc.leader.piece import Piece

#: The nearest walls that a branch has at first: so many, and so many more for each variable.
WALLS = 100
WALLS_PER_VARIABLE = 20
STEPS = 40  # a branch has no kinks of the followers, and usually takes under ten
FINE = 1e-3  # of its size: a variable's unit in an LP, whose tolerance then leaves only rounding


def end_of_branch(run: Run, piece: Piece, branch: Mask, lengths: Vector, reach: float) -> Point:
    """Where a descent ends that moves the leader's variables by at most `reach * lengths`. `run` is
    on the piece. Raises `SolverFailure` if there is no such end."""
    count = WALLS + WALLS_PER_VARIABLE * len(piece.x)
    walls = np.sort(np.argsort(piece.distances(lengths))[:count])
    radii = np.append(reach * lengths, np.full(len(piece.x) - len(lengths), np.inf))
    while True:
        problem = piece.on_branch(branch, walls)
        lower, upper = (
            np.clip(piece.x + side * radii, problem.lower, problem.upper) for side in (-1, 1)
        )
        problem = replace(problem, lower=lower, upper=upper)
        own = Run(run.shared.for_part(problem, History(sys.maxsize)), problem, run.start, STEPS)
        end = _by_vertices(own, piece, lengths) if piece.space.is_bilinear else None
        end = end or _by_the_loop(own, piece)
        crossed = np.setdiff1d(np.flatnonzero(piece.crossed(end.values)), walls)
        if not len(crossed):
            return end
        walls = np.union1d(walls, crossed)


def _by_the_loop(run: Run, piece: Piece) -> Point:
    outcome = descend(run, piece.x, Aim.NEAREST)
    if outcome.point is None or outcome.ending is Ending.UNBOUNDED:
        raise SolverFailure(outcome.detail)
    return outcome.point


def _by_vertices(run: Run, piece: Piece, lengths: Vector) -> Point | None:
    """Go to the vertex that is best for the objective's tangent, again and again. A bilinear
    objective is flat along most edges, where an interior-point method would leave noise.

    It is None if the least value lies between two vertices.
    """
    problem = run.problem
    variables = problem.graph.variables
    point = run.evaluate(piece.x, 0.0)
    rows = point.tangents(problem.rows)
    rows += problem.rows(point.values) - rows(point.values)
    rows = rows.renumbered(np.cumsum(~problem.graph.is_node) - 1).merged(len(variables))
    program = Program()
    sizes = FINE * np.append(lengths, piece.sizes)
    program.add_columns("x", len(variables), problem.lower, problem.upper, point.x, sizes)
    program.add_rows(rows, problem.equal)
    lp = PersistentLP(program)
    for step in range(STEPS):
        run.shared.budget.charge(step_work(program.entries * (not step), 1))
        tangent: Affine = point.tangents(problem.objective)
        slopes = tangent.transposed(np.ones(1), problem.graph.size)[variables]
        if lp.solve(run.watch.check(), lp.direction(slopes)) is not Status.OPTIMAL:
            return None
        new = run.evaluate(lp.point, 0.0)
        noise = np.abs(problem.costs) @ (point.rounding + new.rounding)
        if step and slopes @ (point.x - new.x) <= noise:
            break
        if run.judge(point).feasible and problem.costs @ (new.values - point.values) > noise:
            return None
        point = new
    return run.judge(point)
