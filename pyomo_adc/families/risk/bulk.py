"""Descent from many points at once, in the weights of some corners of the feasible set.

All losses are then one matrix product. A quantile's gradient is replaced by the mean gradient of
the scenarios within a window around it, which narrows as the descent goes on.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import nnls

from pyomo_adc.convex.affine import Affine, Indices, Vector
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.families.risk.scenarios import Losses, Scenarios
from pyomo_adc.families.risk.work import Work

Table = Any  # of single precision, which halves the time and is enough to guide

MOST_LOSSES = 200_000  # of one term at one point; beyond it the scenarios are thinned
MOST_REPEATS = 4  # unequal probabilities are stood for by up to so many times as many scenarios
STEP = 0.4  # of the window's relative width: the length of a step, in weights
#: Along a limit little of the objective's gradient is left, so it counts this many times.
EAGER = 6.0
IN_HULL = 1e-6  # of the corners' extent


class Sheet:
    """One term's losses at the corners, for scenarios that are equally likely."""

    def __init__(self, risk: Any) -> None:
        self._risk = risk
        self._pieces = _drawn_pieces(risk.scenarios)
        self._table = np.empty((0, self._pieces.size), dtype=np.float32)
        self._fresh: list[Table] = []
        self._origin = 0.0
        self._unit = 1.0

    @property
    def size(self) -> int:
        return self._pieces.size

    def add(self, losses: Losses) -> None:
        if not (len(self._table) or self._fresh):
            values = losses.values
            self._origin = float(np.median(values)) * hasattr(self._risk, "level")
            self._unit = float(positive(np.abs(values - self._origin).mean()))
        row = (losses.pieces[self._pieces.ravel()] - self._origin) / self._unit
        self._fresh.append(row.astype(np.float32))

    def at(self, weights: Table, width: float) -> tuple[Vector, Vector]:
        """By point, the term's value, and its smoothed gradient by the weights."""
        if self._fresh:
            self._table = np.vstack([self._table, *self._fresh])
            self._fresh = []
        pieces = (weights @ self._table).reshape(len(weights), *self._pieces.shape)
        losses = pieces[:, 0] if pieces.shape[1] == 1 else pieces.max(axis=1)
        values, shares, factors = self._measured(losses, width)
        if pieces.shape[1] > 1:
            is_active = pieces == losses[:, None]
            shares = is_active * (shares / is_active.sum(axis=1, dtype=np.float32))[:, None]
        return values, (shares.reshape(len(weights), -1) @ self._table.T) * factors[:, None]

    def _measured(self, losses: Table, width: float) -> tuple[Vector, Table, Vector]:
        """The values; and each scenario's share in the gradient, up to a factor by point."""
        count = losses.shape[1]
        if not hasattr(self._risk, "level"):
            shares, radius = _kernel(losses, width)
            held = (losses <= 0).mean(axis=1)
            return -held, shares, 0.75 / (radius * count)
        place = min(max(int(np.ceil(self._risk.level * count - 1e-9)) - 1, 0), count - 1)
        quantiles = np.partition(losses, place, axis=1)[:, place]
        gaps = losses - quantiles[:, None]
        values = quantiles.astype(float)
        if self._risk.conditional:
            shares = (gaps >= 0).astype(np.float32)
            values += np.maximum(gaps, 0).sum(axis=1) / max(count - place - 1, 1)
        else:
            shares = _kernel(gaps, width)[0]
        return self._origin + self._unit * values, shares, self._unit / shares.sum(axis=1)


def _kernel(gaps: Table, width: float) -> tuple[Table, Vector]:
    """Epanechnikov's weights, and by point how far they reach."""
    stride = max(gaps.shape[1] // 500, 1)  # so many give the spread well enough
    radius = width * np.abs(gaps[:, ::stride]).mean(axis=1) + np.float32(1e-12)
    shares = gaps * (1 / radius)[:, None]
    np.square(shares, out=shares)
    np.subtract(1, shares, out=shares)
    return np.maximum(shares, 0, out=shares), radius


def _drawn_pieces(scenarios: Scenarios) -> Indices:
    """By place among a scenario's pieces, and by draw. A short scenario repeats its last."""
    sizes = np.diff(scenarios.starts)
    count = min(round(1 / scenarios.least), MOST_REPEATS * scenarios.count)
    count = min(count, max(MOST_LOSSES // sizes.max(), 1))
    drawn = np.searchsorted(np.cumsum(scenarios.probabilities), (np.arange(count) + 0.5) / count)
    drawn = np.minimum(drawn, scenarios.count - 1)
    return scenarios.starts[drawn] + np.minimum(np.arange(sizes.max())[:, None], sizes[drawn] - 1)


class Hull:
    """The problem within the corners' hull. All but the layer's terms is interpolated.

    The first of the `goals` is minimised, and the others must be at most zero. `pulls` are their
    derivatives by the terms.
    """

    def __init__(
        self, evaluator: Any, risks: Sequence[Any], goals: Affine, pulls: Vector, work: Work
    ) -> None:
        self._evaluator = evaluator
        self._sheets = [Sheet(risk) for risk in risks]
        self._goals = goals
        self._pulls = pulls
        self._work = work
        self._corners: list[Vector] = []
        self._rests = np.empty((0, len(goals)))

    def __len__(self) -> int:
        return len(self._corners)

    @property
    def size(self) -> int:
        """How many losses a point has."""
        return sum(sheet.size for sheet in self._sheets)

    def add(self, point: Any) -> None:
        sample = point.sample_of(self._evaluator)
        self._corners.append(point.x)
        rest = self._goals(point.values) - self._pulls @ sample.values
        self._rests = np.vstack([self._rests, rest])
        for sheet, losses in zip(self._sheets, sample.losses, strict=True):
            sheet.add(losses)

    def point(self, weights: Vector) -> Vector:
        return weights @ np.array(self._corners)

    def weights(self, x: Vector) -> Vector | None:
        """None if it lies outside."""
        corners = np.array(self._corners)
        lengths = positive(np.ptp(corners, axis=0))
        matrix = np.vstack([((corners - x) / lengths).T, np.ones(len(corners))])
        try:
            weights, miss = nnls(matrix, np.append(np.zeros(len(x)), 1.0))
        except RuntimeError:  # it cycled
            return None
        return weights if miss <= IN_HULL else None

    def descend(self, weights: Vector, widths: Vector) -> tuple[Vector, Vector]:
        """The points reached, and for each a score: the objective, with the other goals priced."""
        prices: Vector = np.zeros(len(self._goals) - 1)
        for width in widths.tolist():
            values, gradients = self._at(weights, width)
            direction, prices = _direction(weights, values, gradients, STEP * width)
            weights = _onto_simplex(weights + STEP * width * direction)
        values = self._at(weights, float(widths[-1]))[0]
        return weights, _score(values, prices)

    def scores(self, weights: Vector, width: float) -> Vector:
        values, gradients = self._at(weights, width)
        return _score(values, _direction(weights, values, gradients, STEP * width)[1])

    def _at(self, weights: Vector, width: float) -> tuple[Vector, Vector]:
        """By goal and point, the values, and the gradients by the weights."""
        self._work.bulk(self.size * len(weights), len(self))
        values = (weights @ self._rests).T
        gradients = np.repeat(self._rests.T[:, None], len(weights), axis=1)
        for sheet, pulls in zip(self._sheets, self._pulls.T, strict=True):
            if pulls.any():
                own, slopes = sheet.at(weights.astype(np.float32), width)
                values += pulls[:, None] * own
                gradients += pulls[:, None, None] * slopes
        return values, gradients


def _direction(
    weights: Vector, values: Vector, gradients: Vector, length: float
) -> tuple[Vector, Vector]:
    """By point, a direction of at most unit length that lowers the objective and makes for the
    other goals; and those goals' typical prices."""
    gradients = gradients - (gradients * weights).sum(axis=2, keepdims=True)
    free = weights > 0
    for _ in range(2):  # the second time, with the corners that the direction would enter
        shares = free / free.sum(axis=1, keepdims=True)
        centred = gradients - (gradients * shares).sum(axis=2, keepdims=True)
        sizes = np.linalg.norm(centred * free, axis=2)
        sizes = np.where(sizes > 0, sizes, positive(np.abs(centred).max(axis=2)))
        units = centred / sizes[:, :, None]
        direction = -EAGER * units[0]
        multipliers = np.zeros((len(values) - 1, len(weights)))
        for row, unit in enumerate(units[1:]):
            distance = np.minimum(values[row + 1] / (sizes[row + 1] * length), 2.0)
            multipliers[row] = np.maximum(distance + (unit * direction * free).sum(axis=1), 0.0)
            direction = direction - multipliers[row][:, None] * unit
        free = free | (direction > 0)
    direction = direction * free
    lengths = np.maximum(np.linalg.norm(direction, axis=1, keepdims=True), 1.0)
    prices = multipliers * sizes[0] / (EAGER * sizes[1:])
    return direction / lengths, np.median(prices, axis=1)


def _score(values: Vector, prices: Vector) -> Vector:
    """A miss costs more than its price, and room earns less, as the frontier is concave."""
    return values[0] + prices @ np.maximum(values[1:] / 2, 2 * values[1:])


def _onto_simplex(points: Vector) -> Vector:
    falling = -np.sort(-points, axis=1)
    shifts = (np.cumsum(falling, axis=1) - 1) / np.arange(1, points.shape[1] + 1)
    return np.maximum(points - shifts.max(axis=1, keepdims=True), 0.0)
