"""Linear followers with small whole data, so that rays, ties and pinned variables are common."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from math import inf
from typing import Any

import numpy as np

import pyomo_adc as adc

from ..descent import Linear, Quadratic
from ..limits import DEFAULT_GAP, TOUCHING
from ..writer import Writer
from .instance import Instance

UNPLANNED = 0.1  # the share of the followers that need not have an optimum anywhere
LEAST_RAY_SLOPE = 1e-6  # above an LP's tolerance, and far below any ratio of the small data


class LinearFollower(Instance):
    """`min (cost + tolls @ x) @ y` with `matrix @ y + shifts @ x <= sides`, and `x` in a box.

    The last rows say `y >= 0`.
    """

    gain = DEFAULT_GAP  # optima are often zero, where a smaller share is below solvers' accuracy
    is_best_exact = True
    may_use_default_gap = True
    constant_size = 0.0
    has_rays = True
    # Rounding would break the exact ties. A row's factor does not, on entries of at most 2.
    unfaithful_topics = ("origins", "units")

    def __init__(self, random: np.random.Generator) -> None:
        self.leaders = int(random.integers(1, 3))
        self.followers = int(random.choice([2, 2, 3]))
        self.lower, self.upper = [(0, 3), (-2, 2)][random.integers(2)]
        self.leader_in = random.choice(["costs", "sides", "both", "both"])
        self.witness = random.integers(self.lower, self.upper + 1, self.leaders)
        self._draw_rows(random)
        self._draw_costs(random)
        self.leader_cost = random.integers(-3, 4, self.leaders)
        corner = random.choice([self.lower, self.upper], self.leaders)
        self.start = [None, self.witness, corner][random.integers(3)]

    def _draw_rows(self, random: np.random.Generator) -> None:
        self.rows = int(random.integers(2, 4))
        matrix = random.integers(-2, 3, (self.rows, self.followers))
        matrix[~matrix.any(axis=1), 0] = -1
        shifts = random.integers(-2, 3, (self.rows, self.leaders)) * (self.leader_in != "costs")
        self.answer = random.integers(0, 3, self.followers)
        room = random.choice([0, 0, 1, 3], self.rows)
        pin = random.choice(["none", "none", "none", "at zero", "by two rows"])
        if pin == "at zero":
            matrix[0], shifts[0], room[0], self.answer[0] = np.eye(self.followers)[0], 0, 0, 0
        elif pin == "by two rows":
            matrix[0], shifts[0], room[:2] = -matrix[1], -shifts[1], 0
        sides = matrix @ self.answer + shifts @ self.witness + room
        self.matrix = np.vstack([matrix, -np.eye(self.followers)])
        self.shifts = np.vstack([shifts, np.zeros((self.followers, self.leaders))])
        self.sides = np.concatenate([sides, np.zeros(self.followers)])

    def _draw_costs(self, random: np.random.Generator) -> None:
        """At the witness the follower has duals, and the many zeros among them make ties."""
        self.tolls = random.integers(-1, 2, (self.followers, self.leaders))
        self.tolls *= self.leader_in != "sides"
        duals = random.choice([0, 0, 1, 2], len(self.sides))
        self.cost = -duals @ self.matrix - self.tolls @ self.witness
        if random.random() < UNPLANNED:
            self.cost = random.integers(-2, 3, self.followers)

    def _independent_rows(self, count: int) -> Iterator[list[int]]:
        for rows in map(list, itertools.combinations(range(len(self.sides)), count)):
            if not rows or np.linalg.matrix_rank(self.matrix[rows]) == count:
                yield rows

    def _write_levels(self, writer: Writer, expose: bool) -> tuple[list[Any], list[Any]]:
        x = writer.variables(self.leaders, self.lower, self.upper, self.start)
        writer.block.follower = adc.OptimalValue(expose=expose)
        inner = writer.inner(writer.block.follower)
        y = inner.variables(self.followers, lower=0)
        for i in range(self.rows):
            body = inner.dot(self.matrix[i], y) + inner.dot(self.shifts[i], x)
            inner.row(body, upper=self.sides[i])
        prices = (
            float(c) + inner.dot(row, x) for c, row in zip(self.cost, self.tolls, strict=True)
        )
        inner.minimize_inner(sum(price * v for price, v in zip(prices, y, strict=True)))
        return x, y


class ExposedFollower(LinearFollower):
    """The leader's cost, and perhaps one row, are linear in both levels' variables.

    Each independent set of rows with multipliers gives a polyhedron in `(x, y, multipliers)`.
    Together they hold every optimum of the follower, on unbounded faces too.
    """

    def __init__(self, random: np.random.Generator) -> None:
        super().__init__(random)
        self.prices = np.concatenate([self.leader_cost, random.integers(-3, 3, self.followers)])
        self.prices[-1] = self.prices[-1] or -1  # the leader cares about the follower
        self.coupling = random.choice([-1, 1, 2], (int(random.integers(4) == 0), len(self.prices)))
        self.coupling_sides = self.coupling @ np.concatenate([self.witness, self.answer]) + 1

    def _piece(self, tight: list[int]) -> Linear:
        rows = np.hstack([self.shifts, self.matrix])
        primal = np.vstack([rows, -rows[tight], self.coupling])
        balance = np.hstack([self.tolls, np.zeros([self.followers] * 2), self.matrix[tight].T])
        sides = [self.sides, -self.sides[tight], self.coupling_sides, -self.cost, self.cost]
        others = self.followers + len(tight)
        return Linear(
            np.pad(self.prices, (0, len(tight))),
            np.vstack([np.pad(primal, [(0, 0), (0, len(tight))]), balance, -balance]),
            np.concatenate(sides),
            np.repeat([self.lower, 0.0], [self.leaders, others]),
            np.repeat([self.upper, inf], [self.leaders, others]),
        )

    @cached_property
    def pieces(self) -> list[Linear]:
        """Those that are not empty."""
        counts = range(self.followers + 1)
        pieces = (self._piece(rows) for count in counts for rows in self._independent_rows(count))
        return [piece for piece in pieces if replace(piece, cost=0 * piece.cost).best() == 0]

    @cached_property
    def _best(self) -> float:
        for piece in self.pieces:
            is_open = np.isinf(piece.upper)
            rays = Linear(piece.cost, piece.matrix, 0 * piece.sides, 0.0 * is_open, 1.0 * is_open)
            if rays.best() < -LEAST_RAY_SLOPE:
                return -inf
        return min((piece.best() for piece in self.pieces), default=inf)

    def status(self) -> str | None:
        return {inf: "infeasible", -inf: "unbounded"}.get(self._best)

    def best(self) -> float:
        return self._best

    def objective(self, point: np.ndarray) -> float:
        return float(self.prices @ point)

    def violation(self, point: np.ndarray) -> float:
        return min(piece.distance(point) for piece in self.pieces)

    def nearby(self, point: np.ndarray) -> float:
        distances = np.array([piece.distance(point) for piece in self.pieces])
        touched = itertools.compress(self.pieces, distances <= distances.min() + TOUCHING)
        return min(piece.nearby(point) for piece in touched)

    def write(self, writer: Writer) -> tuple[Any, list[Any]]:
        x, y = self._write_levels(writer, expose=True)
        for row, side in zip(self.coupling, self.coupling_sides, strict=True):
            writer.row(writer.dot(row, x + y), upper=side)
        return writer.dot(self.prices, x + y), x + y


class PushedValue(LinearFollower):
    """The follower's optimal value is pushed the way that is not convex.

    Where one basis is optimal, which is a polygon, the leader's cost is quadratic.
    """

    def __init__(self, random: np.random.Generator) -> None:
        super().__init__(random)
        self.sign = {"costs": 1, "sides": -1, "both": int(random.choice([-1, 1]))}[self.leader_in]

    def _piece(self, basis: list[int]) -> Quadratic:
        inverse = np.linalg.inv(self.matrix[basis])
        offset, slopes = inverse @ self.sides[basis], -inverse @ self.shifts[basis]  # of `y`
        box = np.eye(self.leaders)
        ends = np.repeat([self.upper, -self.lower], self.leaders)
        return Quadratic(
            self.sign * float(self.cost @ offset),
            self.leader_cost + self.sign * (self.cost @ slopes + offset @ self.tolls),
            self.sign * (self.tolls.T @ slopes + slopes.T @ self.tolls),
            np.vstack([self.matrix @ slopes + self.shifts, inverse.T @ self.tolls, box, -box]),
            np.concatenate([self.sides - self.matrix @ offset, -self.cost @ inverse, ends]),
        )

    @cached_property
    def pieces(self) -> list[Quadratic]:
        """Those that are not empty."""
        pieces = map(self._piece, self._independent_rows(self.followers))
        return [piece for piece in pieces if piece.optimum is not None]

    def status(self) -> str | None:
        return None if self.pieces else "infeasible"

    def best(self) -> float:
        return min((piece.objective(piece.optimum) for piece in self.pieces), default=inf)

    def objective(self, point: np.ndarray) -> float:
        return min(self.pieces, key=lambda piece: piece.violation(point)).objective(point)

    def violation(self, point: np.ndarray) -> float:
        return min(piece.violation(point) for piece in self.pieces)

    def nearby(self, point: np.ndarray) -> float:
        limit = self.violation(point) + TOUCHING
        return min(piece.nearby(point) for piece in self.pieces if piece.violation(point) <= limit)

    def write(self, writer: Writer) -> tuple[Any, list[Any]]:
        x, _ = self._write_levels(writer, expose=False)
        return writer.dot(self.leader_cost, x) + self.sign * writer.block.follower.expr, x
