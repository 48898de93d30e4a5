"""Families whose functions are smooth at every local optimum."""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo

import pyomo_adc as adc

from ..descent import Linear, Smooth
from .instance import Instance


def _symmetric(random, size: int, density: float) -> np.ndarray:
    """A sparse indefinite matrix with a full diagonal."""
    kept = random.random((size, size)) < density
    upper = np.triu(random.standard_normal((size, size)) * kept, 1)
    return upper + upper.T + np.diag(random.normal(0.5, 1, size))


class BoxQP(Instance):
    """An indefinite quadratic on the unit box."""

    size = 40

    def __init__(self, random) -> None:
        self.matrix = _symmetric(random, self.size, density=0.1)
        self.linear = random.standard_normal(self.size) - self.matrix.sum(axis=1) / 2
        self.start = random.random(self.size)
        self.program = Smooth(
            lambda x: x @ self.matrix @ x / 2 + self.linear @ x,
            np.zeros(self.size),
            np.ones(self.size),
            gradient=lambda x: self.matrix @ x + self.linear,
        )

    def write(self, writer):
        x = writer.variables(self.size, 0, 1, self.start)
        return writer.quadratic(self.matrix, x) + writer.dot(self.linear, x), x


class QCQP(Instance):
    """An indefinite cost and rows, of which the first is an equality. The start misses them."""

    size = 20

    def __init__(self, random) -> None:
        self.matrices = np.array([_symmetric(random, self.size, density=0.1) for _ in range(4)])
        self.linear = random.standard_normal((4, self.size))
        witness = random.uniform(-0.5, 0.5, self.size)
        self.sides = self._values(witness)[1:] + np.array([0, 0.5, 0.5])
        self.start = witness + random.uniform(-0.2, 0.2, self.size)
        self.program = Smooth(
            lambda x: self._values(x)[0],
            -np.ones(self.size),
            np.ones(self.size),
            gradient=lambda x: self.matrices[0] @ x + self.linear[0],
            equalities=lambda x: self._values(x)[1:2] - self.sides[:1],
            inequalities=lambda x: self._values(x)[2:] - self.sides[1:],
        )

    def _values(self, x):
        return self.matrices @ x @ x / 2 + self.linear @ x

    def write(self, writer):
        x = writer.variables(self.size, -1, 1, self.start)
        cost, equality, *others = (
            writer.quadratic(matrix, x) + writer.dot(linear, x)
            for matrix, linear in zip(self.matrices, self.linear, strict=True)
        )
        writer.row(equality, self.sides[0], self.sides[0])
        for body, side in zip(others, self.sides[1:], strict=True):
            writer.row(body, upper=side)
        return cost, x


class Norms(Instance):
    """A residual's norm plus exponentials, in a ball. Half of them subtract a norm too."""

    size = 5

    def __init__(self, random) -> None:
        self.design = random.standard_normal((self.size + 2, self.size))
        self.targets = 2 * random.standard_normal(self.size + 2)
        self.rates = random.standard_normal((3, self.size)) / 2
        self.repulsion = float(random.choice([0, 0.7]))
        self.center = random.uniform(-0.3, 0.3, self.size)
        self.start = random.uniform(-1, 1, self.size)
        self.lower = np.array([-1, -1, -1, -np.inf, -np.inf])
        self.upper = np.array([1, 1, np.inf, np.inf, np.inf])
        self.program = Smooth(
            self._cost,
            self.lower,
            self.upper,
            inequalities=lambda x: np.array(
                [np.linalg.norm(x) - 1.5, np.exp(self.rates[0] @ x) - np.log(x[0] + 5)]
            ),
        )

    def _cost(self, x):
        fit = np.linalg.norm(self.design @ x - self.targets)
        growth = np.exp(self.rates[1:] @ x).sum()
        return fit + growth - self.repulsion * np.linalg.norm(x - self.center)

    def write(self, writer):
        x = writer.variables(self.size, self.lower, self.upper, self.start)
        first, *others = (pyo.exp(writer.dot(rates, x)) for rates in self.rates)
        writer.row(adc.norm(x), upper=1.5)
        writer.row(first - pyo.log(x[0] + 5), upper=0)
        fitted = zip(self.design, self.targets.tolist(), strict=True)
        cost = adc.norm([writer.dot(row, x) - target for row, target in fitted]) + sum(others)
        if self.repulsion:
            offsets = [v - c for v, c in zip(x, self.center.tolist(), strict=True)]
            cost -= self.repulsion * adc.norm(offsets)
        return cost, x


class Waves(Instance):
    """Triple products, sines and a ratio, on a curved equality."""

    size = 5

    def __init__(self, random) -> None:
        self.rates = random.standard_normal((4, self.size))
        self.side = self._curve(np, random.uniform(-0.5, 0.5, self.size))
        self.start = random.uniform(-1, 1, self.size)
        self.program = Smooth(
            lambda x: self._cost(np, x, self.rates @ x),
            -np.ones(self.size),
            np.ones(self.size),
            equalities=lambda x: np.array([self._curve(np, x) - self.side]),
        )

    @staticmethod
    def _curve(library, x):
        return x[0] + x[1] ** 3 + library.tanh(x[2] * x[3])

    @staticmethod
    def _cost(library, x, sums):
        waves = library.sin(sums[0]) + library.cos(sums[1] * x[4])
        return x[0] * x[1] * x[2] + waves + sums[2] / (3 + x[3] + x[4]) + sums[3] ** 2 / 4

    def write(self, writer):
        x = writer.variables(self.size, -1, 1, self.start)
        writer.row(self._curve(pyo, x), self.side, self.side)
        return self._cost(pyo, x, [writer.dot(rates, x) for rates in self.rates]), x


class Mixture(Instance):
    """Convex: entropy, a square over a share, log-sum-exp and a geometric mean, of shares."""

    size = 5

    def __init__(self, random) -> None:
        self.rates = random.standard_normal((3, self.size))
        self.start = random.uniform(0.1, 1, self.size)
        self.program = Smooth(
            lambda x: self._cost(np, x, self.rates @ x),
            np.full(self.size, 0.05),
            np.full(self.size, 2.0),
            equalities=lambda x: np.array([x.sum() - 3]),
        )

    @staticmethod
    def _cost(library, x, sums):
        entropy = x[0] * library.log(x[0]) + x[1] * library.log(x[1] / x[2])
        softened = library.log(library.exp(sums[1]) + library.exp(sums[2]))
        return entropy + (sums[0] - 1) ** 2 / x[3] + softened - library.sqrt(x[3] * x[4])

    def write(self, writer):
        x = writer.variables(self.size, 0.05, 2, self.start)
        writer.row(writer.dot(np.ones(self.size), x), 3, 3)
        return self._cost(pyo, x, [writer.dot(rates, x) for rates in self.rates]), x


class WideRows(Instance):
    """A packing LP with entries from 1e-7 to 1e3 in each row, which no scaling evens out.

    Each row has a variable that buys room in bulk, and takes a trace of the other rows' room.
    """

    goods = 6
    rows = 3

    def __init__(self, random) -> None:
        uses = 10 ** random.uniform(-4, 0, (self.rows, self.goods))
        uses[random.integers(self.rows, size=self.goods), np.arange(self.goods)] = 1
        bulk = 10 ** random.uniform(2, 3, self.rows)
        buys = 10 ** random.uniform(-7, -5, (self.rows, self.rows))
        np.fill_diagonal(buys, -bulk)
        prices = bulk * random.uniform(0.5, 2, self.rows)
        self.program = Linear(
            np.concatenate([-random.uniform(0.2, 1.5, self.goods), prices]),
            np.hstack([uses, buys]),
            random.uniform(0.5, 1.5, self.rows),
            np.zeros(self.goods + self.rows),
            np.concatenate([np.full(self.goods, 2.0), np.full(self.rows, np.inf)]),
        )

    def write(self, writer):
        program = self.program
        x = writer.variables(len(program.cost), program.lower, program.upper, 0)
        for row, side in zip(program.matrix, program.sides, strict=True):
            writer.row(writer.dot(row, x), upper=side)
        return writer.dot(program.cost, x), x
