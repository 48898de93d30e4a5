"""Programs in plain units, and the lowest value that SciPy finds in them."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import inf

import numpy as np
from scipy.optimize import Bounds, linprog, minimize

from .limits import REACH

#: A descent gets a wider box only if it ran into the last one, so it stays in its own basin.
RADII = (REACH / 50, REACH / 7, REACH)
EXACT = 1e-8  # SciPy's point counts only if it meets the rows this well
RANDOM_STARTS = 20  # to refute a claim that a local optimum is global


@dataclass
class Linear:
    """`min cost @ z` with `matrix @ z <= sides` and bounds. An equality is two rows."""

    cost: np.ndarray
    matrix: np.ndarray
    sides: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def objective(self, z) -> float:
        return float(self.cost @ z)

    def violation(self, z) -> float:
        return _largest(self.matrix @ z - self.sides, self.lower - z, z - self.upper)

    def nearby(self, point, reach: float = REACH) -> float:
        """The least value with the first variables within `reach` of `point`."""
        return self.solve(point, reach)[0]

    def best(self) -> float:
        return self.solve()[0]

    def distance(self, point: np.ndarray) -> float:
        """How far the first variables must be from `point`, as a share of its entries or of 1."""
        first = np.eye(len(point), len(self.cost))
        radius = -np.maximum(1, np.abs(point))[:, None]
        unused = np.zeros((len(self.sides), 1))
        return Linear(
            np.append(0 * self.cost, 1),
            np.block([[self.matrix, unused], [first, radius], [-first, radius]]),
            np.concatenate([self.sides, point, -point]),
            np.append(self.lower, 0),
            np.append(self.upper, inf),
        ).best()

    def solve(self, point=(), reach: float = REACH) -> tuple[float, np.ndarray | None]:
        bounds = np.column_stack([self.lower, self.upper]).astype(float)
        if len(point):
            near = bounds[: len(point)]
            center = np.clip(point, near[:, 0], near[:, 1])
            near[:, 0] = np.maximum(near[:, 0], center - reach)
            near[:, 1] = np.minimum(near[:, 1], center + reach)
        found = linprog(self.cost, self.matrix, self.sides, bounds=bounds)
        return (found.fun, found.x) if found.success else (inf, None)


@dataclass
class Quadratic:
    """`min constant + slopes @ x + x @ hessian @ x / 2` on a polytope `matrix @ x <= sides`."""

    constant: float
    slopes: np.ndarray
    hessian: np.ndarray
    matrix: np.ndarray
    sides: np.ndarray

    def objective(self, x: np.ndarray) -> float:
        return float(self.constant + self.slopes @ x + x @ self.hessian @ x / 2)

    def violation(self, x: np.ndarray) -> float:
        return _largest(self.matrix @ x - self.sides)

    def nearby(self, point: np.ndarray) -> float:
        """The value after the steepest step. Downward curvature is ignored: a saddle may pass."""
        gradient = self.slopes + self.hessian @ point
        free = np.full(len(point), inf)
        end = Linear(gradient, self.matrix, self.sides, -free, free).solve(point)[1]
        if end is None:
            return inf
        fall = max(0, gradient @ (point - end))
        bend = max(0, (end - point) @ self.hessian @ (end - point))
        return self.objective(point) - (fall - bend / 2 if bend <= fall else fall**2 / bend / 2)

    @cached_property
    def optimum(self) -> np.ndarray | None:
        """Some minimiser is the only stationary point of its face, so try every face."""
        size = len(self.slopes)
        points = []
        for count in range(size + 1):
            for face in map(list, itertools.combinations(range(len(self.sides)), count)):
                rows = self.matrix[face]
                system = np.block([[self.hessian, rows.T], [rows, np.zeros((count, count))]])
                if abs(np.linalg.det(system)) > EXACT:
                    sides = np.concatenate([-self.slopes, self.sides[face]])
                    points.append(np.linalg.solve(system, sides)[:size])
        feasible = (x for x in points if self.violation(x) <= EXACT)
        return min(feasible, key=self.objective, default=None)


@dataclass
class Smooth:
    """`min objective(x)` with `inequalities(x) <= 0`, `equalities(x) == 0` and bounds."""

    objective: Callable
    lower: np.ndarray
    upper: np.ndarray
    gradient: Callable | None = None
    inequalities: Callable | None = None
    equalities: Callable | None = None

    def violation(self, x) -> float:
        misses = [self.lower - x, x - self.upper]
        if self.inequalities:
            misses.append(self.inequalities(x))
        if self.equalities:
            misses.append(np.abs(self.equalities(x)))
        return _largest(*misses)

    def nearby(self, point) -> float:
        """The value at the end of a descent from the point."""
        center = np.clip(point, self.lower, self.upper)
        x = center
        least = inf
        for radius in RADII:
            lower = np.maximum(self.lower, center - radius)
            upper = np.minimum(self.upper, center + radius)
            value, x = self.descend(x, lower, upper)
            least = min(least, value)
            if np.abs(x - center).max() < radius - EXACT:
                break
        return least

    def best(self) -> float:
        """The best of several descents: the optimum of a convex program, else at least that."""
        random = np.random.default_rng(0)
        lower = np.maximum(self.lower, -1)
        upper = np.minimum(self.upper, lower + 2)
        starts = lower + (upper - lower) * random.random((RANDOM_STARTS, len(lower)))
        return min(self.descend(start, self.lower, self.upper)[0] for start in starts)

    def descend(self, start, lower, upper) -> tuple[float, np.ndarray]:
        rows = []
        if self.inequalities:
            rows.append({"type": "ineq", "fun": lambda x: -self.inequalities(x)})
        if self.equalities:
            rows.append({"type": "eq", "fun": self.equalities})
        x = minimize(
            self.objective,
            start,
            jac=self.gradient,
            method="SLSQP",
            bounds=Bounds(lower, upper),
            constraints=rows,
            options={"ftol": 1e-11, "maxiter": 200},
        ).x
        return (float(self.objective(x)) if self.violation(x) <= EXACT else inf), x


def _largest(*misses) -> float:
    return float(np.max(np.concatenate([np.atleast_1d(miss) for miss in misses]), initial=0.0))
