"""From any start to a point that meets the convex rows, and where every term is defined."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_adc.algorithm.merit import Merit
from pyomo_adc.algorithm.outcome import Ending, Stop
from pyomo_adc.algorithm.planning import slot_radii
from pyomo_adc.algorithm.radii import first_lengths
from pyomo_adc.algorithm.run import Run, Step
from pyomo_adc.algorithm.state import exact_sides
from pyomo_adc.algorithm.steps.cuts import Bundles
from pyomo_adc.algorithm.subproblem import Plan
from pyomo_adc.audit.feasibility import rounding_room, tolerated_room
from pyomo_adc.convex.affine import Affine, Mask, Vector
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.graph.evaluation import Evaluation
from pyomo_adc.graph.problem import Problem, Role

ATTEMPTS = 12  # each nudges twice as far, so the last goes past the first radius
INWARD = 1e-3  # of a radius: the first nudge off the edge of a domain, and the room kept from it


class Blocked(Stop):
    """No subproblem found a point that meets the convex rows. That proves nothing yet."""

    def __init__(self, point: Evaluation, detail: str = "") -> None:
        super().__init__(Ending.NO_SOLUTION, detail)
        self.point = point


def enter(run: Run, point: Evaluation) -> Evaluation:
    """Project `point` onto the sides that subproblems state exactly, and into the domains of all
    terms. Raise `Blocked` if that fails."""
    problem = run.problem
    exact = exact_sides(problem, point)
    for attempt in range(ATTEMPTS):
        if point.is_finite and _meets(run, point, exact):
            return point
        # The models of an inner problem that has no optimum at the centre may be wrong.
        stated = exact
        if run.graph.restrictions:
            stated = exact & np.isfinite(problem.rows(point.values))
        step = _projection(run, point, stated, np.zeros(len(problem.rows), dtype=bool))
        if not step.is_solved:
            raise Blocked(point, point.undefined())
        point = step.new
        if point.is_finite and (stated == exact).all():
            return point
        if not point.is_finite:
            point = _moved_inside(run, point, stated, INWARD * 2.0**attempt)
    raise Blocked(point, f"At every point tried, {step.new.undefined()}.")


def _meets(run: Run, point: Evaluation, sides: Mask) -> bool:
    """Whether the point meets these sides, to within the feasibility tolerance."""
    excess = run.problem.excess(point.values) * sides
    if not excess.any():
        return True
    given = run.problem, point, run.limits(point)
    return bool((excess <= rounding_room(*given) + tolerated_room(*given)).all())


def _moved_inside(run: Run, point: Evaluation, stated: Mask, share: float) -> Evaluation:
    """Move a point at which a log or a power is at the edge of its domain, or outside it: by a
    random nudge of up to `share` of each length, and then by projections into the domains."""
    lengths = np.maximum(first_lengths(run.problem), np.abs(point.x - run.start))
    nudge = run.random.uniform(-share, share, len(lengths)) * lengths
    point = run.evaluate(point.x + nudge, point.gamma)
    domain = run.problem.roles == Role.DOMAIN
    if not domain.any():
        return point
    for _ in range(ATTEMPTS):
        before = point.x
        point = _projection(run, point, stated & ~domain, domain).new
        if point.is_finite or np.allclose(point.x, before):
            break
    return point


def _projection(run: Run, point: Evaluation, hard: Mask, inward: Mask) -> Step:
    """Minimise `|step / lengths|^2 / 2` subject to the `hard` sides. The `inward` rows are
    tightened and penalised, so that the step goes well inside them."""
    problem = replace(run.problem, objective=Affine.constants(0.0))
    lengths = stretched(problem, point, hard, first_lengths(problem))
    radius = slot_radii(point, lengths)
    sizes = positive(problem.rows.largest(radius))
    merit = Merit(problem, 1 / sizes, INWARD * sizes * inward)
    stand_ins = Bundles(point).for_true_step(lengths, 0.0)
    plan = Plan(radius, sizes, hard, problem.sides & inward, lengths**-2, stand_ins=stand_ins)
    return run.step("entry", merit, point, plan)


def stretched(problem: Problem, point: Evaluation, sides: Mask, lengths: Vector) -> Vector:
    """`lengths`, each multiplied by the largest `violation / change over the lengths` of the affine
    rows that hold its variable, if that is over 1. A step of that size can close those rows."""
    affine_sides = sides & problem.affine_rows
    missed = (problem.excess(point.values) * affine_sides).max(axis=0)
    if not missed.any():
        return lengths
    rows = problem.rows
    changes = positive(rows.largest(problem.graph.by_slot(lengths)))
    factors = np.nan_to_num(missed / changes)
    by_slot = np.ones(problem.graph.size)
    np.maximum.at(by_slot, rows.columns, factors[rows.rows])
    return lengths * by_slot[problem.graph.variables]
