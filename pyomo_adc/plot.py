"""Pictures of runs and terms. Each function draws on `ax`, or on new axes, and returns them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pyomo_adc.errors import ModelError
from pyomo_adc.modeling.risk import RiskData
from pyomo_adc.plugins.results import printable
from pyomo_adc.plugins.section import section

__all__ = ["convergence", "distribution", "majorizers"]


def convergence(results: Any, ax: Any = None) -> Any:
    """The true objective at each step of a run, the best feasible one so far, and the bound."""
    record = getattr(results, "adc", results)
    ax = _axes(ax)
    objectives = np.array([row["objective"] for row in record.history], dtype=float)
    feasible = np.array([row["feasible"] for row in record.history], dtype=bool)
    steps = np.arange(1, len(objectives) + 1)
    best = np.fmax if record.maximised else np.fmin
    ax.plot(steps[feasible], objectives[feasible], ".", alpha=0.6, label="feasible step")
    if not feasible.all():
        ax.plot(
            steps[~feasible], objectives[~feasible], "x", color="0.6", ms=4, label="infeasible step"
        )
    ax.step(
        steps,
        best.accumulate(np.where(feasible, objectives, np.nan)),
        where="post",
        label="best so far",
    )
    bounds = np.array([row.get("bound", np.nan) for row in record.history], dtype=float)
    if record.bound is not None and len(bounds):
        bounds[-1] = record.bound
        ax.step(steps, bounds, "--", where="post", marker="_", label="bound")
    shown = objectives[np.isfinite(objectives)]
    if len(shown) and shown.min() > 0 and shown.max() > 1e3 * shown.min():
        ax.set_yscale("log")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set(xlabel="subproblem", ylabel="true objective")
    ax.legend()
    return ax


def distribution(term: Any, ax: Any = None, bins: int = 50) -> Any:
    """A risk term's losses or gains at the variables' current values, with VaR and CVaR."""
    if not isinstance(term, RiskData):
        raise ModelError(
            f"'{term}' is not one ValueAtRisk or ConditionalValueAtRisk term. Give one."
        )
    found = term._distribution()
    sign = term._sign
    ax = _axes(ax)
    ax.hist(sign * found.losses, bins=bins, weights=found.probabilities, color="0.7")
    for name, value, style in (
        ("VaR", found.value_at_risk, "C3-"),
        ("CVaR", found.conditional, "C0--"),
    ):
        label = f"{100 * term._level():g}% {name}: {sign * value:.4g}"
        ax.axvline(sign * value, color=style[:2], linestyle=style[2:], label=label)
    ax.set_xlabel(f"{'loss' if sign > 0 else 'gain'} of {printable(term.name)}", parse_math=False)
    ax.set_ylabel("probability")
    ax.margins(y=0.25)  # room for the legend
    ax.legend()
    return ax


def majorizers(
    term: Any, variable: Any, gamma: float = 0.1, span: Any = None, ax: Any = None
) -> Any:
    """A slice through a term along one variable: its true value, its approximation at `gamma`, and
    its upper and lower models at the current values. `span` defaults to the variable's bounds."""
    low, high = variable.bounds if span is None else span
    if low is None or high is None or not -math.inf < low < high < math.inf:
        raise ModelError(f"'{variable.name}' has no finite range to draw. Give span=(low, high).")
    grid = np.union1d(
        np.linspace(low, high, 121), [] if variable.value is None else [variable.value]
    )
    (true, approximate, upper, lower) = section(term, variable, grid, gamma)
    ax = _axes(ax)
    ax.plot(grid, true, color="black", label="true value")
    ax.plot(grid, approximate, "C2", label=f"approximation, gamma = {gamma:g}")
    ax.plot(variable.value, approximate[np.searchsorted(grid, variable.value)], "C2o")
    bottom, top = ax.get_ylim()
    ax.plot(grid, upper, "C3--", label="upper model")
    ax.plot(grid, lower, "C0--", label="lower model")
    ax.set_ylim(bottom - (top - bottom) / 4, top + (top - bottom) / 4)
    ax.set_xlabel(printable(variable.name), parse_math=False)
    ax.set_ylabel(printable(term.name), parse_math=False)
    ax.legend()
    return ax


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib. Run `pip install 'pyomo-adc[plot]'`.") from None
    return pyplot.subplots(layout="constrained")[1]
