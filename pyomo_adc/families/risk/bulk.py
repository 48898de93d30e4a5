"""Descent from many points at once, in the weights of some corners of the feasible set.

All losses are then one matrix product. A quantile's gradient is replaced by the mean gradient of
the scenarios within a window around it, which narrows as the descent goes on.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

from pyomo_adc.budget import Budget
from pyomo_adc.convex.affine import Affine, Indices, Vector
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.families.risk.measure import Chance, Risk
from pyomo_adc.families.risk.scenarios import Losses, Scenarios
from pyomo_adc.graph.family import Evaluator
from pyomo_adc.graph.protocols import Visited

#: The work of one step: Python's share, to rank and weigh each loss, and each entry of a product.
STEP_WORK = 150.0
LOSS_WORK = 0.006
ENTRY_WORK = 0.0001
Table = NDArray[np.float32]  # single precision halves the time and is enough to guide

MOST_LOSSES = 200_000  # of one term at one point; beyond it the scenarios are thinned
MOST_REPEATS = 4  # unequal probabilities are stood for by up to so many times as many scenarios
STEP = 0.4  # of the window's relative width: the length of a step, in weights
#: Along a limit little of the objective's gradient is left, so it counts this many times.
EAGER = 6.0
IN_HULL = 1e-6  # of the corners' extent
KERNEL_PEAK = 0.75  # Epanechnikov's kernel is this times `1 - u^2`, so that its integral is 1
RANK_ERROR = 1e-9  # rounding may lift `level * count` this far above a whole number
SPREAD_SAMPLE = 500  # so many losses give their spread well enough
LEAST_RADIUS = np.float32(1e-12)  # of a window, for losses that are all equal


class Sheet:
    """One term's losses at the corners, as a table with a row for each corner. The scenarios are
    redrawn to be equally likely, and the losses are shifted and scaled to fit single precision."""

    def __init__(self, risk: Risk | Chance) -> None:
        self._risk = risk
        self._pieces = _drawn_pieces(risk.scenarios)
        self._table = np.empty((0, self._pieces.size), dtype=np.float32)
        self._fresh: list[Table] = []
        self._origin = 0.0
        self._unit = 1.0

    @property
    def size(self) -> int:
        """How many pieces the table has for each corner."""
        return self._pieces.size

    def add(self, losses: Losses) -> None:
        """Add a corner with these losses. The first corner fixes the origin and the unit."""
        if not (len(self._table) or self._fresh):
            values = losses.values
            self._origin = float(np.median(values)) * isinstance(self._risk, Risk)
            self._unit = float(positive(np.abs(values - self._origin).mean()))
        row = (losses.pieces[self._pieces.ravel()] - self._origin) / self._unit
        self._fresh.append(row.astype(np.float32))

    def at(self, weights: Table, width: float) -> tuple[Vector, Vector]:
        """For each row of `weights`, the term's value and its smoothed gradient by the weights."""
        pieces, losses = self._losses(weights)
        values, shares, factors = self._measured(losses, width)
        if pieces.shape[1] > 1:
            is_active = pieces == losses[:, None]
            shares = is_active * (shares / is_active.sum(axis=1, dtype=np.float32))[:, None]
        return values, (shares.reshape(len(weights), -1) @ self._table.T) * factors[:, None]

    def values(self, weights: Table) -> Vector:
        """For each row of `weights`, the term's value."""
        return self._measured(self._losses(weights)[1], 1.0)[0]

    def _losses(self, weights: Table) -> tuple[Table, Table]:
        """The pieces by point, kind and scenario; and the losses by point and scenario."""
        if self._fresh:
            self._table = np.vstack([self._table, *self._fresh])
            self._fresh = []
        pieces = (weights @ self._table).reshape(len(weights), *self._pieces.shape)
        return pieces, pieces[:, 0] if pieces.shape[1] == 1 else pieces.max(axis=1)

    def _measured(self, losses: Table, width: float) -> tuple[Vector, Table, Vector]:
        """For each point: the term's value, each scenario's share in the gradient, and the factor
        that scales those shares."""
        count = losses.shape[1]
        if not isinstance(self._risk, Risk):
            shares, radius = _kernel(losses, width)
            held = (losses <= 0).mean(axis=1)
            return -held, shares, KERNEL_PEAK / (radius * count)
        rank = int(np.ceil(self._risk.level * count - RANK_ERROR))
        place = min(max(rank - 1, 0), count - 1)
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
    """Epanechnikov's weights `max(1 - (gap / radius)^2, 0)`, and each point's radius, which is
    `width` times its mean `|gap|`."""
    stride = max(gaps.shape[1] // SPREAD_SAMPLE, 1)
    radius = width * np.abs(gaps[:, ::stride]).mean(axis=1) + LEAST_RADIUS
    shares = gaps * (1 / radius)[:, None]
    np.square(shares, out=shares)
    np.subtract(1, shares, out=shares)
    return np.maximum(shares, 0, out=shares), radius


def _drawn_pieces(scenarios: Scenarios) -> Indices:
    """The pieces of equally likely draws from the scenarios, at evenly spaced quantiles. Each
    column is one draw, and a scenario with fewer pieces than others repeats its last."""
    sizes = np.diff(scenarios.starts)
    count = min(round(1 / scenarios.least), MOST_REPEATS * scenarios.count)
    count = min(count, max(MOST_LOSSES // sizes.max(), 1))
    drawn = np.searchsorted(np.cumsum(scenarios.probabilities), (np.arange(count) + 0.5) / count)
    drawn = np.minimum(drawn, scenarios.count - 1)
    return scenarios.starts[drawn] + np.minimum(np.arange(sizes.max())[:, None], sizes[drawn] - 1)


class Hull:
    """The problem over convex combinations of some corners. The layer's terms are computed from
    interpolated losses, and all else is interpolated itself.

    The first of the `goals` is minimised, and the others must be at most zero. `derivatives` are
    those of the goals by the terms.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        risks: Sequence[Risk | Chance],
        goals: Affine,
        derivatives: Vector,
        work: Budget,
    ) -> None:
        self._evaluator = evaluator
        self._sheets = [Sheet(risk) for risk in risks]
        self._goals = goals
        self._derivatives = derivatives
        self._work = work
        self._corners: list[Vector] = []
        self._rests = np.empty((0, len(goals)))

    def __len__(self) -> int:
        return len(self._corners)

    @property
    def size(self) -> int:
        """How many losses a point has."""
        return sum(sheet.size for sheet in self._sheets)

    def add(self, point: Visited) -> None:
        """Add a corner, with its losses and with what is left of each goal without the terms."""
        sample = point.sample_of(self._evaluator)
        self._corners.append(point.x)
        rest = self._goals(point.values) - self._derivatives @ sample.values
        self._rests = np.vstack([self._rests, rest])
        for sheet, losses in zip(self._sheets, sample.losses, strict=True):
            sheet.add(losses)

    def point(self, weights: Vector) -> Vector:
        """The variables' values at this combination of the corners."""
        return weights @ np.array(self._corners)

    def weights(self, x: Vector) -> Vector | None:
        """The weights that combine the corners into `x`, or None if it lies outside their hull."""
        corners = np.array(self._corners)
        lengths = positive(np.ptp(corners, axis=0))
        matrix = np.vstack([((corners - x) / lengths).T, np.ones(len(corners))])
        try:
            weights, miss = nnls(matrix, np.append(np.zeros(len(x)), 1.0))
        except RuntimeError:  # it cycled
            return None
        return weights if miss <= IN_HULL else None

    def descend(self, weights: Vector, widths: Vector) -> tuple[Vector, Vector]:
        """Take one projected gradient step for each of the `widths`, from all rows of `weights` at
        once. Returns the weights reached, and their scores."""
        prices: Vector = np.zeros((len(self._goals) - 1, len(weights)))
        for width in widths.tolist():
            values, gradients = self._at(weights, width)
            direction, prices = _direction(weights, values, gradients, STEP * width)
            weights = _onto_simplex(weights + STEP * width * direction)
        values = self._at(weights, float(widths[-1]))[0]
        return weights, _score(values, prices)

    def scores(self, weights: Vector, width: float) -> Vector:
        """For each row of `weights`, the objective plus the other goals at estimated prices."""
        values, gradients = self._at(weights, width)
        return _score(values, _direction(weights, values, gradients, STEP * width)[1])

    def _at(self, weights: Vector, width: float) -> tuple[Vector, Vector]:
        """The values of the goals and their gradients by the weights, indexed by goal and point."""
        self._work.watch.check()
        self._work.charge(
            STEP_WORK + self.size * len(weights) * (LOSS_WORK + ENTRY_WORK * len(self))
        )
        values = (weights @ self._rests).T
        gradients = np.repeat(self._rests.T[:, None], len(weights), axis=1)
        for sheet, derivatives in zip(self._sheets, self._derivatives.T, strict=True):
            if derivatives.any():
                own, slopes = sheet.at(weights.astype(np.float32), width)
                values += derivatives[:, None] * own
                gradients += derivatives[:, None, None] * slopes
        return values, gradients


def _direction(
    weights: Vector, values: Vector, gradients: Vector, length: float
) -> tuple[Vector, Vector]:
    """For each point, a direction of at most unit length that lowers the objective and moves
    towards meeting the other goals; and each such goal's multipliers."""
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
    return direction / lengths, multipliers * sizes[0] / (EAGER * sizes[1:])


def _score(values: Vector, prices: Vector) -> Vector:
    """The objective, plus each violation at twice its median price, less each slack at half of
    that. The two differ since the gain from relaxing a goal is concave."""
    return values[0] + np.median(prices, axis=1) @ np.maximum(values[1:] / 2, 2 * values[1:])


def _onto_simplex(points: Vector) -> Vector:
    """The Euclidean projection of each row onto `{w >= 0 : sum(w) = 1}`."""
    falling = -np.sort(-points, axis=1)
    shifts = (np.cumsum(falling, axis=1) - 1) / np.arange(1, points.shape[1] + 1)
    return np.maximum(points - shifts.max(axis=1, keepdims=True), 0.0)
