"""The search for quantiles and probabilities, away from the reference portfolios."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from . import value_at_risk
from .instances import quantiles
from .instances.portfolio import portfolio, simulated, sp500
from .peers import milp
from .timing import header, ours, row, timed

SEEDS = range(20)


def credit_books() -> None:
    header("credit books", "within 2% of the MILP's optimum", "worst gap, %", "median seconds")
    gaps = []
    times = []
    for seed in SEEDS:
        returns = quantiles.credit_book(seed)
        best = returns.mean(axis=0) @ milp.big_m(returns, 0.0, 0.95, 60)[0]
        record, seconds = ours(portfolio(returns, 0.0))
        gaps.append(value_at_risk.gap_of(record.objective, best, 0.0))
        times.append(seconds)
    row(len(SEEDS), sum(gap <= 2 for gap in gaps), max(gaps), float(np.median(times)))


def regressions() -> None:
    header("regressions", "as good as the true coefficients", "median seconds")
    good = 0
    times = []
    for seed in SEEDS:
        data = quantiles.leveraged(seed)
        record, seconds = ours(quantiles.least_median(*data))
        good += record.objective <= quantiles.median_residual(*data, np.ones(5))
        times.append(seconds)
    row(len(SEEDS), good, float(np.median(times)))


def _by_bisection(losses) -> int:
    """The fewest misses at which the least VaR is at most zero."""
    count = len(losses)
    low = 0
    high = count - 1
    while low < high:
        middle = (low + high) // 2
        if ours(portfolio(-losses, None, 1 - middle / count))[0].objective <= 0:
            high = middle
        else:
            low = middle + 1
    return high


def probability() -> None:
    header("most days ahead of equal weights, of 250", "misses", "seconds")
    losses = quantiles.shortfalls(sp500()[-250:])
    model = quantiles.most_days(losses)
    seconds = ours(model)[1]
    row("Probability", (losses @ [w.value for w in model.w.values()] > 0).sum(), seconds)
    row("bisection on level", *timed(_by_bisection, losses))


def _cvxpy_doses(matrix, most: float) -> str:
    beams = cp.Variable(matrix.shape[1], nonneg=True)
    levels = cp.Variable(2)
    tail = 0.05 * matrix.shape[0]
    hot = levels[0] + cp.sum(cp.pos(matrix @ beams - levels[0])) / tail
    cold = levels[1] + cp.sum(cp.pos(-(matrix @ beams) - levels[1])) / tail
    problem = cp.Problem(cp.Minimize(cp.sum(beams)), [hot <= most, cold <= -1])
    problem.solve(cp.CLARABEL)
    return problem.status


def infeasible_doses() -> None:
    header("20,000 voxels and 210 beams", "status", "seconds")
    matrix = quantiles.doses()
    record, seconds = ours(quantiles.dose_limits(matrix, 3.0))
    row("ours", record.status, seconds)
    row("CVXPY with Clarabel", *timed(_cvxpy_doses, matrix, 3.0))


def million() -> None:
    header("scenarios of 50 assets", "time_limit", "status", "seconds")
    for count, limit in ((100_000, None), (1_000_000, None), (1_000_000, 1)):
        record, seconds = ours(portfolio(simulated(count)), time_limit=limit)
        row(count, limit or "none", record.status, seconds)


PARTS = [credit_books, regressions, probability, infeasible_doses, million]
