"""`t = max(a, b)` as a new inner variable with `t >= a` and `t >= b`.

That keeps the optimal value if every function rises with `t`, which `Parametric.examine` tests.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_adc.errors import ModelError
from pyomo_adc.graph.formula import OPERATORS, Formula
from pyomo_adc.graph.jet import DERIVATIVES
from pyomo_adc.nonlinear.problem import Limit, Parametric

KINKS = ("abs", "max", "min")
DIFFERENTIABLE = ("affine", "add", "norm", *OPERATORS, *DERIVATIVES)


def without_kinks(problem: Parametric) -> Parametric:
    """The problem's own limits keep their places."""
    epigraph = _Epigraph(len(problem.lower))
    cost, *limits = map(epigraph.smoothed, (problem.cost, *problem.limits))
    free = np.full(len(epigraph.kinks), np.inf)
    return replace(
        problem,
        cost=cost,
        limits=limits + epigraph.limits,
        lower=np.append(problem.lower, -free),
        upper=np.append(problem.upper, free),
        kinks=epigraph.kinks,
        floors=epigraph.floors,
    )


class _Epigraph:
    def __init__(self, variables: int) -> None:
        self._first = variables
        self.kinks: list[Formula] = []
        self.floors: list[float] = []
        self.limits: list[Limit] = []

    def smoothed(self, limit: Limit) -> Limit:
        operations = list(limit.body.operations)
        for at, is_inner in enumerate(limit.body.reads_inner()):
            name, places = operations[at]
            if not is_inner or name in DIFFERENTIABLE:
                continue
            if name not in KINKS:
                raise ModelError(
                    f"'{limit.name}' jumps with the inner variables, so the inner problem is not "
                    "convex. Write a kink with abs, adc.maximum or adc.minimum."
                )
            sign = -1.0 if name == "min" else 1.0
            pieces = [Formula.ending_at(operations, place) for place in places]
            pieces = [Formula.combined("add", [piece], sign) for piece in pieces]
            if name == "abs":
                pieces.append(Formula.combined("add", pieces, -1.0))
            operations[at] = "affine", (0.0, {self._above(pieces, name, limit): sign})
        return limit._replace(body=Formula.ending_at(operations, len(operations) - 1))

    def _above(self, pieces: list[Formula], name: str, source: Limit) -> int:
        slot = ~(self._first + len(self.kinks))
        self.kinks.append(Formula.combined("max", pieces))
        constants = [piece.value(np.empty(0)) for piece in pieces if not piece.slots]
        self.floors.append(0.0 if name == "abs" else max(constants, default=-np.inf))
        below = Formula.linear(0.0, {slot: -1.0})
        for piece in pieces:
            self.limits.append(
                Limit(Formula.combined("add", [piece, below]), source.name, kink=slot)
            )
        return slot
