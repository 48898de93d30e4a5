"""The portfolio with the best mean return under a limit on its 95% value at risk (VaR).

The data are the last 1,000 daily returns of 20 S&P 500 stocks, which come with skfolio, or those of
your own CSV file. The limit is 90% of the VaR of equal weights. It is put first on the conditional
value at risk (CVaR), the usual convex stand-in, and then on VaR itself. Prints the mean return, the
VaR and the weights of each portfolio that meets its limit, and the solver's report on the last.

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
    """The VaR by sorting: the least loss that a share LEVEL of the days do not exceed."""
    rank = math.ceil(LEVEL * len(losses) - 1e-9)  # rounding must not lift a whole number
    return np.sort(losses)[rank - 1]


def portfolio(returns, limit, measure=adc.ValueAtRisk):
    """The long-only model with the best mean return whose risk is at most the Param `most`."""
    m = pyo.ConcreteModel()
    m.w = pyo.Var(list(returns), bounds=(0, 1), initialize=1 / returns.shape[1])
    m.invested = pyo.Constraint(expr=sum(m.w.values()) == 1)
    # Each day is one equally likely scenario, with the loss -returns[day] @ w.
    m.risk = measure(loss=adc.Sampled(-returns, m.w), level=LEVEL)
    m.most = pyo.Param(initialize=limit, mutable=True)
    m.limit = pyo.Constraint(expr=m.risk.expr <= m.most)
    mean = sum(average * m.w[stock] for stock, average in returns.mean().items())
    m.mean = pyo.Objective(expr=mean, sense=pyo.maximize)
    return m


def sp500():
    """The daily returns of 20 S&P 500 stocks, from the prices that come with skfolio."""
    from skfolio.datasets import load_sp500_dataset

    return load_sp500_dataset().pct_change().dropna()


def returns_from_command_line():
    """The returns in the CSV file that the command line names, or else those of `sp500`."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("csv", nargs="?", help="prices or returns, by day and asset")
    for option, settings in OPTIONS.items():
        parser.add_argument(option, **settings)
    options = vars(parser.parse_args())
    path = options.pop("csv")
    try:
        return read_returns(path, **options) if path else sp500()
    except csv.Error:
        raise SystemExit(
            f"Cannot read {path}. Its lines share no comma, semicolon or tab. Save the table as "
            "CSV, or give the line that names its columns with --header."
        ) from None
    except (OSError, ValueError) as error:
        raise SystemExit(f"Cannot read {path}. {error}") from None


def main():
    """Print each portfolio, and return the limit and the portfolios' daily returns by name."""
    returns = returns_from_command_line().tail(DAYS)
    equal = returns.mean(axis=1)
    limit = 0.9 * sorted_var(-equal)
    print(f"{len(returns)} days, {returns.shape[1]} assets, VaR limit {limit:.4%}")
    print(f"Equal weights:  mean return {equal.mean():.4%}, VaR {sorted_var(-equal):.4%}")
    portfolios = {"equal weights": equal}
    for name, measure in (("CVaR", adc.ConditionalValueAtRisk), ("VaR", adc.ValueAtRisk)):
        m = portfolio(returns, limit, measure)
        results = pyo.SolverFactory("prox_adc").solve(m)
        heading = f"Limiting {name + ':':<6}"
        if not results.adc.feasible:
            print(heading, results.solver.termination_condition)
            continue
        daily = returns @ [w.value for w in m.w.values()]
        portfolios[f"limit on {name}"] = daily
        holdings = [f"{stock!r} {w.value:.1%}" for stock, w in m.w.items() if w.value > 5e-4]
        print(f"{heading} mean return {daily.mean():.4%}, VaR {sorted_var(-daily):.4%}")
        print(f"  {(-daily > limit).sum()} days lose more than the limit")
        print("  " + ", ".join(holdings))
    print(results.adc)
    return limit, portfolios


if __name__ == "__main__":
    limit, portfolios = main()
