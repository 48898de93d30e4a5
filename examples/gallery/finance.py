"""Pictures of the portfolio examples."""

import numpy as np
import pyomo.environ as pyo


def portfolio_var(run, axes):
    """The upper tail of the daily losses, in which the VaR is the height at the level."""
    for name, daily in reversed(run.portfolios.items()):
        losses = np.sort(-100 * daily)
        percentiles = 100 * np.arange(1, len(losses) + 1) / len(losses)
        shown = (percentiles >= 85) & (percentiles <= 99)
        label = f"{name}: mean return {daily.mean():.3%}"
        axes.step(percentiles[shown], losses[shown], label=label)
    axes.axvline(100 * run.LEVEL, color="0.8", zorder=0)
    axes.plot(100 * run.LEVEL, 100 * run.limit, "kv", label=f"the VaR limit, {run.limit:.2%}")
    axes.set(xlabel="percentile of the days", ylabel="daily loss (%)")
    axes.set_title(f"The 85th to 99th percentile of {len(losses):,} daily losses, in sample")
    axes.legend()


def cardinality(run, axes):
    """The weight of each stock."""
    weights = [100 * run.bought.get(stock, 0) / run.LOTS for stock in run.stocks]
    bars = axes.bar(run.stocks, weights)
    axes.bar_label(bars, [f"{weight:.0f}%" if weight else "" for weight in weights])
    axes.axhline(100 * run.BUY_IN / run.LOTS, color="0.5", ls="--", zorder=0, label="least holding")
    axes.margins(y=0.1)
    axes.tick_params(axis="x", rotation=90)
    axes.set(xlabel="stock", ylabel="weight (%)")
    axes.set_title(f"{len(run.bought)} stocks, with a 95% VaR of {pyo.value(run.m.cost):.2%}")
    axes.legend()


def reinsurance(run, axes):
    """The cost over both retentions."""
    filled = axes.contourf(run.grid, run.grid, run.costs, levels=20, cmap="viridis_r")
    axes.figure.colorbar(filled, label="premium and cost of capital (millions)")
    axes.plot(run.storm, run.fire, "k*", markersize=12, label="the solver's retentions")
    axes.set(xlabel="retention for storm (millions)", ylabel="retention for fire (millions)")
    axes.set_title(f"The cost of two layers, on {run.YEARS:,} simulated years")
    axes.legend()
