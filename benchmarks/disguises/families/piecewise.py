"""Nonsmooth, nonconvex families that are unions of convex pieces.

A point is a local optimum exactly if it is optimal in every piece that holds it. So the descents
search those pieces and no others, however near another basin lies.
"""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo

import pyomo_adc as adc

from ..descent import Linear, Smooth
from ..limits import TOUCHING
from .instance import Instance

JUMP_BLUR = 1e-8  # a moved origin rounds a variable by 1e-10, which must not trip a jump


class Bilevel(Instance):
    """A linear leader and follower. Each dual feasible basis of the follower gives a piece."""

    leaders = 3
    followers = 3
    rows = 4

    def __init__(self, random) -> None:
        size = self.leaders + self.followers
        witness = random.uniform(0.5, 1.5, size)
        matrix = random.standard_normal((self.rows, size))
        self.follower_cost = random.standard_normal(self.followers)
        self.start = witness[: self.leaders]
        self.program = Linear(
            random.standard_normal(size),
            matrix,
            matrix @ witness + random.uniform(0.2, 1, self.rows),
            np.zeros(size),
            np.full(size, 2.0),
        )
        box = np.eye(size)[self.leaders :]
        self.limits = np.vstack([matrix, box, -box])
        self.sides = np.concatenate([self.program.sides, np.repeat([2.0, 0.0], self.followers)])
        self.bases = list(self._dual_feasible_bases())

    def _dual_feasible_bases(self):
        for basis in itertools.combinations(range(len(self.sides)), self.followers):
            square = self.limits[list(basis), self.leaders :]
            if np.linalg.matrix_rank(square) == self.followers:
                duals = np.linalg.solve(square.T, -self.follower_cost)
                if (duals >= 0).all():
                    yield list(basis), duals

    def _piece(self, basis) -> Linear:
        matrix = np.vstack([self.program.matrix, -self.limits[basis]])
        sides = np.concatenate([self.program.sides, -self.sides[basis]])
        return replace(self.program, matrix=matrix, sides=sides)

    def write(self, writer):
        x = writer.variables(self.leaders, 0, 2, self.start)
        writer.block.follower = adc.OptimalValue(expose=True)
        inner = writer.inner(writer.block.follower)
        y = inner.variables(self.followers, 0, 2)
        for row, side in zip(self.program.matrix, self.program.sides, strict=True):
            inner.row(inner.dot(row, x + y), upper=side)
        inner.minimize_inner(inner.dot(self.follower_cost, y))
        return writer.dot(self.program.cost, x + y), x + y

    def violation(self, point):
        """The rows' miss, or the follower's duality gap."""
        slacks = self.sides - self.limits @ point
        gap = min(duals @ slacks[basis] for basis, duals in self.bases)
        return max(self.program.violation(point), gap)

    def nearby(self, point):
        pieces = [self._piece(basis) for basis, _ in self.bases]
        limit = min(piece.violation(point) for piece in pieces) + TOUCHING
        return min(piece.nearby(point) for piece in pieces if piece.violation(point) <= limit)

    def best(self):
        return min(self._piece(basis).best() for basis, _ in self.bases)


class RiskLimit(Instance):
    """A portfolio under a VaR limit. Each set of scenarios that may be given up gives a piece."""

    assets = 5
    #: Probabilities in 32nds, which are exact. The level falls on a step of the distribution.
    shares = np.array([0, 0, 0] + [1] * 4 + [2] * 14)
    allowance = 4

    def __init__(self, random) -> None:
        means = np.sort(random.uniform(0.2, 1.5, self.assets))
        self.losses = 2 * means * random.standard_normal((len(self.shares), self.assets)) - means
        self.losses[:3] = 5 * np.abs(self.losses[:3])  # the worst have no probability
        self.losses[3:7] = self.losses[7:11]  # ties at every point
        self.start = random.dirichlet(np.ones(self.assets))
        self.limit = self._risk(np.full(self.assets, 1 / self.assets)) + 0.1
        ones = np.ones(self.assets)
        self.program = Linear(-means, np.array([ones, -ones]), np.array([1, -1]), 0 * ones, ones)

    def _risk(self, x) -> float:
        losses = self.losses @ x
        worst_first = np.argsort(-losses)
        passed = np.cumsum(self.shares[worst_first]) > self.allowance
        return float(losses[worst_first][passed][0])

    def _pieces(self, given_up, candidates):
        """The pieces that give up these scenarios, and as many of the candidates as they can."""
        room = self.allowance - self.shares[given_up].sum()
        candidates = set(np.flatnonzero(candidates & (self.shares > 0)))
        for count in range(room + 1):
            for chosen in itertools.combinations(candidates, count):
                left = room - self.shares[list(chosen)].sum()
                if left >= 0 and all(self.shares[s] > left for s in candidates - set(chosen)):
                    kept = ~given_up & (self.shares > 0)
                    kept[list(chosen)] = False
                    matrix = np.vstack([self.program.matrix, self.losses[kept]])
                    sides = np.concatenate([self.program.sides, np.full(kept.sum(), self.limit)])
                    yield replace(self.program, matrix=matrix, sides=sides)

    def write(self, writer):
        x = writer.variables(self.assets, 0, 1, self.start)
        order = writer.order(len(self.shares))
        total = self.shares.sum()
        writer.block.risk = adc.ValueAtRisk(
            loss=adc.Sampled(self.losses[order], x),
            probabilities=(self.shares[order] / total).tolist(),
            level=float(1 - self.allowance / total),
        )
        writer.row(writer.dot(np.ones(self.assets), x), 1, 1)
        writer.row(writer.block.risk.expr, upper=self.limit)
        return writer.dot(self.program.cost, x), x

    def violation(self, point):
        return max(self.program.violation(point), self._risk(point) - self.limit)

    def nearby(self, point):
        excess = self.losses @ point - self.limit
        given_up = excess > self.violation(point) + TOUCHING
        pieces = self._pieces(given_up, ~given_up & (excess >= -TOUCHING))
        return min(piece.nearby(point) for piece in pieces)

    def best(self):
        everything = np.ones(len(self.shares), dtype=bool)
        return min(piece.best() for piece in self._pieces(~everything, everything))


class FixedCharges(Instance):
    """Squared shortfalls under a budget, with an `Approachable` fee for passing each threshold."""

    size = 3
    most = 3.0

    def __init__(self, random) -> None:
        self.thresholds = random.uniform(0.5, 1.5, self.size)
        self.targets = self.thresholds + random.uniform(-0.4, 1.4, self.size)
        self.fees = random.uniform(0.2, 1.5, self.size)
        self.budget = float(self.targets.sum() * random.uniform(0.7, 1.1))
        self.start = random.uniform(0, 2, self.size)

    def _piece(self, paid) -> Smooth:
        return Smooth(
            lambda x: ((x - self.targets) ** 2).sum() + self.fees @ paid,
            np.where(paid, self.thresholds, 0),
            np.where(paid, self.most, self.thresholds),
            gradient=lambda x: 2 * (x - self.targets),
            inequalities=lambda x: np.array([x.sum() - self.budget]),
        )

    def _piece_at(self, point) -> Smooth:
        """Only one piece counts: to leave it a point must pay a fee, or first descend to a jump."""
        return self._piece(point > self.thresholds + JUMP_BLUR)

    def write(self, writer):
        x = writer.variables(self.size, 0, self.most, self.start)
        excess = [v - t for v, t in zip(x, self.thresholds.tolist(), strict=True)]
        writer.block.passed = adc.Approachable(
            range(self.size),
            g=lambda m, gamma, j: adc.maximum(excess[j] / gamma, 0),
            h=lambda m, gamma, j: adc.maximum(excess[j] / gamma - 1, 0),
            limit=lambda m, j: pyo.Expr_if(excess[j] > 0, 1, 0),
        )
        writer.row(writer.dot(np.ones(self.size), x), upper=self.budget)
        fees = writer.dot(self.fees, [term.expr for term in writer.block.passed.values()])
        return sum((v - t) ** 2 for v, t in zip(x, self.targets.tolist(), strict=True)) + fees, x

    def objective(self, point):
        return self._piece_at(point).objective(point)

    def violation(self, point):
        return self._piece_at(point).violation(point)

    def nearby(self, point):
        return self._piece_at(point).nearby(point)

    def best(self):
        patterns = itertools.product([False, True], repeat=self.size)
        return min(self._piece(np.array(paid)).best() for paid in patterns)
