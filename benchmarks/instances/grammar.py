"""Random small models from the whole grammar, each with a NumPy evaluation of its own.

A piece is a pair of functions: one writes it in Pyomo, and one evaluates it on rows of points.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from scipy.stats import norm as gaussian

import pyomo_adc as adc

BOX = 2.0


class Piece(NamedTuple):
    write: Callable  # (model, list of variables) -> expression
    value: Callable  # array of points, one per row -> array of values


def _added(model, term):
    model.add_component(f"term{len(model.component_map())}", term)
    return term.expr


class Grammar:
    def __init__(self, random: np.random.Generator, size: int) -> None:
        self.random = random
        self.size = size

    def numbers(self, *shape):
        return self.random.standard_normal(shape).round(2)

    def choice(self, *options):
        return options[self.random.integers(len(options))]

    def affine(self) -> Piece:
        slopes = self.numbers(self.size)
        constant = float(self.numbers())
        return Piece(
            lambda m, x: sum(a * v for a, v in zip(slopes.tolist(), x, strict=True)) + constant,
            lambda points: points @ slopes + constant,
        )

    def convex(self) -> Piece:
        a = self.affine()
        b = self.affine()
        return self.choice(
            a,
            _applied(abs, abs, a),
            _applied(lambda t: t**2, np.square, a),
            _applied(adc.maximum, np.maximum, a, b),
            _applied(lambda s, t: adc.norm([s, t]), np.hypot, a, b),
        )

    def expression(self, depth: int) -> Piece:
        if depth == 0:
            leaves = self.affine, self.affine, self.product, self.optimal_value, self.optimal_value
            terms = self.risk, self.normal, self.difference, self.approachable, self.probability
            return self.choice(*leaves, *terms, self.disguised_convex)()
        if self.random.random() < 0.1:
            return self.choice(self.risk, self.optimal_value)(lambda: self.expression(0))
        a = self.expression(depth - 1)
        b = self.expression(self.random.integers(depth))
        v, w = self.numbers(2).tolist()
        mixed = lambda s, t: v * s + w * t  # noqa: E731
        return self.choice(
            _applied(mixed, mixed, a, b),
            _applied(mixed, mixed, a, b),
            _applied(abs, abs, a),
            _applied(lambda t: t**2, np.square, a),
            _applied(lambda t: (t / 2) ** 4, lambda t: (t / 2) ** 4, self.affine()),
            _applied(adc.maximum, np.maximum, a, b),
            _applied(adc.minimum, np.minimum, a, b),
            _applied(lambda s, t: adc.norm([s, t]), np.hypot, a, b),
            _applied(
                lambda t: pyo.exp(adc.minimum(t, 9) / 3), lambda t: np.exp(np.minimum(t, 9) / 3), a
            ),
            _applied(lambda t: pyo.log(abs(t) + 0.5), lambda t: np.log(abs(t) + 0.5), a),
            _applied(lambda t: pyo.sqrt(t + 2), lambda t: np.sqrt(_rounded(t + 2)), a),
            _applied(lambda t: abs(t) ** 1.5, lambda t: abs(t) ** 1.5, a),
            _applied(lambda t: 1 / (1 + t**2), lambda t: 1 / (1 + t**2), a),
            _applied(lambda s, t: s * t, np.multiply, a, b),
            _applied(lambda s, t: s / (2 + pyo.cos(t)), lambda s, t: s / (2 + np.cos(t)), a, b),
            _applied(lambda t: (t / 2) ** 3, lambda t: (t / 2) ** 3, a),
            _applied(lambda s, t: (1 + s**2) ** pyo.tanh(t), _power_of_tanh, a, b),
            self.choice(
                _applied(pyo.sin, np.sin, a),
                _applied(pyo.atan, np.arctan, a),
                _applied(pyo.asinh, np.arcsinh, a),
                _applied(lambda t: pyo.acos(t / 3), lambda t: np.arccos(_within(t / 3)), a),
                _applied(lambda t: t**2 + t**-2, lambda t: t**2 + t**-2.0, self.affine()),
            ),
        )

    def disguised_convex(self) -> Piece:
        """Convex or concave, although its parts are neither."""
        a = self.affine()
        low, high = (
            Piece(
                lambda m, x, j=j, s=s: BOX + 0.25 + s * x[j],
                lambda p, j=j, s=s: BOX + 0.25 + s * p[:, j],
            )
            for j, s in ((0, 1), (-1, -1))
        )
        return self.choice(
            _applied(lambda s, t: s * pyo.log(s / t), lambda s, t: s * np.log(s / t), low, high),
            _applied(lambda s, t: s**2 / t, lambda s, t: s**2 / t, a, high),
            _applied(lambda s, t: pyo.log(pyo.exp(s) + pyo.exp(t)), np.logaddexp, a, low),
            _applied(lambda s, t: pyo.sqrt(s * t), lambda s, t: np.sqrt(s * t), low, high),
        )

    def probability(self) -> Piece:
        losses = [
            self.choice(self.affine, self.convex)() for _ in range(self.random.integers(1, 9))
        ]
        threshold = self.choice(0.503, 1.007)  # no loss reaches it at a corner of the box
        return Piece(
            lambda m, x: _added(
                m, adc.Probability(loss=[f.write(m, x) for f in losses], threshold=threshold)
            ),
            lambda points: np.mean([f.value(points) <= threshold for f in losses], axis=0),
        )

    def product(self) -> Piece:
        return _applied(lambda s, t: s * t, np.multiply, self.affine(), self.affine())

    def difference(self) -> Piece:
        g = self.convex()
        h = self.convex()
        return Piece(
            lambda m, x: _added(m, adc.DifferenceOfConvex(g=g.write(m, x), h=h.write(m, x))),
            lambda points: g.value(points) - h.value(points),
        )

    def approachable(self) -> Piece:
        a = self.affine()
        h = self.convex()

        def write(m, x):
            inside = a.write(m, x)
            rest = h.write(m, x)
            g = lambda _, gamma: adc.norm([inside, gamma])  # noqa: E731
            return _added(m, adc.Approachable(g=g, h=rest, limit=abs(inside) - rest, drift=1))

        return Piece(write, lambda points: abs(a.value(points)) - h.value(points))

    def optimal_value(self, nested: Callable | None = None) -> Piece:
        """One inner variable, between moving bounds that may cross. If `nested`, the cost holds a
        term."""
        slope, low, high = (
            self.choice(self.affine(), self.affine(), _constant(self.numbers())) for _ in range(3)
        )
        slope = self.risk() if nested else slope
        bend = self.choice(0.0, 0.0, 1.0)
        sense = self.choice(1, -1)
        room = self.choice(1.0, 3.0)

        def write(m, x):
            term = adc.OptimalValue()
            expr = _added(m, term)
            term.y = pyo.Var(bounds=(-3, 3))
            term.low = pyo.Constraint(expr=term.y >= low.write(m, x) - room)
            term.high = pyo.Constraint(expr=term.y <= high.write(m, x) + room)
            cost = slope.write(m, x) * term.y + bend * term.y**2 / 2
            term.cost = pyo.Objective(expr=sense * cost, sense=sense)
            return expr

        def value(points):
            c = slope.value(points)
            left = np.maximum(low.value(points) - room, -3)
            right = np.minimum(high.value(points) + room, 3)
            y = np.clip(-c, left, right) if bend else np.where(c > 0, left, right)
            return np.where(left <= right + 1e-6, sense * (c * y + bend * y**2 / 2), np.nan)

        return Piece(write, value)

    def risk(self, nested: Callable | None = None) -> Piece:
        count = int(self.random.integers(1, 4 if nested else 9))
        losses = [(nested or self.convex)() for _ in range(count)]
        chances = self.choice(np.full(count, 1 / count), self.random.dirichlet(np.ones(count)))
        level = self.choice(0.3, 0.5, 0.75, 0.9, 1.0)
        sign = self.choice(1, -1)
        kind = self.choice(adc.ValueAtRisk, adc.ValueAtRisk, adc.ConditionalValueAtRisk)

        def write(m, x):
            outcomes = {"loss" if sign > 0 else "gain": [sign * f.write(m, x) for f in losses]}
            return _added(m, kind(level=level, probabilities=chances, **outcomes))

        def value(points):
            table = np.column_stack([loss.value(points) for loss in losses])
            below = (table[:, None, :] <= table[:, :, None]) @ chances
            quantile = np.where(below >= level - 1e-12, table, np.inf).min(axis=1)
            quantile = quantile + 0 * table.sum(axis=1)  # undefined where any loss is
            if kind is adc.ValueAtRisk or level == 1:
                return sign * quantile
            return sign * (
                quantile + np.maximum(table - quantile[:, None], 0) @ chances / (1 - level)
            )

        return Piece(write, value)

    def normal(self) -> Piece:
        mean = self.numbers(self.size)
        factor = self.numbers(2, self.size)
        level = self.choice(0.2, 0.5, 0.95)
        return Piece(
            lambda m, x: _added(
                m, adc.ValueAtRisk(loss=adc.Normal(mean, factor.T @ factor, x), level=level)
            ),
            lambda points: (
                points @ mean + gaussian.ppf(level) * np.linalg.norm(points @ factor.T, axis=1)
            ),
        )


def _rounded(values):
    return np.where(np.abs(values) < 1e-12, 0.0, values)


def _within(cosines):
    return np.where(np.abs(np.abs(cosines) - 1) < 1e-12, np.sign(cosines), cosines)


def _power_of_tanh(s, t):
    return (1 + s**2) ** np.tanh(t) + 0 * (s + t)  # NumPy gives 1 for 1 ** nan


def _constant(number) -> Piece:
    return Piece(lambda m, x: float(number), lambda points: np.full(len(points), float(number)))


def _applied(symbolic, numeric, *pieces: Piece) -> Piece:
    return Piece(
        lambda m, x: symbolic(*(piece.write(m, x) for piece in pieces)),
        lambda points: numeric(*(piece.value(points) for piece in pieces)),
    )


@dataclass
class RandomModel:
    """Minimise `sense * objective` over the box, subject to `sign * (piece - side) <= 0` for each
    row; a sign of zero makes an equality. In Pyomo, everything is multiplied by its unit."""

    objective: Piece
    sense: int
    rows: list[tuple[Piece, float, int]]
    start: np.ndarray | None
    witness: np.ndarray  # meets every equality
    units: np.ndarray  # of the rows, the objective and each variable
    integers: int = 0  # how many of the variables, from the first

    def model(self) -> pyo.ConcreteModel:
        size, worth, *lengths = self.units.tolist()
        m = pyo.ConcreteModel()
        start = None if self.start is None else (self.start * lengths).tolist()
        m.x = pyo.Var(
            range(len(self.witness)),
            bounds=lambda m, j: (-BOX * lengths[j], BOX * lengths[j]),
            initialize=start,
        )
        for j in range(self.integers):
            m.x[j].value = None if start is None else round(start[j])
            m.x[j].domain = pyo.Integers
        x = [m.x[j] / length for j, length in enumerate(lengths)]
        m.cost = pyo.Objective(expr=worth * self.objective.write(m, x), sense=self.sense)
        m.rows = pyo.ConstraintList()
        for piece, side, sign in self.rows:
            body = size * piece.write(m, x)
            m.rows.add(
                (size * side if sign <= 0 else None, body, size * side if sign >= 0 else None)
            )
        return m

    def point(self, model) -> np.ndarray:
        return np.array([[v.value or 0.0 for v in model.x.values()]]) / self.units[2:]

    def evaluate(self, points) -> tuple[np.ndarray, np.ndarray]:
        """The objective to minimise, and the worst violation, which is infinite where undefined."""
        with np.errstate(all="ignore"):
            objective = self.sense * self.objective.value(points)
            worst = np.maximum(np.abs(points).max(axis=1) - BOX, 0) + 0 * objective
            for piece, side, sign in self.rows:
                excess = (piece.value(points) - side) / max(1, abs(side))
                worst = np.maximum(worst, sign * excess if sign else abs(excess))
        return objective, np.nan_to_num(worst, nan=np.inf)


def generate(seed: int, with_integers: bool = False) -> RandomModel:
    random = np.random.default_rng([seed, 99])
    grammar = Grammar(random, int(random.choice([1, 2, 2, 2, 3])))
    witness = random.uniform(-BOX, BOX, grammar.size)
    rows = []
    integers = 1 + seed % grammar.size if with_integers else 0
    witness[:integers] = np.round(witness[:integers])
    for _ in range(random.choice([0, 1, 1, 2])):
        piece = grammar.expression(random.integers(2))
        sign = grammar.choice(1, 1, 1, -1, -1, -1, 0)
        with np.errstate(all="ignore"):
            side = float(np.nan_to_num(piece.value(witness[None])[0]))
        rows.append((piece, side + sign * grammar.choice(0.05, 0.3, 1.0, -1.0), sign))
    start = grammar.choice(None, *random.uniform(-BOX, BOX, (3, grammar.size)))
    units = 10.0 ** (random.integers(-7, 8, 2 + grammar.size) * (random.random() < 0.25))
    units[2 : 2 + integers] = 1.0
    objective = grammar.expression(random.integers(3))
    return RandomModel(objective, grammar.choice(1, -1), rows, start, witness, units, integers)
