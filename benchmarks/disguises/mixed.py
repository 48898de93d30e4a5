"""A convex program with integers in plain units, and what it says of a point as it is written."""

from __future__ import annotations

from dataclasses import dataclass, field
from math import exp, fsum, inf

import numpy as np

from .limits import ROUNDING


@dataclass
class Variable:
    """It costs `price * v + square * v**2`, plus `exp(growth * v)` if `growth` is not zero."""

    lower: float = 0.0
    upper: float = inf
    price: float = 0.0
    square: float = 0.0
    growth: float = 0.0
    is_whole: bool = False
    #: The model's own variable is this many times the plain one.
    size: float = 1.0
    fixed: float | None = None
    #: The inner problem that it belongs to, if any.
    block: int | None = None

    def cost(self, value: float) -> float:
        grown = exp(self.growth * value) if self.growth else 0.0
        return self.price * value + self.square * value**2 + grown

    def ends(self) -> tuple[float, float]:
        return (self.lower, self.upper) if self.fixed is None else (self.fixed, self.fixed)


@dataclass
class Limit:
    """`lower <= sum(weight * v**power) <= upper`, with the weights by the variables' positions."""

    weights: dict[int, float]
    lower: float = -inf
    upper: float = inf
    power: int = 1
    #: The model's own row is this many times the plain one.
    size: float = 1.0
    block: int | None = None

    def parts(self, point: np.ndarray) -> list[float]:
        return [weight * point[j] ** self.power for j, weight in self.weights.items()]

    def miss(self, point: np.ndarray) -> float:
        """The sums are exact, so a big-M that cancels leaves nothing behind."""
        parts = self.parts(point)
        return max(0.0, -fsum([*parts, -self.lower]), fsum([*parts, -self.upper]))


@dataclass
class Mixed:
    variables: list[Variable] = field(default_factory=list)
    limits: list[Limit] = field(default_factory=list)
    #: What each inner problem's value is multiplied by in the cost.
    block_weights: list[float] = field(default_factory=list)

    def add(self, variable: Variable) -> int:
        """Return the new variable's position."""
        self.variables.append(variable)
        return len(self.variables) - 1

    def integers(self) -> list[int]:
        return [j for j, variable in enumerate(self.variables) if variable.is_whole]

    def weight(self, variable: Variable) -> float:
        return 1.0 if variable.block is None else self.block_weights[variable.block]

    def objective(self, point: np.ndarray) -> float:
        pairs = zip(self.variables, point.tolist(), strict=True)
        return fsum(self.weight(variable) * variable.cost(value) for variable, value in pairs)

    def violation(self, point: np.ndarray) -> float:
        lower, upper = np.transpose([variable.ends() for variable in self.variables])
        misses = [limit.miss(point) for limit in self.limits]
        return float(max(0.0, *(lower - point), *(point - upper), *misses))

    def integer_fault(self, point: np.ndarray) -> str:
        """Integers are exact, so their bounds and the rows on them alone get no tolerance."""
        integers = self.integers()
        for j in integers:
            lower, upper = self.variables[j].ends()
            if point[j] != round(point[j]) or not lower <= point[j] <= upper:
                return f"{float(point[j])!r} is not a whole number from {lower:g} to {upper:g}"
        for limit in self.limits:
            rounding = ROUNDING * fsum(map(abs, limit.parts(point)))
            if limit.weights.keys() <= set(integers) and limit.miss(point) > rounding:
                return f"a row on integers is missed by {limit.miss(point):.3g}"
        return ""
