"""Long-only portfolios under a value at risk, on real and on simulated daily returns."""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo

import pyomo_adc as adc

SHARES = (1.0, 0.9, None)
"""The VaR limit as a share of that of equal weights. None minimises the VaR instead."""

BEST_KNOWN = {
    250: (0.002319688, 0.002148786, 0.01194453),
    500: (0.001859785, 0.001619764, 0.01109848),
    1000: (0.001336633, 0.001206464, 0.01278996),
    2500: (0.001027086, 0.0009183639, 0.01160979),
    8312: (0.0009019561, 0.0008047187, 0.01399581),
}
"""By the number of last days, and then by share, at level 0.95. A MILP proved the first four."""


def sp500() -> np.ndarray:
    """Daily simple returns of the 20 stocks that come with skfolio."""
    from skfolio.datasets import load_sp500_dataset

    return load_sp500_dataset().pct_change().dropna().to_numpy()


def simulated(days: int, stocks: int = 50, seed: int = 0) -> np.ndarray:
    """Three Student-t(4) factors, and Student-t(4) noise."""
    random = np.random.default_rng(seed)
    loadings = random.uniform(0, 1, (3, stocks))
    means = random.uniform(0, 1e-3, stocks)
    noise = random.uniform(0.5, 1.5, stocks)
    return means + 0.005 * (
        random.standard_t(4, (days, 3)) @ loadings + noise * random.standard_t(4, (days, stocks))
    )


def portfolio(returns, limit=None, level=0.95, measure=adc.ValueAtRisk, **more):
    """Least risk; or, with a limit on it, the largest mean return."""
    m = pyo.ConcreteModel()
    count = returns.shape[1]
    m.w = pyo.Var(range(count), bounds=(0, 1), initialize=1 / count)
    m.whole = pyo.Constraint(expr=sum(m.w.values()) == 1)
    m.risk = measure(loss=adc.Sampled(-returns, m.w), level=level, **more)
    if limit is None:
        m.cost = pyo.Objective(expr=m.risk.expr)
    else:
        m.limit = pyo.Constraint(expr=m.risk.expr <= limit)
        mean = sum(float(r) * m.w[j] for j, r in enumerate(returns.mean(axis=0)))
        m.cost = pyo.Objective(expr=mean, sense=pyo.maximize)
    return m
