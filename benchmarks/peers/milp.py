"""Portfolio VaR as a big-M MILP in HiGHS, and its CVaR shortcut as an LP."""

from __future__ import annotations

import math

import highspy
import numpy as np
from scipy import sparse
from scipy.optimize import linprog


def value_at_risk(returns, weights, level=0.95) -> float:
    return float(np.sort(-returns @ weights)[math.ceil(level * len(returns) - 1e-9) - 1])


def big_m(returns, limit, level, seconds):
    """The incumbent's weights, or None, and whether it is proved optimal to HiGHS's 1e-4."""
    highs = run_big_m(returns, limit, level, seconds)
    found = highs.getSolution()
    weights = np.array(found.col_value[: returns.shape[1]]) if found.value_valid else None
    return weights, highs.getModelStatus() == highspy.HighsModelStatus.kOptimal


def run_big_m(returns, limit, level, seconds):
    """Each scenario's M is from the order statistics of its largest excess over the others."""
    losses = -100 * returns
    (days, stocks) = returns.shape
    allowed = days - math.ceil(level * days - 1e-9)
    excess = np.array(
        [np.partition((day - losses).max(axis=1), allowed)[allowed] for day in losses]
    )
    if limit is not None:
        excess = np.minimum(excess, losses.max(axis=1) - 100 * limit)
    matrix = sparse.block_array(
        [
            [losses, -np.ones((days, 1)), sparse.diags_array(-np.maximum(excess, 0))],
            [np.ones((1, stocks)), None, None],
            [None, None, np.ones((1, days))],
        ],
        format="csc",
    )
    cost = np.r_[
        -1e4 * returns.mean(axis=0) * (limit is not None), float(limit is None), np.zeros(days)
    ]
    low, high = (-np.inf, np.inf) if limit is None else (100 * limit, 100 * limit)
    highs = highspy.Highs()
    for name, value in {"output_flag": False, "threads": 1, "time_limit": float(seconds)}.items():
        highs.setOptionValue(name, value)
    highs.resetGlobalScheduler(True)
    highs.passModel(
        *(len(cost), days + 2, matrix.nnz, 1, 1, 0.0, cost),
        np.r_[np.zeros(stocks), low, np.zeros(days)],
        np.r_[np.ones(stocks), high, excess > 0],
        np.r_[np.full(days, -np.inf), 1, 0],
        np.r_[np.zeros(days), 1, allowed],
        *(matrix.indptr, matrix.indices, matrix.data),
        np.r_[np.zeros(stocks + 1), np.ones(days)].astype(np.int32),
    )
    highs.run()
    return highs


def cvar(returns, limit, level=0.95):
    """The weights that CVaR in place of VaR gives; None if that is infeasible."""
    days, stocks = returns.shape
    measure = np.r_[np.zeros(stocks), 1, np.full(days, 1 / ((1 - level) * days))]
    rows = sparse.hstack([-returns, -np.ones((days, 1)), -sparse.eye_array(days)])
    sides = np.zeros(days)
    cost = measure
    if limit is not None:
        rows = sparse.vstack([rows, measure[None]])
        sides = np.r_[sides, limit]
        cost = np.r_[-returns.mean(axis=0), np.zeros(days + 1)]
    bounds = [(0, 1)] * stocks + [(None, None)] + [(0, None)] * days
    found = linprog(
        1e3 * cost,
        rows,
        sides,
        [np.r_[np.ones(stocks), np.zeros(days + 1)]],
        [1],
        bounds,
        "highs-ipm",
    )
    return found.x[:stocks] if found.success else None
