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
