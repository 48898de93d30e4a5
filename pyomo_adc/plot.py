"""Pictures of runs and terms. Each function draws on ``ax``, or on new axes, and returns them.

They need matplotlib: ``pip install 'pyomo-adc[plot]'``. To see a picture, call
``matplotlib.pyplot.show()`` or ``ax.figure.savefig("name.png")``.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from pyomo.contrib.solver.common.results import Results
from pyomo.core.base.var import VarData
from pyomo.opt import SolverResults

from pyomo_adc.errors import ModelError
from pyomo_adc.modeling.held_out import PERCENT, HeldOut
from pyomo_adc.modeling.risk import RiskData
from pyomo_adc.plugins.results import Record, printable
from pyomo_adc.plugins.section import section
from pyomo_adc.reading.term import TermData

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["contributions", "convergence", "distribution", "majorizers", "out_of_sample"]

LOGARITHMIC_RATIO = 1e3  # past this ratio of objectives, a linear scale hides the last steps
STEP_OPACITY = 0.6  # so that overlapping dots show
CROSS_SIZE = 4  # in points, to match the dots
LEGEND_ROOM = 0.25  # the share of the height that is left free above a histogram
MODEL_ROOM = 0.25  # the share of the height that is added above and below for the two models
GRID_POINTS = 121  # each costs two convex programs
MOST_BARS = 20  # more labels than this overlap on a figure of the default size
ROW_ROOM = 0.6  # in rows, above the first and below the last
END_ROOM = 0.15  # the share of the width that is left free beside the finite points


def convergence(results: SolverResults | Results | Record, ax: Axes | None = None) -> Axes:
    """Plot the true objective at each step, the best feasible one so far, and the bound.

    Infeasible steps are grey crosses. The bound is drawn if the solve found one. The scale is
    logarithmic if the objectives are positive and span over three decades.

    Args:
        results: What ``solve`` returned, or its record ``results.adc``.
        ax: The matplotlib axes to draw on. The default is those of a new figure.

    Returns:
        The axes.

    Raises:
        ImportError: If matplotlib is not installed.

    Example:
        >>> import pyomo.environ as pyo
        >>> import pyomo_adc as adc
        >>> from pyomo_adc import plot
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var(bounds=(-1, 2), initialize=1)
        >>> m.gain = pyo.Objective(expr=m.x**2, sense=pyo.maximize)
        >>> ax = plot.convergence(pyo.SolverFactory("prox_adc").solve(m))
        >>> ax.get_ylabel()
        'true objective'
    """
    record = getattr(results, "adc", results)
    ax = _axes(ax)
    objectives = np.array([step["objective"] for step in record.history], dtype=float)
    feasible = np.array([step["feasible"] for step in record.history], dtype=bool)
    steps = np.arange(1, len(objectives) + 1)
    best = np.fmax if record.maximised else np.fmin
    ax.plot(steps[feasible], objectives[feasible], ".", alpha=STEP_OPACITY, label="feasible step")
    if not feasible.all():
        ax.plot(
            steps[~feasible],
            objectives[~feasible],
            "x",
            color="0.6",
            ms=CROSS_SIZE,
            label="infeasible step",
        )
    best_so_far = best.accumulate(np.where(feasible, objectives, np.nan))
    ax.step(steps, best_so_far, where="post", label="best so far")
    bounds = np.array([step.get("bound", np.nan) for step in record.history], dtype=float)
    if record.bound is not None and len(bounds):
        bounds[-1] = record.bound
        ax.step(steps, bounds, "--", where="post", marker="_", label="bound")
    shown = objectives[np.isfinite(objectives)]
    if len(shown) and shown.min() > 0 and shown.max() > LOGARITHMIC_RATIO * shown.min():
        ax.set_yscale("log")
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="subproblem", ylabel="true objective")
    ax.legend()
    return ax


def distribution(term: RiskData, ax: Axes | None = None, bins: int = 50) -> Axes:
    """Plot a histogram of a risk term's losses or gains, with lines at the VaR and the CVaR.

    The scenarios are evaluated at the variables' current values, and weighted by their
    probabilities.

    Args:
        term: A ``ValueAtRisk`` or ``ConditionalValueAtRisk`` on scenarios: the term itself, not
            its ``expr``. Of an indexed term, give a member.
        ax: The matplotlib axes to draw on. The default is those of a new figure.
        bins: The number of bars.

    Returns:
        The axes.

    Raises:
        ModelError: If ``term`` is anything else, if its distribution is a ``Normal``, or if one
            of its variables has no value.
        ImportError: If matplotlib is not installed.

    Example:
        >>> import pyomo.environ as pyo
        >>> import pyomo_adc as adc
        >>> from pyomo_adc import plot
        >>> m = pyo.ConcreteModel()
        >>> m.risk = adc.ValueAtRisk(loss=range(1, 11), level=0.8)
        >>> ax = plot.distribution(m.risk, bins=10)
        >>> [line.get_label() for line in ax.lines]
        ['80% VaR: 8', '80% CVaR: 9.5']
    """
    _require(term, RiskData, "ValueAtRisk or ConditionalValueAtRisk")
    found = term._distribution()
    sign = term._sign
    ax = _axes(ax)
    ax.hist(sign * found.losses, bins=bins, weights=found.probabilities, color="0.7")
    for name, value, colour, style in (
        ("VaR", found.value_at_risk, "C3", "-"),
        ("CVaR", found.conditional, "C0", "--"),
    ):
        label = f"{PERCENT * term._level():g}% {name}: {sign * value:.4g}"
        ax.axvline(sign * value, color=colour, linestyle=style, label=label)
    ax.set_xlabel(f"{'loss' if sign > 0 else 'gain'} of {printable(term.name)}", parse_math=False)
    ax.set_ylabel("probability")
    ax.margins(y=LEGEND_ROOM)
    ax.legend()
    return ax


def contributions(term: RiskData, ax: Axes | None = None) -> Axes:
    """Plot ``term.contributions()`` as bars, with the largest on top.

    Of more than 20 variables, those that contribute least in size share the last bar.

    Args:
        term: A ``ValueAtRisk`` or ``ConditionalValueAtRisk`` of a linear loss or gain: the term
            itself, not its ``expr``. Of an indexed term, give a member.
        ax: The matplotlib axes to draw on. The default is those of a new figure.

    Returns:
        The axes.

    Raises:
        ModelError: If ``term`` is anything else, or if one of its variables has no value.
        ImportError: If matplotlib is not installed.

    Example:
        >>> import pyomo.environ as pyo
        >>> import pyomo_adc as adc
        >>> from pyomo_adc import plot
        >>> m = pyo.ConcreteModel()
        >>> m.held = pyo.Var(["bonds", "stocks"], initialize=1)
        >>> m.risk = adc.ValueAtRisk(loss=adc.Normal(0, [1, 9], m.held), level=0.95)
        >>> [label.get_text() for label in plot.contributions(m.risk).get_yticklabels()]
        ['stocks', 'bonds']
    """
    _require(term, RiskData, "ValueAtRisk or ConditionalValueAtRisk")
    bars = sorted(term.contributions().items(), key=lambda bar: -abs(bar[1]))
    if len(bars) > MOST_BARS:
        rest = [size for _, size in bars[MOST_BARS - 1 :]]
        bars[MOST_BARS - 1 :] = [(f"{len(rest)} others", sum(rest))]
    ax = _axes(ax)
    rows = range(len(bars))
    ax.barh(rows, [size for _, size in bars], color=["C1" if s < 0 else "C0" for _, s in bars])
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_yticks(rows, [printable(str(key)) for key, _ in bars], parse_math=False)
    ax.yaxis.set_inverted(True)
    total = f"{printable(term.name)} = {term.expr():.4g}"
    ax.set_xlabel(f"contribution to {total}", parse_math=False)
    return ax


def out_of_sample(
    term: HeldOut, confidence: float = 0.95, ax: Axes | None = None, **data: object
) -> Axes:
    """Plot a term's value on its own data, above its value and its interval on other data.

    An end of the interval that is infinite is an arrow at the edge of the axes.

    Args:
        term: A ``ValueAtRisk``, a ``ConditionalValueAtRisk``, a ``Probability`` or a stacked
            ``OptimalValue``: the term itself, not its ``expr``. Of an indexed term, give a member.
        confidence: The chance that the interval holds the true value.
        ax: The matplotlib axes to draw on. The default is those of a new figure.
        **data: The other data, as ``term.out_of_sample`` takes it.

    Returns:
        The axes.

    Raises:
        ModelError: If ``term`` is anything else, or if ``term.out_of_sample`` refuses the rest.
        ImportError: If matplotlib is not installed.

    Example:
        >>> import pyomo.environ as pyo
        >>> import pyomo_adc as adc
        >>> from pyomo_adc import plot
        >>> m = pyo.ConcreteModel()
        >>> m.risk = adc.ValueAtRisk(loss=range(1, 11), level=0.8)
        >>> plot.out_of_sample(m.risk, loss=range(1, 33)).get_legend_handles_labels()[1]
        ['own data: 8', 'new data: 26, with 75.0% beyond 8', '95% interval: 21 to 31']
    """
    _require(term, HeldOut, "ValueAtRisk, ConditionalValueAtRisk, Probability or OptimalValue")
    value, lower, upper, exceeded = term.out_of_sample(confidence, **data)
    own = term.expr()
    ax = _axes(ax)
    beyond = "" if exceeded is None else f", with {exceeded:.1%} beyond {own:.4g}"
    ax.plot(own, 1, "C3o", label=f"own data: {own:.4g}")
    ax.plot(value, 0, "C0o", label=f"new data: {value:.4g}{beyond}")
    ax.update_datalim([(lower, 0), (upper, 0)])
    ax.margins(x=END_ROOM)
    edges = ax.set_xlim(ax.get_xlim())
    ends = np.clip([lower, upper], *edges)
    label = f"{PERCENT * confidence:g}% interval: {lower:.4g} to {upper:.4g}"
    ax.plot(ends, [0, 0], "C0", label=label)
    for end, shown in zip((lower, upper), ends, strict=True):
        marker = "|" if math.isfinite(end) else "<" if end < 0 else ">"
        ax.plot(shown, 0, f"C0{marker}", clip_on=False)
    ax.set_yticks([1, 0], ["own data", "new data"])
    ax.set_ylim(-ROW_ROOM, 1 + 2 * ROW_ROOM)  # the legend goes on top
    ax.set_xlabel(printable(term.name), parse_math=False)
    ax.legend(loc="upper left")
    return ax


def majorizers(
    term: TermData,
    variable: VarData,
    gamma: float = 0.1,
    span: tuple[float, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a term along one variable, with the functions that the solver puts in its place.

    The four curves are the true value; its approximation at ``gamma``, which is a difference of
    convex functions; and a convex upper model and a concave lower model of that approximation,
    which touch it at the variables' current values. The other variables stay at those values.

    Args:
        term: A term of any kind: the term itself, not its ``expr``. Of an indexed term, give a
            member.
        variable: The scalar variable along the horizontal axis. It must not be fixed.
        gamma: How coarse the approximation is. It tends to the true value as ``gamma`` falls
            from 1 toward 0.
        span: The range ``(low, high)`` to draw. The default is the variable's bounds.
        ax: The matplotlib axes to draw on. The default is those of a new figure.

    Returns:
        The axes.

    Raises:
        ModelError: If the range is not finite, a variable has no value, or the term does not
            depend on ``variable``. Also if the term's models need variables of their own, as
            with a term in an inner problem, and with most nonlinear inner problems.
        ImportError: If matplotlib is not installed.

    Example:
        >>> import pyomo.environ as pyo
        >>> import pyomo_adc as adc
        >>> from pyomo_adc import plot
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var(bounds=(-1, 1), initialize=0.5)
        >>> m.f = adc.DifferenceOfConvex(g=m.x**2, h=abs(m.x))
        >>> ax = plot.majorizers(m.f, m.x)
        >>> ax.get_legend_handles_labels()[1]
        ['true value', 'approximation, gamma = 0.1', 'upper model', 'lower model']
    """
    low, high = variable.bounds if span is None else span
    if low is None or high is None or not -math.inf < low < high < math.inf:
        raise ModelError(f"'{variable.name}' has no finite range to draw. Give span=(low, high).")
    centre = [] if variable.value is None else [variable.value]
    grid = np.union1d(np.linspace(low, high, GRID_POINTS), centre)
    true, approximate, upper, lower = section(term, variable, grid, gamma)
    ax = _axes(ax)
    ax.plot(grid, true, color="black", label="true value")
    ax.plot(grid, approximate, "C2", label=f"approximation, gamma = {gamma:g}")
    ax.plot(variable.value, approximate[np.searchsorted(grid, variable.value)], "C2o")
    bottom, top = ax.get_ylim()
    ax.plot(grid, upper, "C3--", label="upper model")
    ax.plot(grid, lower, "C0--", label="lower model")
    room = MODEL_ROOM * (top - bottom)
    ax.set_ylim(bottom - room, top + room)
    ax.set_xlabel(printable(variable.name), parse_math=False)
    ax.set_ylabel(printable(term.name), parse_math=False)
    ax.legend()
    return ax


def _require(term: object, kind: type, kinds: str) -> None:
    """Refuse anything but one term of a `kind`, which users know as `kinds`."""
    if not isinstance(term, kind):
        raise ModelError(
            f"'{term}' is not one {kinds} term. Give the term itself, without `.expr`; of an "
            "indexed term, give a member."
        )


def _axes(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib. Run `pip install 'pyomo-adc[plot]'`.") from None
    return pyplot.subplots(layout="constrained")[1]
