"""Convex models with no optimum, by a margin that rounding cannot close."""

from __future__ import annotations

from math import inf

import numpy as np

from .instance import Instance

SIZE = 5


class Infeasible(Instance):
    """A row asks for more than is allowed: by other rows, by the bounds, or by a ball."""

    def __init__(self, random) -> None:
        self.cost = random.standard_normal(SIZE)
        self.start = random.uniform(-1, 1, SIZE)
        self.matrix = random.standard_normal((3, SIZE))
        self.sides = random.uniform(0.2, 1, 3)
        self.obstacle = random.choice(["rows", "bounds", "ball"])
        weights = random.uniform(0.2, 1, 3)
        if self.obstacle == "rows":
            self.wanted = weights @ self.matrix
            most = weights @ self.sides
        else:
            self.wanted = random.standard_normal(SIZE)
            most = np.linalg.norm(self.wanted, 1 if self.obstacle == "bounds" else 2)
        self.least = most + 10 ** random.uniform(-2, 0)

    def status(self) -> str:
        return "infeasible"

    def write(self, writer):
        x = writer.variables(SIZE, -1, 1, self.start)
        for row, side in zip(self.matrix, self.sides, strict=True):
            writer.row(writer.dot(row, x), upper=side)
        if self.obstacle == "ball":
            writer.row(writer.quadratic(2 * np.eye(SIZE), x), upper=1)
        writer.row(writer.dot(self.wanted, x), lower=self.least)
        return writer.dot(self.cost, x), x


class Unbounded(Instance):
    """Along a ray the cost falls and every row gains room. Half have squares off the ray."""

    has_rays = True
    is_convex = True

    def __init__(self, random) -> None:
        ray = np.concatenate([[0, 0], random.uniform(0.3, 1, SIZE - 2)])
        drawn = random.standard_normal((5, SIZE))
        slopes = -random.uniform(0.1, 1, 5)
        tilted = drawn + np.outer(slopes - drawn @ ray, ray) / (ray @ ray)
        self.cost = tilted[0]
        self.matrix = tilted[1:]
        self.sides = random.uniform(0.2, 1, 4)  # so the origin is feasible
        self.curvature = np.diag((ray == 0) * float(random.integers(2)))
        self.start = random.random(SIZE)

    def status(self) -> str:
        return "unbounded"

    def write(self, writer):
        x = writer.variables(SIZE, [-1, -1, 0, 0, -inf], [1, 1, inf, inf, inf], self.start)
        for row, side in zip(self.matrix, self.sides, strict=True):
            writer.row(writer.dot(row, x), upper=side)
        return writer.dot(self.cost, x) + writer.quadratic(self.curvature, x), x
