"""Pictures of the examples that show the method on test problems."""

import numpy as np
import pyomo.environ as pyo
from matplotlib.patches import Circle


def bilevel(run, axes):
    """The follower's feasible set and its answers, over the contours of the leader's cost."""
    x = np.linspace(0, 6, 241)
    lowest = (x + 2) / 2
    highest = np.minimum(2 * x + 1, (14 - x) / 2)
    axes.fill_between(x, lowest, highest, color="0.92", label="the follower's constraints")
    across, up = np.mgrid[0:6.2:60j, 0:6:60j]
    cost = (across - 3) ** 2 + (up - 2) ** 2
    axes.clabel(axes.contour(across, up, cost, [1, 5, 9, 13], colors="0.5", linewidths=0.8))
    axes.plot([], [], color="0.5", lw=0.8, label="the leader's cost")
    axes.plot(x, np.clip(5, lowest, highest), label="the follower's answer")
    axes.plot(run.m.x.value, run.m.follower.y.value, "C1o", label="the solution")
    axes.set(xlabel="the leader's x", ylabel="the follower's y", aspect="equal")
    axes.set_title("The leader chooses a point on the blue line")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))


def difference_of_convex(run, axes):
    """The points, with discs that touch where two of them are closest."""
    separation = pyo.value(run.m.separation)
    points = np.reshape([coordinate.value for coordinate in run.m.point.values()], (-1, 2))
    for point in points:
        axes.add_patch(Circle(point, separation / 2, color="C0", alpha=0.25))
    axes.plot([0, 1, 1, 0, 0], [0, 0, 1, 1, 0], color="0.5")
    axes.plot(*points.T, "C1o")
    axes.set(xlabel="x", ylabel="y", aspect="equal")
    axes.set_title(f"The least distance, each disc's diameter, is {separation:.4f}")


def inverse_optimal_value(run, axes):
    """The error of the fit at each step of both methods."""
    for title, results in run.results.items():
        errors = [step["objective"] for step in results.adc.history]
        axes.loglog(range(1, len(errors) + 1), errors, label=title)
    axes.set(xlabel="subproblem", ylabel="sum of absolute errors")
    axes.set_title("Both methods, from the same start")
    axes.legend()


def constrained_inverse(run, axes):
    """The error in each optimal value, and the room that the constraints leave."""
    m = run.m
    errors = [pyo.value(m.f[p].expr) - run.observed[p] for p in m.f]
    allowed = np.array([0.1 * max(1, abs(run.observed[p])) for p in m.close])
    axes.axhline(0, color="0.8", zorder=0)
    axes.bar(list(m.close), 2 * allowed, 0.5, -allowed, color="C0", alpha=0.25, label="allowed")
    axes.plot(list(m.f), errors, "C1o", label="found")
    axes.use_sticky_edges = False
    axes.set(xlabel="quadratic program", ylabel="fitted minus observed value", xticks=list(m.f))
    axes.set_title("Eight values are fitted, and three are constrained")
    axes.legend(loc="upper left")
