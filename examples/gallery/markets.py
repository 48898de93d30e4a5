"""The picture of the electricity market example."""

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
