"""Difference-of-convex problems with known global optima.

Each is written once, against a small table of operations, so that the same formula gives a Pyomo
model, a CVXPY model for the peer, and a plain NumPy evaluation. The numbered ones are the test
set of Joki, Bagirov, Karmitsa and Makela, as the algormeter package lists it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo

import pyomo_adc as adc

NUMPY = SimpleNamespace(
    abs=abs,
    max=max,
    exp=np.exp,
    log=np.log,
    sqrt=np.sqrt,
    norm=np.linalg.norm,
    sum_abs=lambda v: np.abs(v).sum(),
    max_abs=lambda v: np.abs(v).max(),
    sum_squares=lambda v: v @ v,
)

PYOMO = SimpleNamespace(
    abs=abs,
    max=lambda *pieces: adc.maximum(*pieces),
    exp=pyo.exp,
    log=pyo.log,
    sqrt=pyo.sqrt,
    norm=lambda v: adc.norm(list(v)),
    sum_abs=lambda v: sum(abs(entry) for entry in v),
    max_abs=lambda v: adc.maximum(abs(entry) for entry in v),
    sum_squares=lambda v: sum(entry**2 for entry in v),
)


@dataclass(frozen=True)
class Problem:
    """Minimise f1 - f2 within the bounds, where ``parts(x, op)`` gives (f1, f2)."""

    name: str
    parts: Callable
    start: Sequence[float]
    best: float
    bounds: tuple[float | None, float | None] = (None, None)
    rows: Callable = lambda x, op: []
    """Gives pairs (left, right), each for the constraint left <= right."""

    def objective(self, x) -> float:
        f1, f2 = self.parts(np.asarray(x, dtype=float), NUMPY)
        return float(f1 - f2)

    def violation(self, x) -> float:
        x = np.asarray(x, dtype=float)
        (low, high) = self.bounds
        excess = [left - right for left, right in self.rows(x, NUMPY)]
        excess += [] if low is None else [low - x.min()]
        excess += [] if high is None else [x.max() - high]
        return float(max([0, *excess]))

    def model(self, tagged: bool = False) -> pyo.ConcreteModel:
        """The Pyomo model, with f1 - f2 written out or tagged as a ``DifferenceOfConvex``."""
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(len(self.start)), bounds=self.bounds, initialize=list(self.start))
        x = np.array(list(m.x.values()), dtype=object)
        f1, f2 = self.parts(x, PYOMO)
        if tagged:
            m.f = adc.DifferenceOfConvex(g=f1, h=f2)
        m.cost = pyo.Objective(expr=m.f.expr if tagged else f1 - f2)
        m.rows = pyo.ConstraintList()
        for left, right in self.rows(x, PYOMO):
            m.rows.add(left <= right)
        return m


def _joki_1(x, op):
    a = x[0] ** 2 - 2 * x[0] + x[1] ** 2 - 4 * x[1] + 4
    b = 2 * x[0] ** 2 - 5 * x[0] + x[1] ** 2 - 2 * x[1] + 4
    c = x[0] ** 2 + 2 * x[1] ** 2 - 4 * x[1] + 1
    peak = op.max(x[0] ** 4 + x[1] ** 2, (2 - x[0]) ** 2 + (2 - x[1]) ** 2, 2 * op.exp(x[1] - x[0]))
    return peak + a + b + c, op.max(a + b, b + c, a + c)


def _valley(u, v, weight, op):
    """|u - 1| + weight * ||u| - v|, split in two."""
    return op.abs(u - 1) + 2 * weight * op.max(0, op.abs(u) - v), weight * (op.abs(u) - v)


def _joki_2(x, op):
    return _valley(x[0], x[1], 100, op)


def _joki_3(x, op):
    (g1, h1) = _valley(x[0], x[1], 100, op)
    (g2, h2) = _valley(x[2], x[3], 90, op)
    coupling = 10.1 * (op.abs(x[1] - 1) + op.abs(x[3] - 1)) + 4.95 * op.abs(x[1] + x[3] - 2)
    return g1 + g2 + coupling, h1 + h2 + 4.95 * op.abs(x[1] - x[3])


def _joki_6(x, op):
    return x[1] + 0.1 * op.sum_squares(x) + 10 * op.max(0, -x[1]), op.sum_abs(x)


def _joki_7(x, op):
    g, h = _valley(x[0], x[1], 100, op)
    bowl = op.sum_squares(x) + op.abs(x[1])
    fold = op.abs(x[0] - x[1]) + op.abs(x[1]) - 1
    return g + 10 * op.max(bowl, x[0] + bowl - 0.5, fold, x[0] + op.sum_squares(x)), h + 10 * bowl


def _joki_8(x, op):
    smooth = 9 - 8 * x[0] - 6 * x[1] - 4 * x[2] + 2 * x[0] ** 2 + 2 * op.sum_squares(x)
    penalty = op.max(0, x[0] + x[1] + 2 * x[2] - 3, -x[0], -x[1], -x[2])
    return smooth + 2 * op.sum_abs(x) + 10 * penalty, op.abs(x[0] - x[1]) + op.abs(x[0] - x[2])


def _joki_9(x, op):
    """Two-means clustering of five points in the plane."""
    points = [(2, 0), (2, 1), (3, 0), (0, 2), (1, 2)]
    squares = [[(x[k] - u) ** 2 + (x[k + 1] - v) ** 2 for k in (0, 2)] for u, v in points]
    return sum(sum(pair) for pair in squares), sum(op.max(*pair) for pair in squares)


def joki_4(n: int) -> Problem:
    start = [i if i <= n / 2 else -i for i in range(1, n + 1)]
    return Problem(f"joki_4_n{n}", lambda x, op: (n * op.max_abs(x), op.sum_abs(x)), start, 0)


def joki_5(n: int) -> Problem:
    powers = np.vander(0.05 * np.arange(1, 21), n, increasing=True)

    def parts(x, op):
        errors = powers @ (x - 1 / n)
        return 20 * op.max_abs(errors), op.sum_abs(errors)

    return Problem(f"joki_5_n{n}", parts, [1 / n] + [0] * (n - 1), 0)


def joki_10(n: int) -> Problem:
    """The best point alternates in sign, with ends of size 1/2, whether n is odd or even."""
    return Problem(
        f"joki_10_n{n}",
        lambda x, op: (op.sum_squares(x), op.sum_abs(x[1:] - x[:-1])),
        [0.1 * i for i in range(1, n + 1)],
        1.5 - n,
    )


JOKI_1 = Problem("joki_1", _joki_1, [2, 2], 2)
JOKI_2 = Problem("joki_2", _joki_2, [-1.2, 1], 0)
JOKI_3 = Problem("joki_3", _joki_3, [1, 3, 3, 1], 0)
JOKI_6 = Problem("joki_6", _joki_6, [10, 1], -2.5)
JOKI_7 = Problem("joki_7", _joki_7, [-2, 1], 0.5)
JOKI_8 = Problem("joki_8", _joki_8, [0.5, 0.5, 0.5], 3.5)
JOKI_9 = Problem("joki_9", _joki_9, [4, 2, 4, 2], 11 / 6)


def _distance(x, op):
    return 0, op.norm(x[:2] - x[2:])


FAR_APART = Problem("far_apart", _distance, [0.6, 0.7, 0.4, 0.2], -math.sqrt(2), (0, 1))
FAR_APART_FROM_TIE = Problem("far_apart_from_tie", _distance, [0.5] * 4, -math.sqrt(2), (0, 1))
SQUARE_ROOT = Problem("square_root", lambda x, op: (0, -op.sqrt(x[0])), [1], 0, (-1, None))
QUARTIC = Problem("quartic", lambda x, op: (x[0] ** 4 - x[0], x[0] ** 2), [1], -1.054784062)
LOGARITHM = Problem(
    "logarithm",
    lambda x, op: (0, -op.log(x[0])),
    [1],
    math.log(5) / 2,
    rows=lambda x, op: [(5, x[0] ** 2)],
)

FROM_DCCP = [FAR_APART, FAR_APART_FROM_TIE, SQUARE_ROOT, QUARTIC, LOGARITHM]
"""Problems from DCCP's tests and its users' reports."""

BENCHMARK = [
    JOKI_1,
    JOKI_2,
    *map(joki_4, (10, 100, 750)),
    JOKI_6,
    *map(joki_10, (5, 10, 100)),
    *FROM_DCCP,
]
"""The problems on which the package is compared with DCCP."""
