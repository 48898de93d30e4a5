"""What the user must know of the inner problems at the final point: ties, and edges of domains."""

from __future__ import annotations

import numpy as np

from pyomo_adc.algorithm.outcome import Outcome
from pyomo_adc.algorithm.run import Run
from pyomo_adc.convex.affine import Vector
from pyomo_adc.graph.evaluation import Evaluation
from pyomo_adc.graph.protocols import Linearised, Restricted
from pyomo_adc.graph.response import Obstacle
from pyomo_adc.graph.sample import finite

BEYOND = 1e-4  # of a variable's size: well past what an inner problem forgives its inputs
NOTICEABLE = 1e-3  # of the objective's size: more than the accuracy of a nonlinear follower's tie


def tie_notes(run: Run, point: Evaluation) -> list[str]:
    """The worst tie is sought along the objective's gradient. Where the objective bends or has a
    kink in the followers' variables, that may be zero, so two other directions are tried too."""
    problem = run.problem
    followers = [each for each in problem.responses if each.is_exposed]
    if not followers:
        return []
    size = problem.graph.size
    slopes = finite(point.tangents(problem.objective).transposed(np.ones(1), size))
    directions = [slopes]
    if not run.is_searched_out and (problem.objective.largest(problem.graph.is_node * 1.0) > 0)[0]:
        other = np.random.default_rng(0).standard_normal(size)
        directions += [other, -other]
    reached = float(problem.objective(point.values)[0])
    worst = reached + NOTICEABLE * abs(reached)
    names = []
    for direction in directions:
        values = point.values.copy()
        tied = [each.name for each in followers if each.fill_worst(values, direction, run.watch)]
        if not tied:
            continue
        objective = np.inf
        if np.isfinite(values).all():
            x = values[problem.graph.variables]
            objective = float(problem.objective(run.graph.evaluate(x).values)[0])
        if objective > worst:
            worst = objective
            names = tied
    if not names:
        return []
    others = f" (like {len(names) - 1:,} more)" * (len(names) > 1)
    return [
        f"The follower '{names[0]}'{others} has ties here, and they are broken in the leader's "
        f"favour. At the worst tie found, the objective is {problem.sense * worst + 0.0:.6g}."
    ]


def obstacles(run: Run, point: Evaluation, outcome: Outcome) -> list[Obstacle]:
    """The inner problems that have no optimum a little further on."""
    problem = run.problem
    found: list[Obstacle] = []
    sizes = np.maximum(np.abs(point.x), run.travel)
    restricted = [each for each in run.graph.evaluators if isinstance(each, Restricted)]
    restricted = list(filter(_may_stop, restricted))
    if restricted and outcome.multipliers is not None:
        lagrangian = problem.objective + (problem.rows * outcome.multipliers).total()
        slopes = point.tangents(lagrangian)
        residual, parts = (
            each.transposed(np.ones(1), problem.graph.size)[problem.graph.variables]
            for each in (slopes, slopes.magnitudes)
        )
        downhill = -residual * (np.abs(residual) > BEYOND * parts)
        x = _beyond(run, point.x, downhill * np.where(sizes > 0, sizes, 1.0) ** 2, sizes)
        if (x != point.x).any():
            further = run.graph.evaluate(x)
            found += [one for each in restricted for one in each.obstacles(further.sample_of(each))]
    for sign in (1.0, -1.0):  # the start may have been outside
        values = point.values.copy()
        values[problem.graph.variables] = _beyond(run, point.x, sign * (point.x - run.start), sizes)
        found += filter(None, (each.obstacle(values, run.watch) for each in problem.responses))
    return list(dict.fromkeys(found))


def _may_stop(evaluator: Restricted) -> bool:
    """A decomposed term's domain enters a step only by the rows that have been learnt."""
    is_decomposed = isinstance(evaluator, Linearised) and evaluator.decomposed.all()
    return not is_decomposed or bool(evaluator.domain()[1])


def _beyond(run: Run, x: Vector, direction: Vector, sizes: Vector) -> Vector:
    problem = run.problem
    is_blocked = np.where(direction > 0, x >= problem.upper, x <= problem.lower)
    direction = np.where(is_blocked, 0.0, finite(direction))
    length = np.abs(direction / np.where(sizes > 0, sizes, 1.0)).max(initial=0.0)
    return problem.clipped(x + BEYOND * direction / length) if length else x
