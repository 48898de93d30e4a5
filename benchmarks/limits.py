"""Very long expressions, a dense quadratic, and how soon a time limit takes effect."""

from __future__ import annotations

from functools import partial

import numpy as np
import pyomo.environ as pyo

import pyomo_adc as adc

from .instances import inverse, portfolio, power
from .timing import header, ours, row


def _model(objective, variables: int = 100):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(variables), bounds=(-1, 1), initialize=0.5)
    m.cost = pyo.Objective(expr=objective(m.x))
    return m


def _long_sum(x, count):
    return sum(
        (i % 7 + 1) * abs(x[i % 100] - i % 3) - x[i % 99] ** 2 / 9 for i in range(count // 2)
    )


def _folded(x, count, shrink=None):
    top = x[0]
    for i in range(count):
        top = adc.maximum(
            top if shrink is None else shrink * top, np.sin(i) * x[i % 100] + np.cos(i)
        )
    return top


def long_sum(count: int):
    return _model(lambda x: _long_sum(x, count))


def folded_maximum(count: int, shrink: float | None = None):
    return _model(lambda x: _folded(x, count, shrink))


def dense_quadratic(count: int):
    matrix = np.random.default_rng(0).standard_normal((count, count))
    return _model(lambda x: sum(x[i] * inverse.dot(r, x) for i, r in enumerate(matrix)), count)


def length() -> None:
    header("expression", "pieces", "status", "seconds")
    for name, build, counts in (
        ("a sum", long_sum, (100_000, 1_000_000)),
        ("a folded maximum", folded_maximum, (1000, 10_000)),
        (
            "a maximum, rescaled at each fold",
            partial(folded_maximum, shrink=0.9999),
            (1000, 10_000),
        ),
    ):
        for count in counts:
            record, seconds = ours(build(count))
            row(name, count, record.status, seconds)


def time_limit() -> None:
    header("time_limit=0.5 on", "status", "seconds")
    for name, model in (
        ("2,000 Pyomo blocks", power.generate(2000).model()),
        ("100,000 stacked problems", power.generate(100_000).stacked_model()),
        ("100,000 scenarios of VaR", portfolio.portfolio(portfolio.simulated(100_000))),
        ("a sum of 1,000,000 pieces", long_sum(1_000_000)),
    ):
        record, seconds = ours(model, time_limit=0.5)
        row(name, record.status, seconds)
    record, seconds = ours(inverse.large(0).model(), time_limit=2, method="plain")
    row("(2 s, inside Clarabel)", record.status, seconds)


def quadratic() -> None:
    header("dense indefinite quadratic", "status", "subproblems", "seconds")
    for count in (60, 300, 600, 1000):
        record, seconds = ours(dense_quadratic(count))
        row(f"{count:,} variables", record.status, record.subproblems, seconds)


PARTS = [length, time_limit, quadratic]
