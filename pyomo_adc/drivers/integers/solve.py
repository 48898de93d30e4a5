"""The choice of a method for a model with integers."""

from __future__ import annotations

from collections.abc import Callable

from pyomo_adc.algorithm.outcome import Outcome
from pyomo_adc.algorithm.run import Run
from pyomo_adc.convex.affine import Vector
from pyomo_adc.drivers.integers.convex import solve_convex
from pyomo_adc.drivers.integers.local import LocalSearch
from pyomo_adc.drivers.integers.session import Session


def solve_with_integers(run: Run, descend: Callable[[Run, Vector], Outcome]) -> Outcome:
    """Solve the run's problem, where `descend` solves a continuous one from a point. However it
    ends, the run's best point then has true integers."""
    session = Session(run, descend)
    try:
        return solve_convex(session) if run.problem.is_convex else LocalSearch(session).solve()
    finally:
        run.problem = session.relaxation
        run.best = run.incumbent
