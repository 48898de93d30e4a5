"""The first integers of a nonconvex model: those nearest to its relaxation's."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_adc.algorithm.descent import Aim
from pyomo_adc.convex.affine import Affine, Vector
from pyomo_adc.convex.solution import Status
from pyomo_adc.search.integers import Proposals, is_binary, is_combinatorial
from pyomo_adc.search.strategy import FIRST, USUAL, Strategy

#: A relaxation only guides the rounding, so it gets few steps: the first, and each later one.
FIRST_STEPS = 50
LATER_STEPS = 20


class Rounding(Strategy):
    """It solves the relaxation from the model's own values, and tries its rounding and a
    mixed-integer step from it."""

    name = "rounding"
    least_turns = 1

    def priority(self) -> float | None:
        return FIRST if self.search.has_integers and not self.problem.is_convex else None

    def run(self) -> Iterator[None]:
        self._search_from(self.search.start, FIRST_STEPS)
        yield

    def _search_from(self, x: Vector, most_steps: int) -> None:
        search = self.search
        steps = Proposals(search)
        # Where steps are only MILPs, they need no relaxation to guide them.
        if not (is_combinatorial(self.problem) and steps.centre(x).is_finite):
            limit = most_steps if search.shared.context.exact else np.inf
            relaxed = search.relax(x, Aim.ROUGH, limit)
            x = x if relaxed.point is None else relaxed.point.x
        rounded = self._rounded(steps, x)
        if rounded is None or search.try_integers(rounded) or x is search.start:
            steps.follow(steps.proposal(self.problem, x))

    def _rounded(self, steps: Proposals, x: Vector) -> Vector | None:
        """`x` with the nearest integers that the affine rows allow. If no neighbours of `x` do, any
        such integers; None if none are found."""
        problem = self.problem
        whole = np.flatnonzero(problem.integer)
        nearest = np.round(x[whole])
        # Among a variable's two neighbours this is the distance, less a constant.
        slopes = np.where(nearest > x[whole], -1.0, 1.0) * (1 - 2 * np.abs(nearest - x[whole]))
        slopes[(nearest == x[whole]) & (nearest == problem.upper[whole])] = -1.0
        linear = replace(
            problem.with_only(np.flatnonzero(problem.affine_rows)),
            objective=Affine.matrix(slopes[None], problem.graph.variables[whole]),
        )
        is_general = problem.integer & ~is_binary(problem)
        near = replace(
            linear,
            lower=np.where(is_general, np.floor(x), problem.lower),
            upper=np.where(is_general, np.ceil(x), problem.upper),
        )
        centre = steps.centre(x)
        for attempt in (near, replace(linear, objective=Affine.constants(0.0))):
            step = steps.step(attempt, centre, {})
            if step.is_solved:
                return np.where(problem.integer, step.solution.point[step.subproblem.x], x)
        if step.status is Status.INFEASIBLE and not self.search.shared.graph.restrictions:
            self.search.relax(x, Aim.FULL)  # if that is infeasible too, it names the conflict
            raise steps.no_integer_point()
        return None


class OtherRoundings(Rounding):
    """The same from other starts."""

    name = "other roundings"
    patience = 3
    least_turns = 0

    def priority(self) -> float | None:
        return USUAL / 2 if super().priority() and not is_combinatorial(self.problem) else None

    def run(self) -> Iterator[None]:
        for number in itertools.count(1):
            self._search_from(self.search.starts.numbered(number), LATER_STEPS)
            yield
