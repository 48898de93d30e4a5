"""The points near an answer that the outer model's own constraints allow."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_adc.algorithm.run import Run
from pyomo_adc.convex.affine import Affine, Vector
from pyomo_adc.convex.program import Program
from pyomo_adc.convex.subsolver import Subsolver
from pyomo_adc.graph.evaluation import Evaluation
from pyomo_adc.graph.problem import SIGNS
from pyomo_adc.graph.response import Obstacle

#: Of a row's change over one step: above a solver's error, and below what an inner problem notices.
NEGLIGIBLE = 1e-6
#: One projection settles linear rows, and two more a curved one. A kink takes one for each piece.
PROJECTIONS = 5


def obstacles_where_allowed(
    run: Run,
    point: Evaluation,
    target: Vector,
    steps: Vector,
    at: Callable[[Vector], list[Obstacle]],
) -> list[Obstacle]:
    """`at(x)` for the `x` nearest to `target`, in units of `steps`, that violates no outer row by
    more than `point` does.

    So a limit that the outer model has too is no obstacle, however either of them writes it. The
    rows are replaced by their tangents, of which more are added while some row is violated.
    """
    problem = run.problem
    outer = problem.with_only(problem.outer_rows)
    given = np.maximum(SIGNS * outer.rows(point.values), 0.0)
    program = Program()
    bounds = (problem.lower - point.x) / steps, (problem.upper - point.x) / steps
    moves = program.add_columns("move", len(steps), *bounds)
    program.add_squared_cost(Affine.of(moves) - (target - point.x) / steps)
    x = target
    for turn in range(PROJECTIONS):
        found = at(x)
        if not found:
            break
        there = run.graph.evaluate(x)
        with np.errstate(invalid="ignore"):  # a row may read the terms that have no value
            excess = SIGNS * outer.rows(there.values) - given
            slopes = there.tangents(outer.rows).to_sparse(problem.graph.size)
            tangents = Affine.matrix(slopes[:, problem.graph.variables].multiply(steps), moves)
            changes = tangents.largest()
        is_known = outer.sides & np.isfinite(excess) & np.isfinite(changes) & (changes > 0)
        is_violated = is_known & (excess > NEGLIGIBLE * changes)
        if not is_violated.any():
            return found
        side, row = np.nonzero(is_violated if turn else is_violated | is_known & outer.affine_rows)
        cuts = tangents.take(row) * SIGNS[side, 0]
        cuts += excess[side, row] - cuts((x - point.x) / steps)
        program.nonpositive(f"tangents{turn}", cuts * (1 / changes[row]))
        nearest = Subsolver(None, run.watch).solve(program)
        if not nearest.has_point:
            break
        x = problem.clipped(point.x + steps * nearest.point)
    return []
