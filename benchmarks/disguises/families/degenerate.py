"""Outer models that start or end where their nonlinear inner problem is degenerate."""

from __future__ import annotations

from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
import pyomo.environ as pyo

import pyomo_adc as adc

from ..limits import DEFAULT_GAP, REACH
from ..writer import Writer
from .instance import Instance
from .kinked_inner import INNER_PROBLEMS, NUMPY

PYOMO = SimpleNamespace(exp=pyo.exp, norm=adc.norm)
DIFFERENCE = 1e-7  # a step for slopes, which leaves them right to DECIMALS
DECIMALS = 6
GRID = 201  # points on each axis; no basin of these functions is narrower than its cells
ZOOMS = 3  # each narrows the grid to ZOOM_CELLS on either side of its best point
ZOOM_CELLS = 5
DIRECTIONS = 720  # a multiple of 8, so the axes and diagonals, where kinks lie, are among them
STEPS = np.geomspace(1e-5, REACH, 30)  # the first is ten times a success's distance from its limit
LEAST_SLOPE = 1e-3  # above what curvature gives over the first step, so a saddle is stationary


class DegenerateInner(Instance):
    """A quadratic pull on `x`, plus or minus the inner value, or plus a fit to the inner solution.

    `best` is attained on a grid, so it is only an upper bound on the optimum.
    """

    gain = DEFAULT_GAP  # an optimum may be near zero, where a smaller share would be too fine
    may_use_default_gap = True
    constant_size = 2.0  # no inner cost is larger at zero
    # Convexity needs the weights' signs as bounds, and the curved rows as inequalities.
    unfaithful_topics = ("origins", "lazy", "slacks")

    def __init__(self, random: np.random.Generator) -> None:
        self.inner = INNER_PROBLEMS[random.integers(len(INNER_PROBLEMS))]
        self.lower, self.upper = (np.full(2, end, dtype=float) for end in self.inner.x_bounds)
        self.is_exposed = self.inner.may_be_exposed and random.integers(3) == 0
        self.sign = int(random.choice([-1, 1]))
        self.targets = random.uniform(-0.5, 1.5, 2).round(1)
        self.pull = float(random.choice([0.25, 1, 3]))
        start, end = random.choice(self.inner.kinks, 2).astype(float)
        self.start = start if random.integers(4) else random.uniform(self.lower, self.upper)
        self.center = random.uniform(self.lower, self.upper)
        if random.integers(3):
            # The pull cancels the mean slope at a kink, which is then a minimum or a trap.
            self.center = end + self._mean_slopes(end) / self.pull

    def _mean_slopes(self, x: np.ndarray) -> np.ndarray:
        steps = DIFFERENCE * np.eye(2)
        ahead, behind = self._boxed(x[:, None] + steps), self._boxed(x[:, None] - steps)
        rises = self._inner_part(ahead) - self._inner_part(behind)
        return (rises / np.diag(ahead - behind)).round(DECIMALS)

    def _boxed(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x.T, self.lower, self.upper).T

    def _fit(self, y: Any) -> Any:
        pairs = zip(self.inner.observed(y), self.targets.tolist(), strict=False)
        return sum(seen**2 / 2 - target * seen for seen, target in pairs)

    def _pulled(self, x: Any) -> Any:
        return self.pull * sum(x[j] ** 2 / 2 - float(self.center[j]) * x[j] for j in range(2))

    def _inner_part(self, x: np.ndarray) -> np.ndarray:
        y = self.inner.solution(x)
        return self._fit(y) if self.is_exposed else self.sign * self.inner.cost(NUMPY, x, y)

    def _cost(self, x: np.ndarray) -> np.ndarray:
        return self._pulled(x) + self._inner_part(x)

    def write(self, writer: Writer) -> tuple[Any, list[Any]]:
        x = writer.variables(2, self.lower, self.upper, self.start)
        term = writer.block.inner = adc.OptimalValue(expose=bool(self.is_exposed))
        inner = writer.inner(term)
        y = inner.variables(2, *self.inner.y_bounds)
        for body in self.inner.rows(PYOMO, x, y):
            inner.row(body, upper=0)
        inner.minimize_inner(self.inner.cost(PYOMO, x, y))
        return self._pulled(x) + (self._fit(y) if self.is_exposed else self.sign * term.expr), x + y

    def objective(self, point: np.ndarray) -> float:
        return float(self._cost(point[:2]))

    def violation(self, point: np.ndarray) -> float:
        """The miss of a bound or an inner row, or how far the inner variables are from optimal."""
        x, y = point[:2], point[2:]
        right = self.inner.solution(x)
        lower, upper = self.inner.y_bounds
        misses = [*(self.lower - x), *(x - self.upper), *(lower - y), *(y - upper)]
        misses += self.inner.rows(NUMPY, x, y)
        misses.append(self.inner.cost(NUMPY, x, y) - self.inner.cost(NUMPY, x, right))
        if self.is_exposed:
            misses.extend(np.abs(np.subtract(self.inner.observed(y), self.inner.observed(right))))
        return float(max(0, *misses))

    def nearby(self, point: np.ndarray) -> float:
        """Follow each direction that starts downhill for as long as it falls."""
        here = self.objective(point)
        angles = np.linspace(0, 2 * np.pi, DIRECTIONS, endpoint=False)
        moves = np.multiply.outer([np.cos(angles), np.sin(angles)], STEPS)
        costs = self._cost(self._boxed(point[:2, None, None] + moves))
        costs = costs[costs[:, 0] < here - LEAST_SLOPE * STEPS[0]]
        has_fallen = np.logical_and.accumulate(np.diff(costs, prepend=here) <= 0, axis=1)
        return float(costs[has_fallen].min(initial=here))

    @cached_property
    def optimum(self) -> np.ndarray:
        """The best `x` on ever finer grids, and then its `y`."""
        lower, upper = self.lower, self.upper
        for _ in range(1 + ZOOMS):
            grid = np.reshape(np.meshgrid(*np.linspace(lower, upper, GRID).T), (2, -1))
            x = grid[:, self._cost(grid).argmin()]
            reach = ZOOM_CELLS * (upper - lower) / (GRID - 1)
            lower, upper = self._boxed(x - reach), self._boxed(x + reach)
        return np.concatenate([x, self.inner.solution(x)])

    def best(self) -> float:
        return self.objective(self.optimum)
