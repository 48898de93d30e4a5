"""Pictures of the electricity market examples."""

import numpy as np
import pyomo.environ as pyo


def bidding(run, axes):
    """The profit of every bid by merit order, and the solver's bid."""
    bids = np.linspace(0, 100, 1001)
    profits = [sum(run.by_merit_order(bid, load) for load in run.LOADS) for bid in bids]
    axes.vlines(list(run.RIVALS), 0, 1.1 * max(profits), color="0.85", label="rivals' prices")
    axes.plot(bids, profits, label="profit by merit order")
    axes.plot(run.m.bid.value, pyo.value(run.m.profit), "C1o", label="the solver's bid")
    axes.set(xlabel="bid price", ylabel="profit in all four markets")
    axes.set_title("The profit drops where the bid passes a rival's price")
    axes.legend(loc="lower left", framealpha=1)


def tariff(run, axes):
    """The profit of every pair of prices in whole cents, and the solver's pair."""
    shades = axes.contourf(run.grid, run.grid, run.profits.clip(0), levels=32, cmap="Blues")
    axes.figure.colorbar(shades, label="profit in a week")
    axes.plot(run.day, run.night, "C1o", label="the solver's prices")
    axes.set(xlabel="price by day, in cents", ylabel="price by night, in cents")
    axes.set(xlim=(15, run.HIGHEST), ylim=(10, run.HIGHEST))
    axes.set_title("Higher prices send the households to public stations")
    axes.legend(loc="upper right", framealpha=1)


def reserves(run, axes):
    """Each level's reliability on held-out days, beside what it promises."""
    levels = 100 * np.array(list(run.tried))
    value, lower, upper = 100 * np.array([found[:3] for found in run.tried.values()]).T
    axes.axhline(100 * run.TARGET, color="black", lw=0.8, label="target")
    axes.plot(levels, levels, "o--", color="0.6", label="required on the fitted days")
    label = "held-out days, with 95% intervals"
    axes.errorbar(levels, value, [value - lower, upper - value], fmt="o-", capsize=3, label=label)
    axes.plot(levels[-1], value[-1], "C1o", ms=10, zorder=3, label="chosen plan")
    axes.set(xlabel="level of the chance constraint (%)", ylabel="days with enough reserve (%)")
    axes.set_xticks(levels)
    axes.set_title("The level must exceed the target for the plan to meet it")
    axes.legend(loc="lower right")
