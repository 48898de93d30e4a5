"""Nonlinear convex problems in two variables `y`, solved in closed form for two parameters `x`.

The first axis of `x` and `y` has length 2, and any others run over points.
"""

from __future__ import annotations

from math import inf
from types import SimpleNamespace
from typing import Any

import numpy as np

NUMPY = SimpleNamespace(exp=np.exp, norm=lambda y: np.hypot(*y))
TINY = 1e-300  # stands in for a zero norm that would be divided by


class InnerProblem:
    """`cost` and `rows` take `exp` and `norm` from a library, so they serve NumPy and Pyomo."""

    #: A lower and an upper bound, for both variables or for each.
    x_bounds: tuple[Any, Any]
    y_bounds: tuple[float, float] = (-inf, inf)
    #: Values of `x` at which the problem is degenerate.
    kinks: tuple[tuple[float, float], ...]
    may_be_exposed = True

    def cost(self, library: Any, x: Any, y: Any) -> Any:
        raise NotImplementedError

    def rows(self, library: Any, x: Any, y: Any) -> list[Any]:
        """These must be at most zero."""
        return []

    def solution(self, x: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def observed(self, y: Any) -> list[Any]:
        """What a leader sees of a solution. It is the same for all solutions."""
        return list(y)


class Projection(InnerProblem):
    """Onto a disc. On its rim the row is weakly active."""

    x_bounds = (-2, 2)
    kinks = ((1, 0), (0.6, 0.8), (0, -1))

    def cost(self, library: Any, x: Any, y: Any) -> Any:
        return (y[0] - x[0]) ** 2 + (y[1] - x[1]) ** 2

    def rows(self, library: Any, x: Any, y: Any) -> list[Any]:
        return [y[0] ** 2 + y[1] ** 2 - 1]

    def solution(self, x: np.ndarray) -> np.ndarray:
        return x / np.maximum(1, NUMPY.norm(x))


class TouchedProjection(Projection):
    """A second row touches the disc, and there the multipliers are not unique."""

    kinks = ((1, 0), (1.5, 0), (2, 0))

    def rows(self, library: Any, x: Any, y: Any) -> list[Any]:
        return [library.norm(y) - 1, y[0] - 1]


class GroupLasso(InnerProblem):
    """`x` is the weight of a norm, and one entry of the point that it shrinks."""

    x_bounds = ((0, -2), (3, 2))
    kinks = ((0, 0), (0, 0.6), (1, 0.6), (0.8, 0))
    other_entry = 0.8

    def cost(self, library: Any, x: Any, y: Any) -> Any:
        return ((y[0] - x[1]) ** 2 + (y[1] - self.other_entry) ** 2) / 2 + x[0] * library.norm(y)

    def solution(self, x: np.ndarray) -> np.ndarray:
        unshrunk = np.array([x[1], np.full_like(x[1], self.other_entry)])
        return unshrunk * np.maximum(0, 1 - x[0] / NUMPY.norm(unshrunk))


class PoissonLasso(InnerProblem):
    """Log-rates that fit two counts. `x` holds the weights of their absolute values."""

    x_bounds = (0, 2)
    kinks = ((0, 0), (1, 0.5), (0, 0.5), (1, 0))
    counts = (2.0, 0.5)

    def cost(self, library: Any, x: Any, y: Any) -> Any:
        return sum(library.exp(y[j]) - self.counts[j] * y[j] + x[j] * abs(y[j]) for j in range(2))

    def solution(self, x: np.ndarray) -> np.ndarray:
        return np.log([np.clip(1, n - w, n + w) for n, w in zip(self.counts, x, strict=True)])


class Effort(InnerProblem):
    """An exponential cost against a wage `x`. At a wage of 1 the bound is weakly active."""

    x_bounds = (0, 3)
    y_bounds = (0, inf)
    kinks = ((1, 1), (1, 2), (0, 1))

    def cost(self, library: Any, x: Any, y: Any) -> Any:
        return sum(library.exp(y[j]) - x[j] * y[j] for j in range(2))

    def solution(self, x: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(x, 1))


class SharedLoad(InnerProblem):
    """Only the sum of `y` counts, so solutions are not unique. `x` is its target and its floor."""

    x_bounds = ((-1, 0), (3, 2))
    y_bounds = (0, 1)
    kinks = ((1, 1), (0, 0), (2, 2), (2, 0.5), (1, 2))

    def cost(self, library: Any, x: Any, y: Any) -> Any:
        excess = y[0] + y[1] - x[0]
        return library.exp(excess) - excess

    def rows(self, library: Any, x: Any, y: Any) -> list[Any]:
        return [x[1] - y[0] - y[1]]

    def solution(self, x: np.ndarray) -> np.ndarray:
        return np.array([np.clip(x[0], x[1], 2) / 2] * 2)

    def observed(self, y: Any) -> list[Any]:
        return [y[0] + y[1]]


class WorstShock(InnerProblem):
    """A linear cost on a disc. Where it is zero, every point is a solution."""

    x_bounds = (-2, 2)
    kinks = ((0, 0),)
    may_be_exposed = False

    def cost(self, library: Any, x: Any, y: Any) -> Any:
        return x[0] * y[0] + x[1] * y[1]

    def rows(self, library: Any, x: Any, y: Any) -> list[Any]:
        return [library.norm(y) - 1]

    def solution(self, x: np.ndarray) -> np.ndarray:
        return -x / np.maximum(TINY, NUMPY.norm(x))


INNER_PROBLEMS = (
    Projection(),
    TouchedProjection(),
    GroupLasso(),
    PoissonLasso(),
    Effort(),
    SharedLoad(),
    WorstShock(),
)
