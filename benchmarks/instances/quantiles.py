"""Quantile problems that are unlike stock returns: lumpy losses, free variables, and a count."""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo
from scipy import sparse
from scipy.stats import norm

import pyomo_adc as adc

from .portfolio import portfolio


def credit_book(seed: int, scenarios: int = 500, bonds: int = 30) -> np.ndarray:
    """Returns of bonds that lose 60% on default, with one common factor."""
    random = np.random.default_rng(seed)
    chances = random.uniform(0.005, 0.05, bonds)
    common = 0.45 * random.normal(size=(scenarios, 1))
    defaults = common + 0.89 * random.normal(size=(scenarios, bonds)) < norm.ppf(chances)
    return 0.01 + chances - 0.6 * defaults


def with_quiet_asset(returns: np.ndarray, seed: int, column: int = 7) -> np.ndarray:
    """One asset stays still on 92% of days, and else moves by a quarter."""
    random = np.random.default_rng(seed)
    changed = returns.copy()
    count = len(returns)
    changed[:, column] = np.where(
        random.random(count) < 0.92, 0, random.choice([-0.25, 0.25], count)
    )
    return changed


def leveraged(seed: int, count: int = 200) -> tuple[np.ndarray, np.ndarray]:
    """Regressors and responses. All five coefficients are 1, but 30% of the points are moved."""
    random = np.random.default_rng(seed)
    regressors = np.column_stack([np.ones(count), random.normal(0, 10, (count, 4))])
    responses = regressors.sum(axis=1) + random.normal(size=count)
    moved = int(0.3 * count)
    regressors[:moved, 1] = random.normal(100, 10, moved)
    return regressors, responses


def least_median(regressors, responses):
    m = pyo.ConcreteModel()
    m.beta = pyo.Var(range(regressors.shape[1]))
    m.median = adc.ValueAtRisk(loss=abs(adc.Sampled(regressors, m.beta, -responses)), level=0.5)
    m.cost = pyo.Objective(expr=m.median.expr)
    return m


def median_residual(regressors, responses, coefficients) -> float:
    return float(np.sort(np.abs(regressors @ coefficients - responses))[len(responses) // 2 - 1])


def shortfalls(returns: np.ndarray, margin: float = 0.0005) -> np.ndarray:
    """By day and asset, how far it falls short of beating equal weights by the margin."""
    return returns.mean(axis=1, keepdims=True) + margin - returns


def most_days(losses: np.ndarray):
    """The portfolio whose loss is most often at most zero."""
    m = pyo.ConcreteModel()
    m.w = pyo.Var(range(losses.shape[1]), bounds=(0, 1), initialize=1 / losses.shape[1])
    m.whole = pyo.Constraint(expr=sum(m.w.values()) == 1)
    m.ahead = adc.Probability(loss=adc.Sampled(losses, m.w))
    m.cost = pyo.Objective(expr=m.ahead.expr, sense=pyo.maximize)
    return m


def backtest(history: np.ndarray, rebalances: int = 24, window: int = 500, **options):
    """The least VaR on a window that moves by 21 days, with one model and one solver object.
    Yields each window and its result."""
    solver = pyo.SolverFactory("prox_adc", **options)
    m = portfolio(history[:window])
    for end in range(len(history) - 21 * (rebalances - 1), len(history) + 1, 21):
        returns = history[end - window : end]
        if hasattr(m.risk, "set_data"):
            m.risk.set_data(loss=adc.Sampled(-returns, m.w))
        else:  # version 0.1.0
            weights = {j: w.value for j, w in m.w.items()}
            m = portfolio(returns)
            m.w.set_values(weights, skip_validation=True)
        yield returns, solver.solve(m).adc


def doses(voxels: int = 20_000, beams: int = 210, seed: int = 0) -> sparse.csr_array:
    """By voxel, the dose from a unit of each beam. Each voxel lies in about 5% of the beams."""
    random = np.random.default_rng(seed)
    reached = random.random((voxels, beams)) < 0.05
    return sparse.csr_array(reached * random.random((voxels, beams)))


def dose_limits(matrix, most: float):
    """The coldest 5% of the voxels get 1 on average, and the hottest 5% no more than `most`."""
    m = pyo.ConcreteModel()
    m.beam = pyo.Var(range(matrix.shape[1]), within=pyo.NonNegativeReals)
    dose = adc.Sampled(matrix, m.beam)
    m.cold = adc.ConditionalValueAtRisk(gain=dose, level=0.95)
    m.hot = adc.ConditionalValueAtRisk(loss=dose, level=0.95)
    m.enough = pyo.Constraint(expr=m.cold.expr >= 1)
    m.safe = pyo.Constraint(expr=m.hot.expr <= most)
    m.cost = pyo.Objective(expr=sum(m.beam.values()))
    return m
