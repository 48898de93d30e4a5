"""The best mean return on real S&P 500 stocks, with a limit on the 95% value at risk.

python examples/portfolio_var.py [your.csv] [--help]
"""

import argparse
import csv
import math

import numpy as np
import pyomo.environ as pyo
from returns_csv import OPTIONS, read_returns

import pyomo_adc as adc

LEVEL = 0.95
DAYS = 1000


def sorted_var(losses):
    return np.sort(losses)[math.ceil(LEVEL * len(losses) - 1e-9) - 1]


def portfolio(returns, limit, measure=adc.ValueAtRisk):
    m = pyo.ConcreteModel()
    m.w = pyo.Var(list(returns), bounds=(0, 1), initialize=1 / returns.shape[1])
    m.invested = pyo.Constraint(expr=sum(m.w.values()) == 1)
    m.risk = measure(loss=adc.Sampled(-returns, m.w), level=LEVEL)
    m.most = pyo.Param(initialize=limit, mutable=True)
    m.limit = pyo.Constraint(expr=m.risk.expr <= m.most)
    mean = sum(r * m.w[stock] for stock, r in returns.mean().items())
    m.mean = pyo.Objective(expr=mean, sense=pyo.maximize)
    return m


def sp500():
    from skfolio.datasets import load_sp500_dataset

    return load_sp500_dataset().pct_change().dropna()


def returns_from_command_line():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("csv", nargs="?", help="prices or returns, by day and asset")
    for option, settings in OPTIONS.items():
        parser.add_argument(option, **settings)
    options = vars(parser.parse_args())
    path = options.pop("csv")
    try:
        return read_returns(path, **options) if path else sp500()
    except (OSError, ValueError, csv.Error) as error:
        raise SystemExit(f"Cannot read {path}. {error}") from None


def main():
    returns = returns_from_command_line().tail(DAYS)
    equal = returns.mean(axis=1)
    limit = 0.9 * sorted_var(-equal)
    print(f"{len(returns)} days, {returns.shape[1]} assets, VaR limit {limit:.4%}")
    print(f"Equal weights:  mean return {equal.mean():.4%}, VaR {sorted_var(-equal):.4%}")
    for name, measure in (("CVaR", adc.ConditionalValueAtRisk), ("VaR", adc.ValueAtRisk)):
        m = portfolio(returns, limit, measure)
        results = pyo.SolverFactory("prox_adc").solve(m)
        if not results.adc.feasible:
            print(f"Limiting {name + ':':<6} {results.solver.termination_condition}")
            continue
        daily = returns @ [w.value for w in m.w.values()]
        print(
            f"Limiting {name + ':':<6} mean return {daily.mean():.4%}, VaR {sorted_var(-daily):.4%}"
        )
        print(f"  {(-daily > limit).sum()} days lose more than the limit")
        print(
            "  "
            + ", ".join(f"{stock!r} {w.value:.1%}" for stock, w in m.w.items() if w.value > 5e-4)
        )
    print(results.adc)


if __name__ == "__main__":
    main()
