"""Pictures of the examples that fit a model to data."""

import numpy as np
import pyomo.environ as pyo


def robust_regression(run, axes):
    """The points and both lines."""
    ends = np.array([run.x.min(), run.x.max()])
    line = run.m.line
    axes.plot(run.x, run.y, ".", color="0.5", label="data")
    axes.plot(ends, line["intercept"].value + line["slope"].value * ends, label="least median")
    axes.plot(ends, run.least_squares[0] + run.least_squares[1] * ends, label="least squares")
    axes.set(xlabel="x", ylabel="y", ylim=(0, 1.25 * run.y.max()))
    axes.set_title("The least median line ignores the points with a wrong x")
    axes.legend(loc="upper center", bbox_to_anchor=(0.56, 1))


def approachable(run, axes):
    """The coefficients that were found, beside the true ones."""
    found = [x.value for x in run.m.x.values()]
    features = range(len(found))
    axes.axhline(0, color="0.8")
    axes.plot(features, run.true_coefficients, "C0o", ms=12, mfc="white", label="true")
    axes.plot(features, found, "C1o", label="found")
    axes.set(xlabel="feature", ylabel="coefficient")
    axes.set_title(
        f"{np.count_nonzero(found)} coefficients are kept, and the rest are exactly zero"
    )
    axes.legend()


def lasso(run, axes):
    """The held-out error on the grid, and the solver's weight."""
    axes.plot(run.grid, run.grid_errors, ".-", ms=3, label="grid search")
    axes.plot(run.m.weight.value, pyo.value(run.m.error), "C1o", label="the solver's weight")
    axes.set(xlabel="weight of the L1 penalty", ylabel="held-out mean squared error")
    axes.set_title("The held-out error of the lasso")
    axes.legend()


def learning_costs(run, axes):
    """Each plant's recorded outputs, and its optimal ones at the learnt costs."""
    order = np.argsort(run.demands)
    for j in run.PLANTS:
        fitted = [run.m.day[d].output[j].value for d in order]
        label = f"cost {run.learnt[j]:.1f}, truly {run.TRUE_COSTS[j]:.0f}"
        axes.plot(run.demands, run.seen[:, j], f"C{j}.", ms=4, alpha=0.6)
        axes.plot(run.demands[order], fitted, f"C{j}", label=label)
    axes.set(xlabel="demand", ylabel="output of each plant", ylim=(-10, 115))
    axes.set_title("The recorded outputs, and the optimal ones at the learnt costs")
    axes.legend(loc="upper left", ncols=2)
