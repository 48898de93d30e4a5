"""Inverse optimal value problems: (40) and (41) in Li and Cui's section 5.

Find x in [-1, 1]^n at which the optimal values

    f_p(x) = min_y (c_p + C_p x)'y + y'Q_p y / 2   subject to   A_p x + B_p y <= b_p

match the observations nu_p in the 1-norm.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pyomo.environ as pyo
from scipy.linalg import solve_triangular
from scipy.optimize import linprog, nnls

import pyomo_adc as adc

LP_BOUND = 5.0
"""The bound on |y| that keeps a block with Q = 0 bounded."""

RELATIVE_ERROR = 0.1
"""The relative error that problem (41) allows on a constrained observation."""


def dot(coefficients, variables):
    """The Pyomo expression coefficients'variables."""
    return sum(a * variables[j] for j, a in enumerate(coefficients.tolist()))


@dataclass(frozen=True)
class Block:
    """The data of one inner problem."""

    Q: np.ndarray
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    b: np.ndarray
    c: np.ndarray

    @property
    def is_linear(self) -> bool:
        return not self.Q.any()

    def value(self, x: np.ndarray) -> float:
        """f(x), by SciPy."""
        cost = self.c + self.C @ x
        if self.is_linear:
            return linprog(cost, self.B, self.b - self.A @ x, bounds=(-LP_BOUND, LP_BOUND)).fun
        y, _ = self.optimum(x)
        return float(cost @ y + y @ self.Q @ y / 2)

    def optimum(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A QP's solution and multipliers, by its dual: a nonnegative least squares problem."""
        cost = self.c + self.C @ x
        room = self.b - self.A @ x
        free = np.linalg.solve(self.Q, cost)
        pull = np.linalg.solve(self.Q, self.B.T)
        root = np.linalg.cholesky(self.B @ pull)
        multipliers, _ = nnls(root.T, -solve_triangular(root, self.B @ free + room, lower=True))
        return -free - pull @ multipliers, multipliers

    def cost(self, x, y):
        """The inner objective, as a Pyomo expression."""
        linear = sum((c + dot(self.C[i], x)) * y[i] for i, c in enumerate(self.c.tolist()))
        if self.is_linear:
            return linear
        return linear + sum(dot(row / 2, y) * y[i] for i, row in enumerate(self.Q))

    def declare(self, block, x) -> None:
        """Write the inner problem on a Pyomo block."""
        bounds = (-LP_BOUND, LP_BOUND) if self.is_linear else None
        block.y = pyo.Var(range(len(self.c)), bounds=bounds)
        block.cost = pyo.Objective(expr=self.cost(x, block.y))
        block.rows = pyo.Constraint(
            range(len(self.b)),
            rule=lambda b, i: dot(self.A[i], x) + dot(self.B[i], b.y) <= self.b[i],
        )


@dataclass(frozen=True)
class Inverse:
    """An instance. The first ``fitted`` observations are in the objective, the rest constrain."""

    blocks: list[Block]
    observed: np.ndarray
    solution: np.ndarray
    start: np.ndarray
    fitted: int

    def residuals(self, x) -> np.ndarray:
        """f_p(x) - nu_p for every p."""
        return np.array([block.value(np.asarray(x)) for block in self.blocks]) - self.observed

    def error(self, x) -> float:
        """The true objective."""
        return float(np.abs(self.residuals(x)[: self.fitted]).sum())

    def violation(self, x) -> float:
        """The most by which a relative error in (41) exceeds its limit; 0 for (40)."""
        relative = np.abs(self.residuals(x)) / np.maximum(1, np.abs(self.observed))
        return float(np.max(relative[self.fitted :] - RELATIVE_ERROR, initial=0))

    def model(self) -> pyo.ConcreteModel:
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(len(self.start)), bounds=(-1, 1), initialize=self.start.tolist())
        m.f = adc.OptimalValue(
            range(len(self.blocks)), rule=lambda b, p: self.blocks[p].declare(b, m.x)
        )
        nu = self.observed.tolist()
        m.fit = pyo.Objective(expr=sum(abs(nu[p] - m.f[p].expr) for p in range(self.fitted)))
        m.close = pyo.ConstraintList()
        for p in range(self.fitted, len(nu)):
            relative = (m.f[p].expr - nu[p]) / max(1, abs(nu[p]))
            m.close.add(relative <= RELATIVE_ERROR)
            m.close.add(-relative <= RELATIVE_ERROR)
        return m


def point(model: pyo.ConcreteModel) -> np.ndarray:
    """The values of ``model.x``."""
    return np.array([x.value for x in model.x.values()])


def generate(seed, n=10, m=11, d=10, rows=5, linear=False, noise=0.0) -> Inverse:
    """Problem (40) with n outer variables and m blocks of d variables; the paper's by default."""
    random = np.random.default_rng(seed)
    blocks = [_draw_block(random, n, d, rows, linear) for _ in range(m)]
    direction = random.standard_normal(n)
    solution = direction / np.linalg.norm(direction)
    start = random.uniform(-1, 1, n)
    observed = [block.value(solution) for block in blocks] + noise * random.standard_normal(m)
    return Inverse(blocks, observed, solution, start, fitted=m)


def _draw_block(random, n, d, rows, linear) -> Block:
    M = random.standard_normal((d, d))
    A = random.standard_normal((rows, n)) / np.sqrt(n)
    B = random.standard_normal((rows, d))
    C = random.standard_normal((d, n)) / np.sqrt(n)
    b = random.standard_normal(rows)
    c = random.standard_normal(d)
    return Block(np.zeros((d, d)) if linear else M @ M.T / d + np.eye(d), A, B, C, b, c)


def large(seed) -> Inverse:
    return generate(seed, n=50, m=110, d=20, rows=10)


def lp_blocks(seed) -> Inverse:
    return generate(seed, m=20, linear=True)


def noisy(seed) -> Inverse:
    return generate(seed, m=30, noise=0.1)


def constrained(seed) -> Inverse:
    """Problem (41) at the paper's sizes: eight observations fitted, three held close."""
    return replace(generate(seed), fitted=8)
