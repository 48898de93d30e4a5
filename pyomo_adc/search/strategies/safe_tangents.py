"""Norms of binaries, such as the deviation in a normal chance constraint, by safe tangents."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pyomo_adc.algorithm.subproblem import Step
from pyomo_adc.convex.affine import Affine, Indices, Vector
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.graph.atoms.euclidean import Norm
from pyomo_adc.graph.evaluation import Evaluation
from pyomo_adc.graph.family import Evaluator
from pyomo_adc.graph.problem import Problem
from pyomo_adc.graph.protocols import Models
from pyomo_adc.graph.sample import Sample
from pyomo_adc.graph.surrogate import Surrogate
from pyomo_adc.search.integers import Proposals, is_binary
from pyomo_adc.search.strategy import OPENING, Strategy

RATIO = 1.4  # between the points of two tangents; midway they overstate a norm by 1.4%
MOST_TANGENTS = 25


@dataclass
class Tangent:
    """`sqrt(v) <= t / 2 + v / (2 t)`, where `v` is each norm's square and `t` its entry of `at`."""

    squares: Affine
    at: Vector

    def upper(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        tangents = self.squares * (0.5 / self.at) + self.at / 2
        model.program.nonpositive(model.key("safe"), model.above(tangents.take(which)) - bound)

    def lower(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        raise NotImplementedError("A convex model has no use for a norm's lower model.")


class SafeTangents(Strategy):
    """A binary is its own square, so such a norm is the root of a linear function. That is concave,
    and each tangent gives a MILP whose points are all feasible. Outer approximation has none until
    it ends."""

    name = "safe tangents"
    patience = 6

    def priority(self) -> float | None:
        problem = self.problem
        binaries = problem.graph.variables[is_binary(problem) & (problem.lower == 0)]
        self._squares: dict[Norm, Affine] = {}
        for norm in (layer for layer in problem.graph.layers if type(layer) is Norm):
            entries = norm.arguments
            is_single = entries.lengths() <= 1
            is_pure = is_single.all() and not entries.constant[entries.rows].any()
            if is_pure and np.isin(entries.columns, binaries).all():
                squared = replace(entries, values=entries.values**2, constant=entries.constant**2)
                self._squares[norm] = squared.gathered(norm.owners, len(norm.slots))
        return OPENING if self._squares and problem.is_convex else None

    def run(self) -> Iterator[None]:
        self._steps = Proposals(self.search)
        self._steps.solver.gap = self.incumbents.sought_gap
        centre = self._steps.centre(self.search.start)
        ones = np.ones(self.problem.graph.size)
        widest = {norm: positive(np.sqrt(each(ones))) for norm, each in self._squares.items()}
        least = min(
            math.sqrt(np.median(each.values) / each(ones).max()) for each in self._squares.values()
        )
        count = min(math.ceil(-math.log(least or 1.0) / math.log(RATIO)) + 1, MOST_TANGENTS)
        ranked = []
        for share in np.geomspace(least or 1.0, 1.0, count):
            at = {norm: share * each for norm, each in widest.items()}
            step = self._step(self.search.relaxation, centre, at)
            if step.is_solved:
                ranked.append((step.subproblem.program.objective(step.solution.point), at))
        for hope, at in sorted(ranked, key=lambda pair: pair[0]):
            best = self.incumbents.feasible
            if best is not None and hope >= best.objective:
                return
            self._follow(centre, at)
            yield

    def _follow(self, centre: Evaluation, at: dict[Norm, Vector]) -> None:
        """Solve the MILP, and again with the tangents at its point while that is a new best."""
        while True:
            gains = self.incumbents.gains
            step = self._step(self.problem, centre, at)
            if not step.is_solved or gains == self.incumbents.gains:
                return
            centre = step.new
            at = {norm: positive(centre.values[norm.slots]) for norm in at}

    def _step(self, problem: Problem, centre: Evaluation, at: dict[Norm, Vector]) -> Step:
        tangents: dict[Evaluator, Models] = {
            norm: Tangent(squares, at[norm]) for norm, squares in self._squares.items()
        }
        return self._steps.step(problem, centre, tangents)
