"""`t = max(a, b)` as a new inner variable with `t >= a` and `t >= b`.

That keeps the optimal value if every function rises with `t`, which `plainly_rises` or else
`proofs` shows.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pyomo_adc.errors import ModelError
from pyomo_adc.graph.form import Form, add
from pyomo_adc.graph.formula import OPERATORS, Formula
from pyomo_adc.graph.intervals import Interval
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


def plainly_rises(
    problem: Parametric, cost: Form, rows: Sequence[Form], interval: Callable[[Form], Interval]
) -> bool:
    """Whether an LP or a QP, with this `cost` and a row for each limit, rises with the variables
    of its kinks by the signs of their slopes. `interval` bounds a form of the inputs."""
    kinks = range(-len(problem.lower), -problem.first_kink)
    for limit, row in zip(problem.limits, rows, strict=True):
        weights = [w for slot, w in row.linear.items() if slot in kinks and slot != limit.kink]
        if any(weights) if limit.is_equality else min(weights, default=0.0) < 0:
            return False
    parts = {slot: [Form(cost.linear.get(slot, 0.0))] for slot in kinks}
    for weight, left, right in cost.products:
        for one, other in ((left, right), (right, left)):
            for slot in parts.keys() & one.linear.keys():
                parts[slot].append(other.scaled(weight * one.linear[slot]))
    slopes = map(add, parts.values())
    return all(min(slope.linear, default=0) >= 0 and interval(slope)[0] >= 0 for slope in slopes)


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
