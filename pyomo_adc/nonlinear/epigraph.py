"""`t = max(a, b)` as a new inner variable with `t >= a` and `t >= b`.

That keeps the optimal value if every function rises with `t`, which `proofs` shows.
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
    """The problem with a new variable for each `abs`, `max` and `min` of its variables. The new
    variables and limits follow the problem's own, which keep their positions."""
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
    """The new variables and limits that are collected while the kinks are replaced."""

    def __init__(self, variables: int) -> None:
        self._first = variables
        self.kinks: list[Formula] = []
        self.floors: list[float] = []
        self.limits: list[Limit] = []

    def smoothed(self, limit: Limit) -> Limit:
        """`limit` with a variable for each kink, by `min(a, b) = -max(-a, -b)` and
        `|a| = max(a, -a)`."""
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
            arguments = [Formula.ending_at(operations, place) for place in places]
            pieces = [Formula.combined("add", [argument], sign) for argument in arguments]
            if name == "abs":
                pieces.append(Formula.combined("add", pieces, -1.0))
            slot = self._above(pieces, name, limit)
            operations[at] = "affine", (0.0, {slot: sign})
        return limit._replace(body=Formula.ending_at(operations, len(operations) - 1))

    def _above(self, pieces: list[Formula], name: str, source: Limit) -> int:
        """Add a variable `t` with `piece <= t` for each piece, and return its slot."""
        slot = ~(self._first + len(self.kinks))
        self.kinks.append(Formula.combined("max", pieces))
        constants = [piece.value(np.empty(0)) for piece in pieces if not piece.slots]
        self.floors.append(0.0 if name == "abs" else max(constants, default=-np.inf))
        below = Formula.linear(0.0, {slot: -1.0})
        for piece in pieces:
            body = Formula.combined("add", [piece, below])
            self.limits.append(Limit(body, source.name, kink=slot))
        return slot
