"""When to look for a ray, and when to give up on iterates that run away without one."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_adc.algorithm.outcome import Ending, Stop
from pyomo_adc.algorithm.planning import slot_radii
from pyomo_adc.algorithm.state import State
from pyomo_adc.algorithm.subproblem import constrained
from pyomo_adc.audit.ray import has_ray
from pyomo_adc.convex.subsolver import Subsolver
from pyomo_adc.errors import ModelError
from pyomo_adc.graph.evaluation import OpenGraph

FURTHER = 1e6  # growth of the iterates between two looks for a ray
LOOKS = 6  # after which they are beyond any model's scale
RAN_AWAY = (
    "The iterates ran away, but no ray was found to prove the objective unbounded. "
    "Give the variables bounds."
)


def check_for_ray(state: State) -> None:
    """Raise `Stop` if the point is feasible, and the problem is proved unbounded from there."""
    run = state.run
    problem = state.problem
    bounded = np.isfinite(problem.upper - problem.lower).all() or not problem.costs.any()
    if bounded or not state.point.is_true or not run.judge(state.point, keep=False).feasible:
        return
    graph = OpenGraph(problem.graph, replace(run.context, standalone=True))
    centre = graph.evaluate(state.point.x)
    radius = slot_radii(centre, state.radii.extent)
    try:
        program = constrained(problem, centre, radius).program
    except ModelError:  # some term has no model of its true value
        return
    embedded = Subsolver(None, run.watch)
    if has_ray(program, lambda rays: run.solve("convex", rays, state.point, embedded)):
        raise Stop(Ending.UNBOUNDED)


class Runaway:
    """A trial that takes no step. It looks for a ray each time the distance from the start has
    grown by `FURTHER`, and ends the descent after `LOOKS` such looks."""

    def __init__(self, state: State) -> None:
        self._first = state.radii.extent
        self._looks = 0

    def advance(self, state: State) -> bool:
        if (state.run.travel > self._first * FURTHER ** (self._looks + 1)).any():
            self._looks += 1
            check_for_ray(state)
            if self._looks >= LOOKS:
                raise Stop(Ending.STALLED, RAN_AWAY)
        return False
