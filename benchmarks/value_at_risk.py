"""Value at risk beside CVaR and a big-M MILP. Every VaR here comes from a plain sort."""

from __future__ import annotations

import math
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pyomo.environ as pyo

import pyomo_adc as adc

from .instances.portfolio import BEST_KNOWN, SHARES, portfolio, simulated, sp500
from .peers import milp
from .timing import header, ours, peak_megabytes, row


def limit_of(returns, share, level=0.95):
    equal = np.full(returns.shape[1], 1 / returns.shape[1])
    return None if share is None else share * milp.value_at_risk(returns, equal, level)


def _objective(returns, limit, weights, level=0.95, rounding=0.0) -> float:
    """NaN if the weights are missing or break the limit."""
    if weights is None:
        return math.nan
    risk = milp.value_at_risk(returns, weights, level)
    if limit is None:
        return risk
    return float(returns.mean(axis=0) @ weights) if risk <= limit + rounding else math.nan


def _ours(returns, limit, level=0.95, **more):
    model = portfolio(returns, limit, level, **more)
    record, seconds = ours(model)
    weights = np.array([w.value for w in model.w.values()]) if record.feasible else None
    return _objective(returns, limit, weights, level), seconds


def gap_of(found, best, limit) -> float:
    return 100 * (found - best) / abs(best) * (1 if limit is None else -1)


def _summary(gaps) -> None:
    print(f"\nOur gap: mean {np.mean(gaps):.2f}%, worst {np.max(gaps):.2f}%.")


def reference() -> None:
    header("days", "limit", "our gap, %", "seconds", "CVaR's gap, %", "MILP's gap after 30 s, %")
    history = sp500()
    gaps = []
    for days, bests in BEST_KNOWN.items():
        for share, best in zip(SHARES, bests, strict=True):
            returns = history[-days:]
            limit = limit_of(returns, share)
            found, seconds = _ours(returns, limit)
            peers = [milp.cvar(returns, limit)]
            peers += [milp.big_m(returns, limit, 0.95, 30)[0]] if days in (1000, 2500) else []
            others = [
                gap_of(_objective(returns, limit, w, rounding=1e-7), best, limit) for w in peers
            ]
            gaps.append(gap_of(found, best, limit))
            cells = ["none found" if math.isnan(gap) else f"{gap:.2f}" for gap in others]
            row(days, share or "none", f"{gaps[-1]:.2f}", seconds, *[*cells, ""][:2])
    _summary(gaps)


def other_windows() -> None:
    header("first day", "days", "stocks", "level", "limit", "proved", "our gap, %", "seconds")
    history = sp500()
    random = np.random.default_rng(2026)
    gaps = []
    for case in range(10):
        level, days = ((0.9, 120), (0.95, 250), (0.975, 300), (0.99, 500), (0.93, 150))[case % 5]
        first = int(random.integers(len(history) - days))
        stocks = int(random.integers(8, 17))
        returns = history[first : first + days, random.choice(20, stocks, replace=False)]
        limit = limit_of(returns, SHARES[case % 3], level)
        weights, proved = milp.big_m(returns, limit, level, 120)
        found, seconds = _ours(returns, limit, level)
        gaps.append(gap_of(found, _objective(returns, limit, weights, level, 1e-7), limit))
        row(
            first,
            days,
            stocks,
            level,
            SHARES[case % 3] or "none",
            proved,
            f"{gaps[-1]:.2f}",
            seconds,
        )
    _summary(gaps)


def _simulated(days: int):
    returns = simulated(days)
    found, seconds = _ours(returns, None)
    peak = peak_megabytes()
    return (
        seconds,
        peak,
        -gap_of(found, _ours(returns, None, measure=adc.ConditionalValueAtRisk)[0], None),
    )


def many_scenarios() -> None:
    header("scenarios of 50 assets", "seconds", "peak MB", "better than CVaR's solution, %")
    for days in (10_000, 100_000):
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            row(days, *fresh.submit(_simulated, days).result())


def joint_norm_model():
    squares = np.random.default_rng(0).standard_normal((10_000, 10, 10)) ** 2
    m = pyo.ConcreteModel()
    m.square = pyo.Var(range(10), within=pyo.NonNegativeReals)
    rows = adc.maximum(adc.Sampled(squares[:, i], m.square, -100) for i in range(10))
    m.worst = adc.ValueAtRisk(loss=rows, level=0.9)
    m.chance = pyo.Constraint(expr=m.worst.expr <= 0)
    m.total = pyo.Objective(expr=sum(pyo.sqrt(u) for u in m.square.values()), sense=pyo.maximize)
    return m, squares


def joint_norm() -> None:
    header("samples", "ours", "best symmetric point", "samples violated", "seconds")
    m, squares = joint_norm_model()
    record, seconds = ours(m)
    violated = ((squares @ [u.value for u in m.square.values()]).max(axis=1) > 100).sum()
    symmetric = 100 / math.sqrt(np.sort(squares.sum(axis=2).max(axis=1))[8999])
    row(len(squares), f"{record.objective:.4f}", f"{symmetric:.4f}", violated, seconds)


def invariance() -> None:
    header("limit", "duplicated, %", "reordered, %", "times 100, %", "times 1e6, %")
    returns = sp500()[-1000:]
    forms = (np.tile(returns, (3, 1)), 1), (np.random.default_rng(0).permutation(returns), 1)
    for share in SHARES:
        first, _ = _ours(returns, limit_of(returns, share))
        changed = [
            _ours(data, limit_of(data, share))[0] / unit
            for data, unit in (*forms, (100 * returns, 100), (1e6 * returns, 1e6))
        ]
        row(share or "none", *(f"{100 * abs(other / first - 1):.3f}" for other in changed))


PARTS = [reference, other_windows, many_scenarios, joint_norm, invariance]
